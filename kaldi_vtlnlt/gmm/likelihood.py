"""GMM likelihoods and Gaussian posteriors of many aligned frames at once.

A Python loop over pdfs would take most of the time, so the data is arranged in three ways that let a few batched
matrix products cover all pdfs:

1. A diagonal Gaussian's log-likelihood is the dot product of its *parameters*, [mean x precision; precision; gconst],
   with the *expanded* frame, [x; -x^2 / 2; 1]. Both have 2 dim + 1 elements.
2. Mixtures are padded to a few sizes, and the pdfs of one size form a *table* (`Scorer`).
3. Frames are sorted by pdf and cut into *tiles* of equal length, each of one pdf (`TileLayout`).

Features are (dim, frames) here, because numpy reduces fastest across rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from .model import Gmms

_PADDING = -1  # marks a padding Gaussian; as an index, it selects the extra last row of `gaussian_parameters`
_PADDING_GCONST = -1e30
_NEGLIGIBLE = -50.0  # the floor of log posteriors, which avoids slow denormal numbers
# `Scorer.log_likelihoods` goes over its scores five times, so it works in blocks that stay in the level 2 cache.
_FRAMES_AT_ONCE = 512
_SCORES_AT_ONCE = 1 << 17
_PDFS_WORTH_A_TABLE = 100
_LONGEST_TILE = 256


def _divide_rounding_up(numbers: np.ndarray, divisor: np.ndarray | int) -> np.ndarray:
    return (numbers + divisor - 1) // divisor


def _starts(lengths: np.ndarray) -> np.ndarray:
    """Return the start offsets of consecutive slices with these `lengths`, followed by the total length."""
    return np.concatenate([[0], np.cumsum(lengths)])


def _sum_runs(items: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Split `items` along its first axis at the indices `starts`, and return the sum of each slice, in float64.

    `np.add.reduceat` does the same, but is slow on many short slices.
    """
    sums = items[starts].astype(float)
    ends = np.append(starts[1:], len(items))
    for run in np.flatnonzero(ends - starts > 1).tolist():
        items[starts[run] : ends[run]].sum(axis=0, dtype=float, out=sums[run])
    return sums


def expand(features: np.ndarray) -> np.ndarray:
    """Expand (dim, frames) features to (2 dim + 1, frames): [x; -x^2 / 2; 1].

    A frame x in this form gives a diagonal Gaussian's log-likelihood by one dot product with its `gaussian_parameters`.
    """
    dim, num_frames = features.shape
    expanded = np.empty((2 * dim + 1, num_frames), np.float32)
    expanded[:dim] = features
    np.multiply(features, features, out=expanded[dim:-1])
    expanded[dim:-1] *= -0.5
    expanded[-1] = 1
    return expanded


