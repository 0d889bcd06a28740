"""`--refine=auto`: fMLLR with a prior, applied after the warp. A tied transform comes first, and then a full one.

*Tied* fMLLR is one matrix on the static features, shared by all frames of the delta or splicing window, because a
linear change of the spectrum acts equally on them all. It is estimated from statistics of the model's features. It has
a tenth of the parameters of full fMLLR, and can be applied to stored features. docs/methods.md has the details.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..gmm.fmllr import (
    Statistics,
    ascend,
    full_transform,
    log_determinant,
    log_determinant_gradient,
    maximise,
)
from ..gmm.pipeline import Pipeline
from ..warping.matrices import as_affine, as_square, with_deltas
from .candidates import in_model_space

_MIN_SAVING = 4  # after LDA, tying is worth its cost only if it divides the number of parameters by at least this

# The weights of the priors, in frames. docs/methods.md says how they were chosen.
TIED_PRIOR = 300.0
FULL_PRIOR = 1000.0


class TiedCorrection(NamedTuple):
    static: np.ndarray  # (raw dim, raw dim + 1), on the normalised stored features; its offset is zero
    transform: np.ndarray  # (dim, dim + 1): the equivalent transform on the model's features


class Tying(Protocol):
    def best(self, statistics: Statistics) -> TiedCorrection:
        """Estimate tied fMLLR, one matrix on the static features, from full-matrix fMLLR statistics.

        The criterion is the likelihood, including the Jacobian term.
        """


def make_tying(pipeline: Pipeline, num_tied: int, spliced_moments: np.ndarray | None) -> Tying:
    """Return the estimator of tied fMLLR, which is one matrix on the static features, before deltas or LDA.

    The matrix acts on the first `num_tied` stored feature columns. The other columns are pitch, and are left unchanged.
    If, with LDA, it would save too few parameters over full fMLLR, the estimator always returns the identity.
    """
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
    """Tied fMLLR for delta features. Statics and deltas share one matrix, so their statistics are summed."""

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
    """Estimates tied fMLLR for a model with LDA: one matrix on the static features, applied before splicing.

    The equivalent transform after LDA is the identity plus a weighted sum of fixed basis matrices, one for each element
    of the tied matrix.
    """

    def __init__(self, pipeline: Pipeline, num_tied: int, spliced_moments: np.ndarray | None) -> None:
        self._raw_dim = pipeline.raw_dim
        self._num_tied = num_tied
        elements = np.zeros((num_tied**2, pipeline.raw_dim, pipeline.raw_dim + 1))
        elements[:, :num_tied, :num_tied] = np.eye(num_tied**2).reshape(-1, num_tied, num_tied)
        # The fit is linear in the static matrix, apart from the contribution of an offset in final.mat.
        lda_offset = in_model_space(np.zeros_like(elements[:1]), pipeline, spliced_moments)
        basis = (in_model_space(elements, pipeline, spliced_moments) - lda_offset).astype(np.float32)
        self._basis = basis.reshape(len(basis), -1)  # (elements, dim x (dim + 1))
        self._basis_by_row = np.ascontiguousarray(basis.transpose(1, 2, 0))  # (dim, dim + 1, elements)

    def best(self, statistics: Statistics) -> TiedCorrection:
        """Estimate the maximum-likelihood fMLLR matrix on the static features, from statistics of the LDA features.

        Gradient ascent on the matrix's elements is preconditioned by the auxiliary function's curvature, leaving out
        the Jacobian term.
        """
        dim = len(statistics.linear)
        identity = np.eye(dim, dim + 1)
        # Without the Jacobian, the gain of the weights a over the identity is slope . a - a' curvature a / 2.
        weighted_basis = statistics.quadratic.astype(np.float32) @ self._basis_by_row
        curvature = (self._basis @ weighted_basis.reshape(-1, len(self._basis))).astype(float)
        rows = np.arange(dim)
        slope = self._project(statistics.linear - statistics.quadratic[rows, rows])
        # An element has zero curvature if LDA discards everything that it acts on, so regularise the inverse.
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
        """Convert a gradient for the (dim, dim + 1) post-LDA transform to one for the matrix on the static features."""
        return (self._basis @ gradient.astype(np.float32).ravel()).astype(float)


class Refined(NamedTuple):
    transform: np.ndarray  # (dim, dim + 1): the warp composed with all fMLLR transforms
    static_correction: np.ndarray  # (raw dim, raw dim + 1): the tied fMLLR transforms, without the warp


@dataclass(frozen=True, eq=False)
class Refiner:
    """Estimates a speaker's fMLLR transform, which is applied after the warp and has a prior at the identity.

    Up to three transforms are composed, in this order: `shared`, if one was learnt from all the speakers together; the
    speaker's tied fMLLR, which applies the same matrix to the static features and their deltas, or to each spliced
    frame; and the speaker's full fMLLR.
    """

    prior_frame: Statistics  # the expected statistics of one frame drawn from the model
    tying: Tying
    shared: TiedCorrection | None = None

    def _tied(self, statistics: Statistics) -> TiedCorrection:
        return self.tying.best(statistics + self.prior_frame * TIED_PRIOR)

    def correct(self, statistics: Statistics, warp_transform: np.ndarray) -> Refined:
        """Estimate fMLLR after `warp_transform`, first on the static features and then full, and compose them all.

        `statistics` are the full-matrix fMLLR statistics of the speaker's unwarped frames.
        """
        transform = warp_transform
        if self.shared:
            transform = self.shared.transform @ as_square(transform)
        tied = self._tied(statistics.after(transform))
        transform = tied.transform @ as_square(transform)
        full = full_transform(statistics.after(transform) + self.prior_frame * FULL_PRIOR)
        static = tied.static @ as_square(self.shared.static) if self.shared else tied.static
        return Refined(full @ as_square(transform), static)

    def pooled(self, warped_statistics: Iterable[Statistics]) -> Refiner:
        """Return a copy whose `shared` transform is one fMLLR matrix on the static features, learnt from all speakers.

        `warped_statistics` yields each speaker's fMLLR statistics after that speaker's warp.
        """
        pool = self.prior_frame * 0
        for statistics in warped_statistics:
            # Limit each speaker's weight: a speaker is one sample of the group, however much speech there is.
            pool += statistics * (TIED_PRIOR / (TIED_PRIOR + statistics.count))
        return replace(self, shared=self._tied(pool))
