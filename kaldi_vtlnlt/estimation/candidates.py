"""The transforms that a search chooses from, in the model's feature space."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..warping.filterbank import interpolation_matrix
from ..warping.matrices import as_square, repeat_blocks, with_deltas
from .pipeline import Pipeline
from .statistics import block_rows


@dataclass(frozen=True, eq=False)
class Candidates:
    warps: np.ndarray
    transforms: np.ndarray  # (warps, dim, dim + 1)
    block: int  # the size of their diagonal blocks

    @property
    def dim(self) -> int:
        return int(self.transforms.shape[1])

    def between(self, warp: float) -> np.ndarray:
        """The transform of a warp that may lie between two grid points."""
        return np.tensordot(interpolation_matrix(self.warps, np.array([warp]))[0], self.transforms, 1)

    @cached_property
    def rows(self) -> np.ndarray:
        return block_rows(self.transforms, self.block)

    @cached_property
    def log_determinants(self) -> np.ndarray:
        return np.asarray(np.linalg.slogdet(self.transforms[:, :, :-1])[1]).clip(min=-1e6)


def after_cmvn(
    static: np.ndarray, pipeline: Pipeline, deviation: np.ndarray | None = None, covariance: np.ndarray | None = None
) -> np.ndarray:
    """What raw transforms (warps, dim, dim + 1) do to normalised features, once CMVN is computed afresh.

    Mean normalisation only removes the offset. Variance normalisation does not commute with a matrix: it takes
    the speaker's `deviation`, and the `covariance` of the normalised features.
    """
    static = static.copy()
    if pipeline.norm_means:
        static[..., -1] = 0
    if deviation is not None and covariance is not None:
        linear = static[..., :-1] * deviation
        variances = np.einsum("wij,wij->wi", linear @ covariance, linear)
        static[..., :-1] = linear * np.sqrt(covariance.diagonal() / variances)[..., None]
    return static


def in_model_space(static: np.ndarray, pipeline: Pipeline, spliced_moments: np.ndarray | None = None) -> np.ndarray:
    """The transforms that follow the pipeline, from those that precede its deltas or splicing.

    Exact for deltas. After LDA it is the least-squares fit to the exact result, which takes the second moments of
    [spliced frame; 1].
    """
    if pipeline.lda is None:
        return with_deltas(static, pipeline.delta_order)
    assert spliced_moments is not None
    projection, frames = pipeline.projection.astype(float), pipeline.window_frames
    exact = projection @ as_square(repeat_blocks(static, frames, frames))
    projection = as_square(projection)
    cross = spliced_moments @ projection.T
    fitted = exact @ np.linalg.solve(projection @ cross, cross.T).T
    return np.where(np.abs(fitted) < 1e-10, 0, fitted)


def make_candidates(
    warps: np.ndarray, static: np.ndarray, pipeline: Pipeline, spliced_moments: np.ndarray | None = None
) -> Candidates:
    block = pipeline.raw_dim if pipeline.lda is None else pipeline.dim
    return Candidates(warps, in_model_space(static, pipeline, spliced_moments), block)
