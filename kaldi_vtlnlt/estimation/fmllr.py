"""Maximum-likelihood feature transforms from statistics (Gales 1998), a prior for them, and their tied form.

That is one matrix on the stored features, estimated from statistics of the model's features.

Any linear change of the spectrum acts alike on every frame of a window. Such a *tied* matrix has a tenth of the
parameters of fMLLR, and stored features can hold it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..warping.matrices import as_affine, with_deltas
from .candidates import in_model_space
from .gmms import Gmms
from .pipeline import Pipeline
from .statistics import Statistics

_MAX_STEPS = 50
_SETTLED = 1e-3  # a step that changes the log-likelihood of a frame by less is the last
# Steps are sized for the curvature without the Jacobian, which at the optimum adds at most as much again.
_STEP_SIZE = 0.75

_MIN_SAVING = 4  # after LDA, tying must leave at most one in so many parameters to be worth its cost


def ascend(
    start: np.ndarray,
    objective: Callable[[np.ndarray], float],
    direction: Callable[[np.ndarray], np.ndarray],
    count: float,
) -> np.ndarray:
    """Climb the log-likelihood of `count` frames along a preconditioned gradient. A step that falls is halved."""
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
        if abs(gain) < _SETTLED * count:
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
    """Find the W that maximises  count log|A| + sum over rows of (w_i . k_i - w_i' G_i w_i / 2).

    `linear` holds the k_i, and W has its shape: (dim, dim + 1) for W = [A b], or (dim, dim) for A alone.
    `quadratic` holds the G_i. Gales updates one row at a time; here all move at once, which suits numpy.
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
    """Estimate the (dim, dim + 1) fMLLR transform of full statistics."""
    return maximise(statistics.count, statistics.linear, statistics.quadratic)


def model_statistics(gmms: Gmms) -> Statistics:
    """Compute the expected full statistics of one frame drawn from the model, all pdfs being equally likely.

    Their optimum is the identity, so adding n times them is a prior of n frames' weight at the identity.
    """
    probabilities = gmms.weights / gmms.weights.sum()
    weighted_precisions = probabilities[:, None] * gmms.precisions  # (gaussians, dim)
    extended_means = np.column_stack([gmms.means, np.ones(len(probabilities))])  # (gaussians, dim + 1)
    linear = (weighted_precisions * gmms.means).T @ extended_means

    # Under one Gaussian, [x; 1] [x; 1]' is on average the same product of its mean, plus its variances on the diagonal.
    quadratic = np.empty((gmms.dim, gmms.dim + 1, gmms.dim + 1))
    means_by_row = np.ascontiguousarray(extended_means.T)
    for row, weights in enumerate(weighted_precisions.T):
        scaled = means_by_row * np.sqrt(weights)
        quadratic[row] = scaled @ scaled.T  # numpy does half the work for a product with its own transpose
    diagonal = np.arange(gmms.dim)
    quadratic[:, diagonal, diagonal] += weighted_precisions.T @ (1 / gmms.precisions)
    return Statistics(count=1.0, linear=linear, quadratic=quadratic, constant=0.0)


class TiedCorrection(NamedTuple):
    static: np.ndarray  # (raw dim, raw dim + 1), on the normalised stored features; its offset is zero
    transform: np.ndarray  # (dim, dim + 1): the same on the model's features


class Tying(Protocol):
    def best(self, statistics: Statistics) -> TiedCorrection:
        """Find the tied matrix of the highest likelihood, with its Jacobian, under full statistics."""


def make_tying(pipeline: Pipeline, num_tied: int, spliced_moments: np.ndarray | None) -> Tying:
    """Tie the first `num_tied` columns of the stored features. The others are pitch, and pass through."""
    if pipeline.lda is None:
        return _DeltaTying(pipeline, num_tied)
    if _MIN_SAVING * num_tied**2 > pipeline.dim * (pipeline.dim + 1):
        return _NoTying(pipeline)
    return _LdaTying(pipeline, num_tied, spliced_moments)


def _as_static(matrix: np.ndarray, raw_dim: int) -> np.ndarray:
    static = np.eye(raw_dim)
    static[: len(matrix), : len(matrix)] = matrix
    return as_affine(static)


class _NoTying:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline

    def best(self, statistics: Statistics) -> TiedCorrection:
        return TiedCorrection(as_affine(np.eye(self._pipeline.raw_dim)), as_affine(np.eye(self._pipeline.dim)))


class _DeltaTying:
    """The features and each order of their deltas share the matrix, so this is fMLLR on summed statistics."""

    def __init__(self, pipeline: Pipeline, num_tied: int) -> None:
        self._pipeline = pipeline
        self._blocks = [slice(start, start + num_tied) for start in range(0, pipeline.dim, pipeline.raw_dim)]

    def best(self, statistics: Statistics) -> TiedCorrection:
        linear = np.sum([statistics.linear[block, block] for block in self._blocks], axis=0)
        quadratic = np.sum([statistics.quadratic[block, block, block] for block in self._blocks], axis=0)
        count = statistics.count * len(self._blocks)  # the determinant counts once for each block
        static = _as_static(maximise(count, linear, quadratic), self._pipeline.raw_dim)
        return TiedCorrection(static, with_deltas(static, self._pipeline.delta_order))


class _LdaTying:
    """After LDA the transform is the identity plus a sum of fixed matrices, one for each element of the tied one."""

    def __init__(self, pipeline: Pipeline, num_tied: int, spliced_moments: np.ndarray | None) -> None:
        self._raw_dim = pipeline.raw_dim
        self._num_tied = num_tied
        elements = np.zeros((num_tied**2, pipeline.raw_dim, pipeline.raw_dim + 1))
        elements[:, :num_tied, :num_tied] = np.eye(num_tied**2).reshape(-1, num_tied, num_tied)
        # The fit is linear in the static matrix, but for what an offset in final.mat adds.
        lda_offset = in_model_space(np.zeros_like(elements[:1]), pipeline, spliced_moments)
        basis = (in_model_space(elements, pipeline, spliced_moments) - lda_offset).astype(np.float32)
        self._basis = basis.reshape(len(basis), -1)  # (elements, dim x (dim + 1))
        self._basis_by_row = np.ascontiguousarray(basis.transpose(1, 2, 0))  # (dim, dim + 1, elements)

    def best(self, statistics: Statistics) -> TiedCorrection:
        """Climb the gradient by the weights of the basis, preconditioned by the curvature without the Jacobian."""
        dim = len(statistics.linear)
        identity = np.eye(dim, dim + 1)
        # Without the Jacobian, weights a gain  slope . a - a' curvature a / 2  over the identity.
        weighted_basis = statistics.quadratic.astype(np.float32) @ self._basis_by_row
        curvature = (self._basis @ weighted_basis.reshape(-1, len(self._basis))).astype(float)
        rows = np.arange(dim)
        slope = self._project(statistics.linear - statistics.quadratic[rows, rows])
        # LDA may have dropped all that an element acts on, which leaves it no curvature.
        preconditioner = np.linalg.inv(curvature + 1e-5 * np.diag(curvature.diagonal() + curvature.diagonal().mean()))

        def transform_of(weights: np.ndarray) -> np.ndarray:
            return identity + (weights.astype(np.float32) @ self._basis).reshape(dim, dim + 1)

        def objective(weights: np.ndarray) -> float:
            jacobian = statistics.count * log_determinant(transform_of(weights))
            return float(slope @ weights - weights @ curvature @ weights / 2) + jacobian

        def direction(weights: np.ndarray) -> np.ndarray:
            of_jacobian = statistics.count * self._project(log_determinant_gradient(transform_of(weights)))
            return preconditioner @ (slope - curvature @ weights + of_jacobian)

        weights = ascend(np.zeros(len(self._basis)), objective, direction, statistics.count)
        matrix = np.eye(self._num_tied) + weights.reshape(self._num_tied, self._num_tied)
        return TiedCorrection(_as_static(matrix, self._raw_dim), transform_of(weights))

    def _project(self, gradient: np.ndarray) -> np.ndarray:
        """Compute the gradient by the weights, from the (dim, dim + 1) gradient by the transform."""
        return (self._basis @ gradient.astype(np.float32).ravel()).astype(float)
