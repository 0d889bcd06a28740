"""GMM likelihoods and Gaussian posteriors of many aligned frames at once.

Frames are sorted by pdf and cut into tiles of equal length, so that a few batched matrix products serve all pdfs
with no Python loop over them. Arrays are (dimension, frames): numpy reduces fastest across rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .gmms import Gmms

_ABSENT = -1e30  # the constant of a padding Gaussian
_NEGLIGIBLE = -50.0  # log posteriors stop here, well above the slow denormal numbers


def _expand(features: np.ndarray) -> np.ndarray:
    """[x; -x^2 / 2; 1], in which a Gaussian's log-likelihood is linear."""
    dim, count = features.shape
    expanded = np.empty((2 * dim + 1, count), np.float32)
    expanded[:dim] = features
    np.multiply(features, features, out=expanded[dim:-1])
    expanded[dim:-1] *= -0.5
    expanded[-1] = 1
    return expanded


def _exponentiate(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn log scores into scaled likelihoods in place. Returns their sums and log-sums over the first axis."""
    best = scores.max(axis=0)
    scores -= best
    np.exp(np.maximum(scores, _NEGLIGIBLE, out=scores), out=scores)
    total = scores.sum(axis=0)
    return total, best + np.log(total)


class Scorer:
    """A model's Gaussians, in one padded table for each mixture size."""

    def __init__(self, gmms: Gmms) -> None:
        self.gmms = gmms
        sizes = np.diff(gmms.starts)
        step = np.where(sizes <= 16, 4, 16)
        padded_sizes, self.table_of_pdf = np.unique(-(-sizes // step) * step, return_inverse=True)
        by_table = np.argsort(self.table_of_pdf, kind="stable")
        self.rank_of_pdf = np.argsort(by_table).astype(np.min_scalar_type(gmms.num_pdfs))
        self.table_starts = np.cumsum([0, *np.bincount(self.table_of_pdf)])
        natural = np.column_stack([gmms.means * gmms.precisions, gmms.precisions, gmms.constants])
        natural = np.vstack([natural, [0] * 2 * gmms.dim + [_ABSENT]]).astype(np.float32)
        self.gaussians = []  # for each table, (pdfs, size): rows of the model, or -1 for padding
        for table, size in enumerate(padded_sizes):
            pdfs, places = np.flatnonzero(self.table_of_pdf == table), np.arange(size)
            self.gaussians.append(np.where(places < sizes[pdfs, None], gmms.starts[pdfs, None] + places, -1))
        self.tables = [natural[rows] for rows in self.gaussians]

    def log_likelihoods(self, features: np.ndarray, needed: np.ndarray | None = None) -> np.ndarray:
        """(frames, pdfs) from (frames, dim), as `gmm-compute-likes` gives. Pdfs that are not `needed` get 0."""
        pdfs = np.arange(self.gmms.num_pdfs) if needed is None else np.unique(needed)
        result = np.zeros((self.gmms.num_pdfs, len(features)), np.float32)
        expanded = _expand(features.T)
        for index, table in enumerate(self.tables):
            own = pdfs[self.table_of_pdf[pdfs] == index]
            if len(own):
                chosen = table[self.rank_of_pdf[own] - self.table_starts[index]]
                parameters = chosen.swapaxes(0, 1).reshape(-1, len(expanded))
                for start in range(0, len(features), 512):
                    scores = (parameters @ expanded[:, start : start + 512]).reshape(table.shape[1], len(own), -1)
                    result[own, start : start + 512] = _exponentiate(scores)[1]
        return result.T


class _Run(NamedTuple):
    """The tiles that use one table."""

    columns: slice
    gaussians: np.ndarray  # (tiles, size)
    parameters: np.ndarray  # (tiles, size, 2 dim + 1)

    def tiles(self, rows: np.ndarray) -> np.ndarray:
        """A (tiles, rows, tile length) view."""
        return rows.reshape(len(rows), len(self.gaussians), -1).swapaxes(0, 1)


class Alignment:
    """Frames with their pdfs and weights, arranged in tiles.

    `order` says which of the given frames stands in each column. Padding repeats frame 0 with weight 0.
    """

    def __init__(self, scorer: Scorer, pdfs: np.ndarray, weights: np.ndarray) -> None:
        self.num_gaussians = len(scorer.gmms.weights)
        self.pdf_counts = np.bincount(pdfs, weights, scorer.gmms.num_pdfs)
        ranks = scorer.rank_of_pdf[pdfs]
        counts = np.bincount(ranks, minlength=scorer.gmms.num_pdfs)
        typical = len(pdfs) // max(int(np.count_nonzero(counts)), 1)
        length = min(1 << max(typical.bit_length() - 2, 1), 256)
        tiles = -(-counts // length)
        first_tile = np.concatenate([[0], np.cumsum(tiles)])
        shift = first_tile[:-1] * length - (np.cumsum(counts) - counts)
        columns = np.arange(len(pdfs)) + np.repeat(shift, counts)
        by_rank = np.argsort(ranks, kind="stable")
        self.order = np.zeros(first_tile[-1] * length, np.intp)
        self.order[columns] = by_rank
        self.weights = np.zeros(len(self.order), np.float32)
        self.weights[columns] = weights[by_rank]
        self.count = float(self.pdf_counts.sum())
        self._runs = []
        for table, (low, high) in enumerate(zip(scorer.table_starts, scorer.table_starts[1:], strict=False)):
            rows = np.repeat(np.arange(high - low), tiles[low:high])
            if len(rows):
                span = slice(first_tile[low] * length, first_tile[high] * length)
                self._runs.append(_Run(span, scorer.gaussians[table][rows], scorer.tables[table][rows]))

    @property
    def nbytes(self) -> int:
        return 12 * len(self.order) + sum(run.parameters.nbytes for run in self._runs)

    def _posteriors(self, expanded: np.ndarray) -> Iterator[tuple[_Run, np.ndarray, float]]:
        for run in self._runs:
            weights = self.weights[run.columns]
            scores = np.empty((run.gaussians.shape[1], len(weights)), np.float32)
            np.matmul(run.parameters, run.tiles(expanded[:, run.columns]), out=run.tiles(scores))
            total, log_total = _exponentiate(scores)
            scores *= weights / total
            yield run, scores, float((weights * log_total).sum(dtype=float))

    def log_likelihood(self, features: np.ndarray) -> float:
        """The weighted total, for (dim, columns) features."""
        return sum(log_likelihood for _, _, log_likelihood in self._posteriors(_expand(features)))

    def expectations(self, features: np.ndarray) -> tuple[np.ndarray, float]:
        """Each frame's weighted expectation of [mean x precision; precision], and the log-likelihood."""
        expanded, total = _expand(features), 0.0
        for run, posteriors, log_likelihood in self._posteriors(expanded):
            # These columns of `expanded` have done their work, and are still in the cache.
            out = run.tiles(expanded[:-1, run.columns])
            np.matmul(run.parameters[:, :, :-1].swapaxes(1, 2), run.tiles(posteriors), out=out)
            total += log_likelihood
        return expanded[:-1], total

    def moments(self, features: np.ndarray, observed: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """Each Gaussian's [sum; sum of squares; occupancy] as (gaussians, 2 dim + 1), and the log-likelihood.

        The posteriors are those of `features`; the sums are of `observed`, if that is given.
        """
        expanded, total = _expand(features), 0.0
        summed = expanded if observed is None else _expand(observed)
        moments = np.zeros((self.num_gaussians + 1, len(summed)))
        for run, posteriors, log_likelihood in self._posteriors(expanded):
            by_tile = run.tiles(posteriors) @ run.tiles(summed[:, run.columns]).swapaxes(1, 2)
            firsts = np.flatnonzero(np.diff(run.gaussians[:, 0], prepend=-1))
            moments[run.gaussians[firsts]] = np.add.reduceat(by_tile, firsts, dtype=float)
            total += log_likelihood
        moments[:, len(features) : -1] *= -2
        return moments[:-1], total


class Frames(NamedTuple):
    """Aligned frames in the model's feature space, before any warp."""

    alignment: Alignment
    features: np.ndarray  # (dim, columns)

    @classmethod
    def arrange(cls, scorer: Scorer, features: np.ndarray, pdfs: np.ndarray, weights: np.ndarray) -> Frames:
        """From (frames, dim) features."""
        alignment = Alignment(scorer, pdfs, weights)
        return cls(alignment, np.ascontiguousarray(features[alignment.order].T, np.float32))

    def transformed(self, transform: np.ndarray | None) -> np.ndarray:
        if transform is None:
            return self.features
        transform = transform.astype(np.float32)
        moved: np.ndarray = transform[:, :-1] @ self.features
        if transform[:, -1].any():
            moved += transform[:, -1:]
        return moved
