"""The transforms that a search chooses from, in the model's feature space.

A warp's *static* transform acts on the stored features. The model sees those only after CMVN and deltas or LDA, so
`after_cmvn` and `in_model_space` carry it through these two steps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..warping.matrices import as_square, with_deltas
from .pipeline import Pipeline
from .statistics import block_rows

_MIN_LOG_DETERMINANT = -1e6  # keeps the score of a singular matrix finite
_ROUNDING_NOISE = 1e-10


@dataclass(frozen=True, eq=False)
class Candidates:
    """One transform for each warp of a grid."""

    warps: np.ndarray
    transforms: np.ndarray  # (warps, dim, dim + 1)
    block: int  # the size of their diagonal blocks
    static: np.ndarray | None = None  # (warps, raw dim, raw dim + 1): the same before deltas or LDA, if that is known

    @property
    def dim(self) -> int:
        return int(self.transforms.shape[1])

    def with_transforms(self, transforms: np.ndarray) -> Candidates:
        return replace(self, transforms=transforms)

    @cached_property
    def rows(self) -> np.ndarray:
        """The transforms as `Statistics.score` takes them."""
        return block_rows(self.transforms, self.block)

    @cached_property
    def log_determinants(self) -> np.ndarray:
        """(warps,): the log Jacobian of each transform."""
        _, log_determinants = np.linalg.slogdet(self.transforms[:, :, :-1])
        return np.asarray(log_determinants).clip(min=_MIN_LOG_DETERMINANT)


def row_scales(matrices: np.ndarray, covariance: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Find the (warps, dim) factors that give the rows of (warps, dim, dim) matrices the `wanted` variances."""
    variances_after = np.einsum("wij,wij->wi", matrices @ covariance, matrices)  # the diagonals of A covariance A'
    return np.sqrt(wanted / variances_after)


def after_cmvn(
    static: np.ndarray, pipeline: Pipeline, deviation: np.ndarray | None = None, covariance: np.ndarray | None = None
) -> np.ndarray:
    """Find what static transforms (warps, raw dim, raw dim + 1) do to normalised features, under fresh CMVN.

    Mean normalisation only removes the offset. Variance normalisation does not commute with a matrix: it takes
    the speaker's `deviation`, and the `covariance` of the normalised features.
    """
    static = static.copy()
    if pipeline.norm_means:
        static[..., -1] = 0
    if deviation is not None and covariance is not None:
        # Undo the old normalisation, warp, and normalise again.
        matrices = static[..., :-1] * deviation
        static[..., :-1] = matrices * row_scales(matrices, covariance, covariance.diagonal())[..., None]
    return static


def _fit_after_lda(static: np.ndarray, pipeline: Pipeline, spliced_moments: np.ndarray) -> np.ndarray:
    """Fit the (warps, dim, dim + 1) transforms after LDA that come closest, in least squares, to warping before it.

    With s = [spliced frame; 1], the model sees P s, and should see P W s. LDA has dropped dimensions that W needs,
    so the best that a transform can do is to guess s from P s, and apply P W to the guess.
    """
    projection = pipeline.projection.astype(float)  # P: (dim, spliced dim + 1)
    dim = len(projection)
    # W has the static transform once for each frame of the window, so it acts on each frame's columns of P alike.
    by_frame = projection[:, :-1].reshape(-1, pipeline.raw_dim) @ static  # (warps, dim x frames, raw dim + 1)
    matrices = by_frame[..., :-1].reshape(len(static), dim, -1)
    offsets = by_frame[..., -1].reshape(len(static), dim, -1).sum(axis=2) + projection[:, -1]
    exact = np.concatenate([matrices, offsets[..., None]], axis=2)  # P W: (warps, dim, spliced dim + 1)

    extended_projection = as_square(projection)  # gives [P s; 1]
    cross_moments = spliced_moments @ extended_projection.T
    projected_moments = extended_projection @ cross_moments
    guess_spliced = np.linalg.solve(projected_moments, cross_moments.T).T  # (spliced dim + 1, dim + 1)

    fitted = exact @ guess_spliced
    return np.where(np.abs(fitted) < _ROUNDING_NOISE, 0, fitted)


def in_model_space(static: np.ndarray, pipeline: Pipeline, spliced_moments: np.ndarray | None = None) -> np.ndarray:
    """Compute the transforms that follow the pipeline, from those that precede its deltas or splicing.

    Exact for deltas. After LDA it is a fit, which takes the second moments of [spliced frame; 1].
    """
    if pipeline.lda is None:
        return with_deltas(static, pipeline.delta_order)
    assert spliced_moments is not None
    return _fit_after_lda(static, pipeline, spliced_moments)


def make_candidates(
    warps: np.ndarray, static: np.ndarray, pipeline: Pipeline, spliced_moments: np.ndarray | None = None
) -> Candidates:
    """Make the candidates from each warp's static transform, as `after_cmvn` gives it."""
    return Candidates(warps, in_model_space(static, pipeline, spliced_moments), pipeline.block, static)
