"""The steps from stored features to a model's input: CMVN, then deltas or splicing with LDA."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_VARIANCE_FLOOR = 1e-20  # as in Kaldi's apply-cmvn


def fake_columns(stats: np.ndarray) -> np.ndarray:
    """Return a mask of the columns whose CMVN `stats` are fake (mean 0, variance 1), which CMVN leaves unchanged."""
    count = stats[0, -1]
    return np.asarray((count > 0) & (stats[0, :-1] == 0) & np.isclose(stats[1, :-1], count, rtol=1e-5))


def with_fake_columns(stats: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return a copy of CMVN `stats` with mean 0 and variance 1 in the masked `columns`, as `modify-cmvn-stats` does."""
    faked = stats.copy()
    faked[0, :-1][columns] = 0
    faked[1, :-1][columns] = stats[0, -1]
    return faked


def cmvn_stats(utterances: Iterable[np.ndarray], dim: int) -> np.ndarray:
    """Accumulate Kaldi's (2, dim + 1) statistics: sums and the count, then sums of squares."""
    stats = np.zeros((2, dim + 1))
    for features in utterances:
        if len(features) > 0:
            features = features.astype(float)
            stats[0, :-1] += np.ones(len(features)) @ features
            stats[1, :-1] += np.einsum("td,td->d", features, features)
            stats[0, -1] += len(features)
    return stats


def delta_filters(order: int, window: int) -> np.ndarray:
    """Return the (order + 1, taps) filters for the static features and each order of deltas.

    A higher-order delta is one long filter on the padded frames. At the edges this differs from a delta of deltas.
    """
    steps = np.arange(-window, window + 1)
    first_delta = steps / (steps @ steps)
    filters = [np.ones(1)]
    for _ in range(order):
        filters.append(np.convolve(filters[-1], first_delta))
    # Zeros on both sides make every filter as long as the last.
    return np.array([np.pad(taps, window * (order - index)) for index, taps in enumerate(filters)])


@dataclass(frozen=True, eq=False)
class Pipeline:
    """A model's feature pipeline: CMVN, then deltas or splicing with LDA.

    Deltas and LDA are both treated as a linear projection of a window of normalised frames. Calling the pipeline runs
    all steps on one utterance. `pad` and `project` run them on selected frames of many utterances at once. The stored
    features have `raw_dim` columns, and the model's input has `dim`.
    """

    raw_dim: int
    norm_means: bool = True
    norm_vars: bool = False
    delta_order: int = 2  # the delta options apply only without `lda`
    delta_window: int = 2
    splice: tuple[int, int] = (4, 4)  # frames to the left and right; applies with `lda`
    lda: np.ndarray | None = None  # as in final.mat

    @property
    def context(self) -> tuple[int, int]:
        """The left and right context of the deltas or splicing, in frames."""
        if self.lda is not None:
            return self.splice
        reach = self.delta_order * self.delta_window
        return reach, reach

    @property
    def window_frames(self) -> int:
        left, right = self.context
        return left + 1 + right

    @cached_property
    def projection(self) -> np.ndarray:
        """The deltas or LDA as a (dim, window frames * raw dim + 1) matrix on spliced frames, with an offset column."""
        matrix = self.lda
        if matrix is None:
            matrix = np.kron(delta_filters(self.delta_order, self.delta_window), np.eye(self.raw_dim))
        # A final.mat may have the offset column already.
        missing_columns = self.window_frames * self.raw_dim + 1 - matrix.shape[1]
        return np.pad(matrix, ((0, 0), (0, missing_columns))).astype(np.float32)

    @property
    def dim(self) -> int:
        return len(self.projection)

    @property
    def block(self) -> int:
        """The size of a warp matrix's diagonal blocks on the model's input: `raw_dim` with deltas, `dim` with LDA."""
        return self.raw_dim if self.lda is None else self.dim

    def normaliser(self, stats: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Compute the mean to subtract and the deviation to divide by, from a speaker's `cmvn_stats`."""
        mean = np.zeros(self.raw_dim)
        deviation = np.ones(self.raw_dim)
        if stats is not None and self.norm_means and stats[0, -1] > 0:
            count = stats[0, -1]
            mean = stats[0, :-1] / count
            if self.norm_vars:
                variance = stats[1, :-1] / count - mean**2
                deviation = np.sqrt(np.maximum(variance, _VARIANCE_FLOOR))
        return mean.astype(np.float32), deviation.astype(np.float32)

    def pad(self, utterances: Sequence[np.ndarray], stats: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Apply CMVN, pad each utterance with copies of its edge frames, and return (concatenated frames, starts).

        The window of frame t of utterance u begins at row `starts[u] + t`.
        """
        left, right = self.context
        lengths = [left + len(features) + right for features in utterances]
        padded = np.empty((sum(lengths), self.raw_dim), np.float32)
        starts = []
        start = 0
        for features, length in zip(utterances, lengths, strict=True):
            end = start + length
            padded[start : start + left] = features[0]
            padded[start + left : end - right] = features
            padded[end - right : end] = features[-1]
            starts.append(start)
            start = end

        mean, deviation = self.normaliser(stats)
        flat = padded.reshape(-1)
        flat -= np.tile(mean, len(padded))  # several times faster than broadcasting short rows
        if self.norm_vars:
            padded /= deviation
        return padded, np.array(starts, np.intp)

    def splice_frames(self, padded: np.ndarray) -> np.ndarray:
        """Splice each frame with its context, as `splice-feats` does, and return a view with one row for each window.

        `padded` holds frames from `pad`. Row t of the result concatenates the window that starts at row t of `padded`.
        """
        # A window's frames are contiguous in memory, so longer rows with the same strides give overlapping windows.
        shape = (len(padded) - self.window_frames + 1, self.window_frames * self.raw_dim)
        return np.ndarray(shape, np.float32, buffer=padded, strides=padded.strides)

    @cached_property
    def _delta_filters(self) -> np.ndarray:
        return delta_filters(self.delta_order, self.delta_window).astype(np.float32)

    def project(self, padded: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Apply deltas, or splicing and LDA, to selected frames, and return the model's input as (dim, len(rows)).

        `padded` holds normalised frames from `pad`, and `rows` has the row where each selected frame's context starts.
        """
        if self.lda is not None:
            spliced = self.splice_frames(padded)[rows]
            return self.projection[:, :-1] @ spliced.T + self.projection[:, -1:]

        # The projection of deltas is mostly zeros, so it is faster to filter over time.
        taps = np.arange(self.window_frames)[:, None]
        windows = padded.take(rows + taps, axis=0)  # (taps, rows, raw dim)
        deltas = self._delta_filters @ windows.reshape(len(taps), -1)
        deltas = deltas.reshape(-1, len(rows), self.raw_dim)  # (delta order + 1, rows, raw dim)
        return np.ascontiguousarray(deltas.swapaxes(1, 2)).reshape(-1, len(rows))

    def __call__(self, features: np.ndarray, stats: np.ndarray | None) -> np.ndarray:
        """Compute the model's (frames, dim) input from an utterance's stored features and its `cmvn_stats`."""
        if len(features) == 0:
            return np.zeros((0, self.dim), np.float32)
        padded, _ = self.pad([features], stats)
        return self.project(padded, np.arange(len(features))).T