def _exponentiate(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert (gaussians, ...) log-likelihoods to likelihoods in place, scaled so that the best Gaussian's is 1.

    Returns the sum of the scaled likelihoods over the Gaussians, and the log-likelihood of the whole mixture.
    """
    best = scores.max(axis=0)
    scores -= best
    np.maximum(scores, _NEGLIGIBLE, out=scores)
    np.exp(scores, out=scores)
    total = scores.sum(axis=0)
    return total, best + np.log(total)


def gaussian_parameters(gmms: Gmms) -> np.ndarray:
    """Return [mean x precision, precision, gconst] for each Gaussian, as (gaussians + 1, 2 dim + 1).

    The last row is a padding Gaussian, whose likelihood is zero for every frame.
    """
    parameters = np.zeros((len(gmms.weights) + 1, 2 * gmms.dim + 1), np.float32)
    for rows, block in gmms.blocks():
        parameters[rows] = np.column_stack([block.means * block.precisions, block.precisions, block.constants])
    parameters[_PADDING, -1] = _PADDING_GCONST
    return parameters


def _padded_sizes(sizes: np.ndarray) -> np.ndarray:
    """Round each pdf's number of Gaussians up to one of a few sizes, so that pdfs can be scored in batches by size.

    Large, rare sizes are rounded most, which gives few batches and little padding.
    """
    fine = _divide_rounding_up(sizes, 4) * 4
    is_common = np.bincount(fine)[fine] >= _PDFS_WORTH_A_TABLE
    return np.where((sizes <= 16) | is_common, fine, _divide_rounding_up(sizes, 16) * 16)


class _Table(NamedTuple):
    """The Gaussian parameters of all pdfs whose mixtures are padded to the same size, stacked for batched scoring."""

    ranks: slice  # the range of these pdfs in `Scorer.rank_of_pdf`
    gaussians: np.ndarray  # (pdfs, size): rows of the model, or _PADDING
    parameters: np.ndarray  # (pdfs, size, 2 dim + 1)


class Scorer:
    """Computes GMM log-likelihoods in batches.

    Mixtures are padded to a few sizes, and the pdfs of one size are stacked in one array, a *table*. A pdf's *rank* is
    its index in the concatenation of the tables, so sorting frames by their pdf's rank also groups them by table.
    """

    _in_use: ClassVar[WeakValueDictionary[Gmms, Scorer]] = WeakValueDictionary()

    @classmethod
    def of(cls, gmms: Gmms) -> Scorer:
        """Return a `Scorer` for `gmms`, reusing one that is still alive, because a large one is slow to build."""
        scorer = cls._in_use.get(gmms)
        if scorer is None:
            scorer = cls._in_use[gmms] = cls(gmms)
        return scorer

    def __init__(self, gmms: Gmms) -> None:
        self.gmms = gmms

        sizes = np.diff(gmms.starts)
        table_sizes, self.table_of_pdf = np.unique(_padded_sizes(sizes), return_inverse=True)

        # Ranks take the smallest type that holds them, because numpy sorts 8 and 16 bits by radix.
        pdf_of_rank = np.argsort(self.table_of_pdf, kind="stable")
        self.rank_of_pdf = np.argsort(pdf_of_rank).astype(np.min_scalar_type(gmms.num_pdfs))
        first_rank = _starts(np.bincount(self.table_of_pdf))

        parameters = gaussian_parameters(gmms)
        self.tables: list[_Table] = []
        for index, size in enumerate(table_sizes):
            ranks = slice(first_rank[index], first_rank[index + 1])
            pdfs = pdf_of_rank[ranks]
            places = np.arange(size)
            is_real = places < sizes[pdfs, None]
            gaussians = np.where(is_real, gmms.starts[pdfs, None] + places, _PADDING)
            self.tables.append(_Table(ranks, gaussians, parameters[gaussians]))

    def log_likelihoods(self, features: np.ndarray, needed: np.ndarray | None = None) -> np.ndarray:
        """Return the (frames, pdfs) log-likelihoods of (frames, dim) features, as `gmm-compute-likes` does.

        If `needed` lists pdf ids, only those pdfs are computed, and the other columns are 0.
        """
        all_pdfs = np.arange(self.gmms.num_pdfs) if needed is None else np.unique(needed)
        result = np.zeros((self.gmms.num_pdfs, len(features)), np.float32)
        expanded = expand(features.T)
        gaussians_at_once = _SCORES_AT_ONCE // np.clip(len(features), 1, _FRAMES_AT_ONCE)
        for pdfs, parameters in self._blocks(all_pdfs, gaussians_at_once):
            for start in range(0, len(features), _FRAMES_AT_ONCE):
                frames = slice(start, start + _FRAMES_AT_ONCE)
                scores = parameters.reshape(-1, len(expanded)) @ expanded[:, frames]
                _, result[pdfs, frames] = _exponentiate(scores.reshape(len(parameters), len(pdfs), -1))
        return result.T

    def _blocks(self, pdfs: np.ndarray, num_gaussians: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Split `pdfs` into batches of about `num_gaussians` Gaussians, each with a single padded mixture size.

        Yields the pdf ids of each block, and their (size, pdfs, 2 dim + 1) parameters.
        """
        for index, table in enumerate(self.tables):
            of_table = pdfs[self.table_of_pdf[pdfs] == index]
            rows = self.rank_of_pdf[of_table] - table.ranks.start
            step = max(num_gaussians // table.gaussians.shape[1], 1)
            for start in range(0, len(rows), step):
                block = slice(start, start + step)
                yield of_table[block], np.ascontiguousarray(table.parameters[rows[block]].swapaxes(0, 1))


class _TileGroup(NamedTuple):
    """Consecutive tiles whose pdfs have the same padded mixture size, so one batched matrix product scores them.

    A tile is a fixed number of frames that are aligned to the same pdf.
    """

    columns: slice
    gaussians: np.ndarray  # (tiles, size): the Gaussians of each tile's pdf
    parameters: np.ndarray  # (tiles, size, 2 dim + 1)

    def by_tile(self, array: np.ndarray) -> np.ndarray:
        """Return a view of `array`, which has a column for each frame, split into tiles (equal batches of one pdf).

        (rows, frames of these tiles) becomes (tiles, rows, frames per tile).
        """
        return array.reshape(len(array), len(self.gaussians), -1).swapaxes(0, 1)


def _tile_length(num_frames: int, frames_of_rank: np.ndarray) -> int:
    """Choose the number of frames in a tile, a fixed-size batch of frames that are aligned to the same pdf.

    It is a power of two, from a quarter to a half of the average frames per pdf. Longer tiles would be mostly padding;
    shorter ones would copy the Gaussian parameters more often.
    """
    pdfs_seen = max(int(np.count_nonzero(frames_of_rank)), 1)
    typical_frames = num_frames // pdfs_seen
    exponent = max(typical_frames.bit_length() - 2, 1)
    return min(1 << exponent, _LONGEST_TILE)


def _tile_groups(scorer: Scorer, tiles_of_rank: np.ndarray, first_column: np.ndarray) -> list[_TileGroup]:
    """Group the tiles (fixed-size batches of one pdf's frames) by the padded mixture size of their pdf.

    Each tile gets a copy of its pdf's Gaussian parameters, so that one batched matrix product scores a group.
    """
    groups = []
    for table in scorer.tables:
        row_of_tile = np.repeat(np.arange(len(table.gaussians)), tiles_of_rank[table.ranks])
        if len(row_of_tile) > 0:
            columns = slice(first_column[table.ranks.start], first_column[table.ranks.stop])
            groups.append(_TileGroup(columns, table.gaussians[row_of_tile], table.parameters[row_of_tile]))
    return groups


class TileLayout:
    """An ordering of aligned frames for batched scoring: sorted by pdf, and cut into equal *tiles* of one pdf each.

    Each pdf gets a whole number of tiles. With tiles of two columns, and pdfs a and b ranked in that order:

        pdfs     b a b a a
        tiles    a a | a - | b b
        order    1 3 | 4 0 | 0 2
        weights  1 1 | 1 0 | 1 1

    The methods take features whose columns are in this order, as `TiledFrames` holds them.

    Attributes:
        order: (columns,) the index of the input frame in each column. Padding repeats frame 0.
        weights: (columns,) the weight of each column. Padding has weight 0.
        pdf_counts: (pdfs,) the weighted frame count of each pdf.
        count: The total weighted frame count.
    """

    def __init__(self, scorer: Scorer, pdfs: np.ndarray, weights: np.ndarray) -> None:
        self.num_gaussians = len(scorer.gmms.weights)
        self.pdf_counts = np.bincount(pdfs, weights, minlength=scorer.gmms.num_pdfs)
        self.count = float(self.pdf_counts.sum())

        # Sort the frames by the rank of their pdf.
        ranks = scorer.rank_of_pdf[pdfs]
        sorted_frames = np.argsort(ranks, kind="stable")
        frames_of_rank = np.bincount(ranks, minlength=scorer.gmms.num_pdfs)

        # Give each pdf as many tiles as its frames need.
        tile_length = _tile_length(len(pdfs), frames_of_rank)
        tiles_of_rank = _divide_rounding_up(frames_of_rank, tile_length)
        first_column = _starts(tiles_of_rank * tile_length)  # (pdfs + 1,)
        num_columns = first_column[-1]

        # A sorted frame moves to the right by the padding of all pdfs of lower rank.
        padding_before_rank = (first_column - _starts(frames_of_rank))[:-1]
        columns = np.arange(len(pdfs)) + np.repeat(padding_before_rank, frames_of_rank)

        self.order = np.zeros(num_columns, np.intp)
        self.order[columns] = sorted_frames
        self.weights = np.zeros(num_columns, np.float32)
        self.weights[columns] = weights[sorted_frames]
        self._groups = _tile_groups(scorer, tiles_of_rank, first_column)

    @property
    def nbytes(self) -> int:
        """The total size of the layout's large arrays, in bytes."""
        return self.order.nbytes + self.weights.nbytes + sum(group.parameters.nbytes for group in self._groups)

    def _gaussian_scores(self, group: _TileGroup, expanded: np.ndarray) -> np.ndarray:
        """Return each frame's log-likelihood under each Gaussian of its aligned pdf, as (mixture size, frames).

        Only the frames of `group`, whose pdfs have one padded mixture size, are scored. `expanded` has a column [x;
        -x^2 / 2; 1] for each frame x.
        """
        frames = expanded[:, group.columns]
        scores = np.empty((group.gaussians.shape[1], frames.shape[1]), np.float32)
        np.matmul(group.parameters, group.by_tile(frames), out=group.by_tile(scores))
        return scores

    def _posteriors(self, group: _TileGroup, expanded: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the Gaussian posteriors times the frame weights, (mixture size, frames), and the log-likelihood.

        Both cover only the frames of `group`, whose pdfs have one padded mixture size. `expanded` has a column [x; -x^2
        / 2; 1] for each frame x.
        """
        weights = self.weights[group.columns]
        scores = self._gaussian_scores(group, expanded)
        totals, log_likelihoods = _exponentiate(scores)
        scores *= weights / totals
        return scores, float((weights * log_likelihoods).sum(dtype=float))

    def log_likelihood(self, features: np.ndarray) -> float:
        """Return the weighted total log-likelihood of the frames under their aligned pdfs.

        `features` has one frame in each column, sorted and padded as `self.order` gives.
        """
        expanded = expand(features)
        total = 0.0
        for group in self._groups:
            _, log_likelihoods = _exponentiate(self._gaussian_scores(group, expanded))
            total += float((self.weights[group.columns] * log_likelihoods).sum(dtype=float))
        return total

    def expectations(self, features: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the per-frame terms of the fMLLR statistics, and the total log-likelihood.

        `features` is (dim, frames), in this layout's order. The terms are (2 dim, frames): mean times precision, and
        then precision, each summed over the Gaussians of the frame's pdf, weighted by their posteriors and the frame's
        weight.
        """
        expanded = expand(features)
        # The result overwrites `expanded` group by group: those columns are no longer needed, and are in the cache.
        expectations = expanded[:-1]
        total = 0.0
        for group in self._groups:
            posteriors, log_likelihood = self._posteriors(group, expanded)
            parameters = group.parameters[:, :, :-1].swapaxes(1, 2)  # (tiles, 2 dim, size), without the gconst
            np.matmul(parameters, group.by_tile(posteriors), out=group.by_tile(expectations[:, group.columns]))
            total += log_likelihood
        return expectations, total

    def moments(self, features: np.ndarray, observed: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """Return each Gaussian's first- and second-order statistics and occupancy, and the total log-likelihood.

        The statistics are the posterior-weighted sums of [x; x^2; 1] over frames x, as (gaussians, 2 dim + 1).
        Posteriors are computed on `features`. The frames x are from `observed` if given, and otherwise from `features`.
        """
        moments = np.zeros((self.num_gaussians, 2 * len(features) + 1))
        return moments, self.add_moments(moments, features, observed)

    def add_moments(self, moments: np.ndarray, features: np.ndarray, observed: np.ndarray | None = None) -> float:
        """Add each Gaussian's sums of [x; x^2; 1] over frames x to `moments` in place, and return the log-likelihood.

        Only the rows of Gaussians whose pdfs have frames are accessed.
        """
        expanded = expand(features)
        summed = expand(features if observed is None else observed)
        summed[len(features) : -1] *= -2  # from -x^2 / 2 back to x^2
        total = 0.0
        for group in self._groups:
            posteriors, log_likelihood = self._posteriors(group, expanded)
            frames = group.by_tile(summed[:, group.columns]).swapaxes(1, 2)  # (tiles, tile length, 2 dim + 1)
            tile_moments = group.by_tile(posteriors) @ frames  # (tiles, size, 2 dim + 1)
            # A pdf's tiles are neighbours, so a new pdf starts where the first Gaussian changes.
            first_tiles = np.flatnonzero(np.diff(group.gaussians[:, 0], prepend=-1))
            gaussians = group.gaussians[first_tiles]
            is_real = gaussians != _PADDING
            moments[gaussians[is_real]] += _sum_runs(tile_moments, first_tiles)[is_real]
            total += log_likelihood
        return total


class TiledFrames(NamedTuple):
    """Aligned frames, sorted by pdf for batched scoring. They are in the model's feature space, before any warp."""

    layout: TileLayout
    features: np.ndarray  # (dim, columns), in the layout's order

    @classmethod
    def arrange(cls, scorer: Scorer, features: np.ndarray, pdfs: np.ndarray, weights: np.ndarray) -> TiledFrames:
        """Sort (frames, dim) features by pdf for batched scoring, given a pdf and a weight for each frame."""
        layout = TileLayout(scorer, pdfs, weights)
        return cls(layout, np.ascontiguousarray(features[layout.order].T, np.float32))

    def transformed(self, transform: np.ndarray | None) -> np.ndarray:
        """Apply a (dim, dim + 1) transform, giving (dim, columns) features. None stands for the identity."""
        if transform is None:
            return self.features
        transform = transform.astype(np.float32)
        transformed: np.ndarray = transform[:, :-1] @ self.features
        if transform[:, -1].any():
            transformed += transform[:, -1:]
        return transformed
