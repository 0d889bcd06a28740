"""fMLLR (Gales 1998): the sufficient statistics of a feature transform under diagonal Gaussians, and their optimum.

With Gaussian posteriors held fixed, the log-likelihood of y = W [x; 1] is, up to a constant, the sum over the rows
w_i of W of  w_i . k_i - w_i' G_i w_i / 2.  These are the statistics of fMLLR:

    k_i = sum over frames of E[mean_i precision_i] [x; 1]
    G_i = sum over frames of E[precision_i] [x; 1] [x; 1]'

where E is the expectation under a frame's Gaussian posteriors. A warp does not mix a feature with its deltas, so
row i needs only the *block* of x that holds dimension i: a ninth of the work. With `block` equal to `dim`, the
statistics are *full*.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..warping.matrices import as_square
from .likelihood import TiledFrames
from .model import Gmms

_CACHED_VALUES = 1 << 20  # products of features are made in slices that fit the cache
_MIN_SLICE_FRAMES = 256

_MAX_STEPS = 50
_TOLERANCE = 1e-3  # stop when a step changes the log-likelihood per frame by less than this
# Steps use the curvature without the Jacobian term. At the optimum, that term at most doubles the curvature.
_STEP_SIZE = 0.75


@dataclass(frozen=True, eq=False)
class Statistics:
    """The fMLLR sufficient statistics for block-diagonal transforms. Statistics of separate frames can be added."""

    count: float  # weighted frames
    linear: np.ndarray  # k: (dim, block + 1)
    quadratic: np.ndarray  # G: (dim, block + 1, block + 1)
    constant: float  # makes `score` the true log-likelihood at the transform used for the posteriors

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
        """Return the fMLLR statistics that the frames would have after the affine `transform`.

        The statistics must be for a full matrix, not for a block-diagonal one.
        """
        square = as_square(transform)
        return Statistics(self.count, self.linear @ square.T, square @ self.quadratic @ square.T, self.constant)

    @property
    def block(self) -> int:
        return int(self.linear.shape[1] - 1)

    def score(self, rows: np.ndarray) -> np.ndarray:
        """Return the fMLLR auxiliary function, without the Jacobian term, of each of several transforms.

        `rows` is (dim, transforms, block + 1), from `block_rows`: for each row of each transform, the elements inside
        its diagonal block, and then its offset.
        """
        # The sum over i of w_i . (k_i - G_i w_i / 2).
        bracket = self.linear[:, None] - rows @ self.quadratic / 2
        return np.einsum("dwk,dwk->w", rows, bracket) + self.constant

    def with_best_offsets(self, rows: np.ndarray) -> np.ndarray:
        """Return affine transforms [A b] with each offset b replaced by its maximum-likelihood value for that A.

        `rows` and the result hold the transforms row by row, as (dim, transforms, block + 1), as `block_rows` does.
        """
        # For a row w = [a; b], the derivative by b is zero at b = (k[-1] - a . G[-1, :-1]) / G[-1, -1].
        matrix_part = rows[..., :-1]
        last_row = self.quadratic[:, -1]  # (dim, block + 1)
        numerators = self.linear[:, -1, None] - np.einsum("dwk,dk->dw", matrix_part, last_row[:, :-1])
        offsets = numerators / last_row[:, -1, None]  # (dim, transforms)
        return np.concatenate([matrix_part, offsets[..., None]], axis=-1)


def block_rows(transforms: np.ndarray, block: int) -> np.ndarray:
    """Pack block-diagonal affine transforms row by row, dropping the zeros outside the blocks of size `block`.

    (transforms, dim, dim + 1) becomes (dim, transforms, block + 1): each row's elements in its block, then its offset.
    """
    dim = transforms.shape[1]
    rows = np.arange(dim)[:, None]
    block_starts = rows // block * block
    offset_column = np.full(dim, dim)
    columns = np.column_stack([block_starts + np.arange(block), offset_column])  # (dim, block + 1)
    return np.ascontiguousarray(transforms[:, rows, columns].swapaxes(0, 1))


@cache
def _packed_positions(block: int) -> np.ndarray:
    """Return the index of each element of a symmetric (block, block) matrix in the concatenation of its diagonals.

    >>> _packed_positions(3).tolist()
    [[0, 3, 5], [3, 1, 4], [5, 4, 2]]
    """
    rows, columns = np.indices((block, block))
    diagonal = np.abs(rows - columns)
    # The diagonals before this one have block, block - 1, ... elements.
    diagonal_start = diagonal * block - diagonal * (diagonal - 1) // 2
    return diagonal_start + np.minimum(rows, columns)


def _pair_products(features: np.ndarray, buffer: np.ndarray) -> np.ndarray:
    """Return the product of every pair of feature dimensions in each frame, as a (pairs, frames) view of `buffer`.

    `features` is (dimensions, frames). The pairs are one triangle of a frame's outer product, diagonal by diagonal.
    """
    num_frames = features.shape[1]
    # Diagonal d is rows d.. times rows 0.., which in the flat array is one loop over two contiguous ranges.
    flat = features.ravel()
    filled = 0
    for shift in range(0, len(flat), num_frames):
        size = len(flat) - shift
        np.multiply(flat[shift:], flat[:size], out=buffer[filled : filled + size])
        filled += size
    return buffer[:filled].reshape(-1, num_frames)


def _weighted_scatter(features: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Return the second-order fMLLR statistics (Gales's G_i, without the offset terms), as (dim, block, block).

    The feature dimensions are divided into blocks of `block`, and both arguments are (blocks, block, frames). G_i is
    the sum over frames of x x' times the precision of dimension i, where x is the block of the frame that holds
    dimension i. As x x' is symmetric, only its distinct elements are computed.
    """
    num_blocks, block, num_frames = features.shape
    num_pairs = block * (block + 1) // 2
    slice_frames = max(_CACHED_VALUES // num_pairs, _MIN_SLICE_FRAMES)
    buffer = np.empty(num_pairs * min(slice_frames, num_frames), np.float32)
    packed = np.zeros((num_blocks, block, num_pairs))
    for index in range(num_blocks):
        for start in range(0, num_frames, slice_frames):
            frames = slice(start, start + slice_frames)
            products = _pair_products(features[index, :, frames], buffer)
            packed[index] += precisions[index, :, frames] @ products.T
    return packed.reshape(-1, num_pairs).take(_packed_positions(block), axis=1)


def _accumulate_chunk(frames: TiledFrames, block: int, transform: np.ndarray | None) -> Statistics:
    dim, num_frames = frames.features.shape
    expectations, log_likelihood = frames.layout.expectations(frames.transformed(transform))

    # The first axis of `expectations_by_block` holds E[mean x precision], then E[precision].
    features_by_block = frames.features.reshape(-1, block, num_frames)
    expectations_by_block = expectations.reshape(2, -1, block, num_frames)

    # Summing either against [x; 1] gives (dim, block + 1): the first is k, the second the last row of G.
    times_features = (expectations_by_block @ features_by_block.swapaxes(1, 2)).reshape(2, dim, block)
    times_one = (expectations @ np.ones(num_frames, np.float32)).reshape(2, dim, 1)
    linear, last_row = np.concatenate([times_features, times_one], axis=2, dtype=float)

    quadratic = np.empty((dim, block + 1, block + 1))
    quadratic[:, :-1, :-1] = _weighted_scatter(features_by_block, precisions=expectations_by_block[1])
    quadratic[:, -1, :] = last_row
    quadratic[:, :, -1] = last_row

    # The constant is the true log-likelihood minus the auxiliary function at the current transform.
    current = np.eye(dim, dim + 1) if transform is None else transform
    without_constant = Statistics(frames.layout.count, linear, quadratic, constant=0.0)
    score = without_constant.score(block_rows(current[None], block))[0]
    return Statistics(frames.layout.count, linear, quadratic, constant=log_likelihood - score)


def accumulate(chunks: Iterable[TiledFrames], dim: int, block: int, transform: np.ndarray | None = None) -> Statistics:
    """Accumulate fMLLR statistics of the untransformed frames, with Gaussian posteriors computed after `transform`.

    The statistics are for transforms with diagonal blocks of size `block`, which is `dim` for a full matrix.
    """
    total = Statistics.zero(dim, block)
    for frames in chunks:
        total += _accumulate_chunk(frames, block, transform)
    return total


def ascend(
    start: np.ndarray,
    objective: Callable[[np.ndarray], float],
    direction: Callable[[np.ndarray], np.ndarray],
    count: float,
) -> np.ndarray:
    """Maximise `objective` by gradient ascent from `start`, and return the best point.

    `direction` returns the preconditioned gradient at a point. The step size is halved whenever a step fails to improve
    the objective. `count` is the number of frames, which scales the convergence threshold.
    """
    point = start
    height = objective(point)
    step_size = _STEP_SIZE
    for _ in range(_MAX_STEPS):
        proposal = point + step_size * direction(point)
        gain = objective(proposal) - height
        if gain > 0:
            point = proposal
            height += gain
        else:
            step_size /= 2
        if abs(gain) < _TOLERANCE * count:
            break
    return point


def log_determinant(transform: np.ndarray) -> float:
    """Compute log|A| of a transform [A] or [A b]."""
    return float(np.linalg.slogdet(transform[:, : len(transform)])[1])


def log_determinant_gradient(transform: np.ndarray) -> np.ndarray:
    dim = len(transform)
    gradient = np.zeros_like(transform)
    gradient[:, :dim] = np.linalg.inv(transform[:, :dim]).T
    return gradient


def maximise(count: float, linear: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
    """Return the transform W that maximises the fMLLR auxiliary function, by gradient ascent from the identity.

    The function is `count` log|A| plus the sum over the rows w_i of W of (w_i . k_i - w_i' G_i w_i / 2). `count` is the
    number of frames, `linear` holds the first-order statistics k_i, and `quadratic` the second-order statistics G_i.

    W has the shape of `linear`: (dim, dim + 1) for a matrix and offset [A b], or (dim, dim) for A alone. Gales updates
    one row at a time; here all rows move at once, which is faster in NumPy.
    """
    inverse_quadratic = np.linalg.inv(quadratic)

    def times_rows(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return (matrices @ rows[:, :, None])[:, :, 0]

    def objective(transform: np.ndarray) -> float:
        of_elements = transform * (linear - times_rows(quadratic, transform) / 2)
        return count * log_determinant(transform) + float(of_elements.sum())

    def direction(transform: np.ndarray) -> np.ndarray:
        return times_rows(inverse_quadratic, linear + count * log_determinant_gradient(transform)) - transform

    return ascend(np.eye(*linear.shape), objective, direction, count)


def full_transform(statistics: Statistics) -> np.ndarray:
    """Estimate a (dim, dim + 1) fMLLR transform with a full matrix. The statistics must not be block-diagonal."""
    return maximise(statistics.count, statistics.linear, statistics.quadratic)


def model_statistics(gmms: Gmms) -> Statistics:
    """Return the expected full-matrix fMLLR statistics of one frame drawn from the model, with pdfs equally likely.

    The identity maximises these statistics, so adding n times them acts as a prior at the identity, worth n frames.
    """
    total = sum((_expected_statistics(block) for _, block in gmms.blocks()), Statistics.zero(gmms.dim, gmms.dim))
    return Statistics(1.0, total.linear / total.count, total.quadratic / total.count, constant=0.0)


def _expected_statistics(gmms: Gmms) -> Statistics:
    """Return the expected full-matrix fMLLR statistics of a data set with one frame drawn from each pdf."""
    weighted_precisions = gmms.weights[:, None] * gmms.precisions  # (gaussians, dim)
    extended_means = np.column_stack([gmms.means, np.ones(len(gmms.weights))])  # (gaussians, dim + 1)
    linear = (weighted_precisions * gmms.means).T @ extended_means

    # Under one Gaussian, [x; 1] [x; 1]' is on average the same product of its mean, plus its variances on the diagonal.
    quadratic = np.empty((gmms.dim, gmms.dim + 1, gmms.dim + 1))
    means_by_row = np.ascontiguousarray(extended_means.T)
    for row, weights in enumerate(weighted_precisions.T):
        scaled = means_by_row * np.sqrt(weights)
        quadratic[row] = scaled @ scaled.T  # numpy does half the work for a product with its own transpose
    diagonal = np.arange(gmms.dim)
    quadratic[:, diagonal, diagonal] += weighted_precisions.T @ (1 / gmms.precisions)
    return Statistics(float(gmms.weights.sum()), linear, quadratic, constant=0.0)
