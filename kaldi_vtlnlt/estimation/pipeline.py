"""The steps from stored features to a model's input: CMVN, then deltas or splicing with LDA."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np


def cmvn_stats(utterances: Iterable[np.ndarray], dim: int) -> np.ndarray:
    """Kaldi's (2, dim + 1) statistics: sums and the count, then sums of squares."""
    stats = np.zeros((2, dim + 1))
    for features in utterances:
        if len(features):
            features = features.astype(float)
            stats[0, :-1] += np.ones(len(features)) @ features
            stats[1, :-1] += np.einsum("td,td->d", features, features)
            stats[0, -1] += len(features)
    return stats


def delta_filters(order: int, window: int) -> np.ndarray:
    """(order + 1, taps). A higher delta is one long filter on edge-padded frames, not the delta of a delta."""
    steps = np.arange(-window, window + 1)
    filters = [np.ones(1)]
    for _ in range(order):
        filters.append(np.convolve(filters[-1], steps / (steps @ steps)))
    return np.array([np.pad(taps, window * (order - index)) for index, taps in enumerate(filters)])


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Deltas and LDA are both a projection of a window of normalised frames."""

    raw_dim: int
    norm_means: bool = True
    norm_vars: bool = False
    delta_order: int = 2
    delta_window: int = 2
    splice: tuple[int, int] = (4, 4)
    lda: np.ndarray | None = None  # as in final.mat

    @property
    def context(self) -> tuple[int, int]:
        return (self.delta_order * self.delta_window,) * 2 if self.lda is None else self.splice

    @property
    def window_frames(self) -> int:
        return sum(self.context) + 1

    @cached_property
    def projection(self) -> np.ndarray:
        """(dim, window frames * raw dim + 1): the last column is an offset."""
        linear = self.lda
        if linear is None:
            linear = np.kron(delta_filters(self.delta_order, self.delta_window), np.eye(self.raw_dim))
        missing = self.window_frames * self.raw_dim + 1 - linear.shape[1]
        return np.pad(linear, ((0, 0), (0, missing))).astype(np.float32)

    @property
    def dim(self) -> int:
        return len(self.projection)

    def normaliser(self, stats: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The mean to subtract and the deviation to divide by."""
        mean, deviation = np.zeros(self.raw_dim), np.ones(self.raw_dim)
        if stats is not None and self.norm_means and stats[0, -1] > 0:
            mean = stats[0, :-1] / stats[0, -1]
            if self.norm_vars:
                deviation = np.sqrt(np.maximum(stats[1, :-1] / stats[0, -1] - mean**2, 1e-20))
        return mean.astype(np.float32), deviation.astype(np.float32)

    def pad(self, utterances: Sequence[np.ndarray], stats: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The normalised utterances end to end, each with its edge frames repeated, and the row where each starts."""
        left, right = self.context
        starts = np.cumsum([0, *(len(features) + left + right for features in utterances)])
        padded = np.empty((starts[-1], self.raw_dim), np.float32)
        for start, end, features in zip(starts.tolist(), starts[1:].tolist(), utterances, strict=False):
            padded[start : start + left] = features[0]
            padded[start + left : end - right] = features
            padded[end - right : end] = features[-1]
        mean, deviation = self.normaliser(stats)
        padded.reshape(-1)[:] -= np.tile(mean, len(padded))  # several times faster than broadcasting short rows
        if self.norm_vars:
            padded /= deviation
        return padded, starts[:-1]

    def splice_frames(self, padded: np.ndarray) -> np.ndarray:
        """A view whose row t is the window that starts at row t of `padded`."""
        shape = (len(padded) - self.window_frames + 1, self.window_frames * self.raw_dim)
        return np.ndarray(shape, np.float32, padded, strides=padded.strides)

    @cached_property
    def _filters(self) -> np.ndarray:
        return delta_filters(self.delta_order, self.delta_window).astype(np.float32)

    def project(self, padded: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(dim, rows): the model's input for the windows that start at these rows."""
        if self.lda is not None:
            return self.projection[:, :-1] @ self.splice_frames(padded)[rows].T + self.projection[:, -1:]
        taps = padded.take(rows + np.arange(self.window_frames)[:, None], axis=0)
        filtered = (self._filters @ taps.reshape(len(taps), -1)).reshape(-1, len(rows), self.raw_dim)
        return np.ascontiguousarray(filtered.swapaxes(1, 2)).reshape(-1, len(rows))

    def __call__(self, features: np.ndarray, stats: np.ndarray | None) -> np.ndarray:
        """(frames, dim) from one utterance's stored features."""
        if not len(features):
            return np.zeros((0, self.dim), np.float32)
        return self.project(self.pad([features], stats)[0], np.arange(len(features))).T
