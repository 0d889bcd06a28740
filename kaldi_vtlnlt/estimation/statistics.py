"""The sufficient statistics of a feature transform under diagonal Gaussians.

With Gaussian posteriors held fixed, the log-likelihood of y = W [x; 1] is, up to a constant, the sum over the rows
w_i of W of  w_i . k_i - w_i' G_i w_i / 2.  These are the statistics of fMLLR. A warp does not mix a feature with
its deltas, so only one diagonal block of each G_i is needed: a ninth of the work.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from ..warping.matrices import as_square
from .likelihood import Frames

_CACHED_VALUES = 1 << 20  # products of features are made in slices that fit the cache


@dataclass(frozen=True, eq=False)
class Statistics:
    count: float
    linear: np.ndarray  # k: (dim, block + 1)
    quadratic: np.ndarray  # G: (dim, block + 1, block + 1)
    constant: float  # makes the score the true log-likelihood at the transform that gave the posteriors

    @classmethod
    def zero(cls, dim: int, block: int) -> Statistics:
        return cls(0.0, np.zeros((dim, block + 1)), np.zeros((dim, block + 1, block + 1)), 0.0)

    def __add__(self, other: Statistics) -> Statistics:
        return Statistics(
            self.count + other.count,
            self.linear + other.linear,
            self.quadratic + other.quadratic,
            self.constant + other.constant,
        )

    def __mul__(self, weight: float) -> Statistics:
        return Statistics(self.count * weight, self.linear * weight, self.quadratic * weight, self.constant * weight)

    def after(self, transform: np.ndarray) -> Statistics:
        """Full statistics as they would be had the frames been transformed first."""
        square = as_square(transform)
        return Statistics(self.count, self.linear @ square.T, square @ self.quadratic @ square.T, self.constant)

    @property
    def block(self) -> int:
        return int(self.linear.shape[1] - 1)

    def score(self, rows: np.ndarray) -> np.ndarray:
        """The log-likelihood of each transform, given as `block_rows`."""
        gradients = self.linear[:, None] - rows @ self.quadratic / 2
        return np.einsum("dwk,dwk->w", rows, gradients) + self.constant

    def with_best_offsets(self, rows: np.ndarray) -> np.ndarray:
        offset_row = self.quadratic[:, -1]
        pull = self.linear[:, -1, None] - np.einsum("dwk,dk->dw", rows[..., :-1], offset_row[:, :-1])
        return np.concatenate([rows[..., :-1], (pull / offset_row[:, -1, None])[..., None]], axis=-1)


def block_rows(transforms: np.ndarray, block: int) -> np.ndarray:
    """(transforms, dim, dim + 1) to (dim, transforms, block + 1): each row's own block, then its offset."""
    dim = transforms.shape[1]
    columns = np.column_stack([np.arange(dim)[:, None] // block * block + np.arange(block), np.full(dim, dim)])
    return np.ascontiguousarray(transforms[:, np.arange(dim)[:, None], columns].swapaxes(0, 1))


@cache
def _unpacking(block: int) -> np.ndarray:
    """Where each element of a symmetric matrix stands when its diagonals are laid end to end."""
    rows, columns = np.indices((block, block))
    diagonal = np.abs(rows - columns)
    return diagonal * block - diagonal * (diagonal - 1) // 2 + np.minimum(rows, columns)


def _weighted_scatter(features: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Sum over frames of precision_i x x', for (blocks, block, frames) arrays."""
    blocks, block, count = features.shape
    pairs = block * (block + 1) // 2
    step = max(_CACHED_VALUES // pairs, 256)
    packed, buffer = np.zeros((blocks, block, pairs)), np.empty(pairs * min(step, count), np.float32)
    for index, start in product(range(blocks), range(0, count, step)):
        # Flat, because a diagonal's products are then one loop over two contiguous arrays.
        flat, done = features[index, :, start : start + step].ravel(), 0
        length = len(flat) // block
        for shift in range(0, len(flat), length):
            size = len(flat) - shift
            np.multiply(flat[shift:], flat[:size], out=buffer[done : done + size])
            done += size
        packed[index] += precisions[index, :, start : start + step] @ buffer[:done].reshape(pairs, length).T
    return packed.reshape(-1, pairs).take(_unpacking(block), axis=1)


def _accumulate_chunk(frames: Frames, block: int, transform: np.ndarray | None) -> Statistics:
    dim, count = frames.features.shape
    expected, log_likelihood = frames.alignment.expectations(frames.transformed(transform))
    features, by_block = frames.features.reshape(-1, block, count), expected.reshape(2, -1, block, count)
    first_order = (by_block @ features.swapaxes(1, 2)).reshape(2, dim, block)
    totals = (expected @ np.ones(count, np.float32)).reshape(2, dim, 1)
    linear, border = np.concatenate([first_order, totals], axis=2, dtype=float)
    quadratic = np.empty((dim, block + 1, block + 1))
    quadratic[:, :-1, :-1] = _weighted_scatter(features, by_block[1])
    quadratic[:, -1] = quadratic[:, :, -1] = border
    current = block_rows((np.eye(dim, dim + 1) if transform is None else transform)[None], block)
    score = Statistics(0, linear, quadratic, 0).score(current)[0]
    return Statistics(frames.alignment.count, linear, quadratic, log_likelihood - score)


def accumulate(chunks: Iterable[Frames], dim: int, block: int, transform: np.ndarray | None = None) -> Statistics:
    """Statistics of the untransformed frames, with the Gaussian posteriors of the transformed ones."""
    return sum((_accumulate_chunk(frames, block, transform) for frames in chunks), Statistics.zero(dim, block))
