"""The candidate transforms of a warp search, one for each warp factor, in the model's feature space.

A warp's *static* transform acts on the features as feats.scp stores them. The model's input is those features after
CMVN and deltas or LDA, so `after_cmvn` and `in_model_space` compute the equivalent transform after each step.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..gmm.fmllr import block_rows
from ..gmm.pipeline import Pipeline
from ..support.sampling import evenly_spaced
from ..warping.matrices import WarpFamily, as_square, with_deltas

Item = TypeVar("Item")

_MIN_LOG_DETERMINANT = -1e6  # keeps the score of a singular matrix finite
_ROUNDING_NOISE = 1e-10

# Limits on the sample of speech from which the post-LDA transforms are fitted.
_SAMPLED_SPEAKERS = 40
_SAMPLED_UTTERANCES = 120  # in all
_SAMPLED_FRAMES = 2000  # of each utterance
_SMOOTHING_FRAMES = 10


@dataclass(frozen=True, eq=False)
class Candidates:
    """The candidate transforms of a warp search: one transform on the model's features for each warp of the grid."""

    warps: np.ndarray
    transforms: np.ndarray  # (warps, dim, dim + 1)
    block: int  # the size of their diagonal blocks
    static: np.ndarray | None = None  # (warps, raw dim, raw dim + 1): the transforms before deltas or LDA, if known

    @property
    def dim(self) -> int:
        return int(self.transforms.shape[1])

    def with_transforms(self, transforms: np.ndarray) -> Candidates:
        return replace(self, transforms=transforms)

    @cached_property
    def rows(self) -> np.ndarray:
        """The transforms packed row by row without their off-block zeros, for scoring against fMLLR statistics."""
        return block_rows(self.transforms, self.block)

    @cached_property
    def log_determinants(self) -> np.ndarray:
        """(warps,): the log Jacobian of each transform."""
        _, log_determinants = np.linalg.slogdet(self.transforms[:, :, :-1])
        return np.asarray(log_determinants).clip(min=_MIN_LOG_DETERMINANT)


def row_scales(matrices: np.ndarray, covariance: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the (warps, dim) factors for the rows of each matrix that give its outputs the variances `wanted`.

    `matrices` is (warps, dim, dim), and `covariance` is that of the features that the matrices are applied to.
    """
    variances_after = np.einsum("wij,wij->wi", matrices @ covariance, matrices)  # the diagonals of A covariance A'
    return np.sqrt(wanted / variances_after)


def after_cmvn(
    static: np.ndarray, pipeline: Pipeline, deviation: np.ndarray | None = None, covariance: np.ndarray | None = None
) -> np.ndarray:
    """Convert (warps, raw dim, raw dim + 1) transforms on stored features to their equivalents after CMVN.

    CMVN statistics are assumed to be recomputed on the transformed features. Mean normalisation then only removes the
    offset. Variance normalisation does not commute with a matrix, so it needs the speaker's standard `deviation`, and
    the `covariance` of the normalised features.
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
    """Fit the (warps, dim, dim + 1) transforms after LDA that come closest, in least squares, to warping before LDA.

    Let s be a spliced frame with a 1 appended, P the LDA matrix, and W the warp `static` applied to each frame in s.
    The model's input is P s, and the exactly warped input would be P W s. LDA has dropped dimensions that W needs, so
    the fitted transform predicts s from P s by linear regression, and applies P W to the prediction. The regression
    uses `spliced_moments`, the mean of s s'.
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
    """Convert `static` transforms, which act before deltas or splicing, to transforms on the model's features.

    The result is exact for deltas. After LDA it is a least-squares fit, which needs `spliced_moments`, the second
    moments of [spliced frame; 1].
    """
    if pipeline.lda is None:
        return with_deltas(static, pipeline.delta_order)
    assert spliced_moments is not None
    return _fit_after_lda(static, pipeline, spliced_moments)


def make_candidates(
    warps: np.ndarray, static: np.ndarray, pipeline: Pipeline, spliced_moments: np.ndarray | None = None
) -> Candidates:
    """Build the transforms that a warp search compares: one on the model's features for each of `warps`.

    `static` holds each warp's transform on the features after CMVN, but before deltas or LDA.
    """
    return Candidates(warps, in_model_space(static, pipeline, spliced_moments), pipeline.block, static)


def _second_moments(blocks: Iterable[np.ndarray], dim: int, smoothing: float) -> np.ndarray:
    """Compute the (dim + 1, dim + 1) mean of [frame; 1] [frame; 1]' over (frames, dim) blocks.

    The result is smoothed towards its diagonal with a weight of `smoothing` frames, so that it is invertible.
    """
    sums = np.zeros((dim + 1, dim + 1))
    for frames in blocks:
        extended = np.column_stack([frames, np.ones(len(frames), np.float32)])
        sums += extended.T @ extended
    count = sums[-1, -1]
    diagonal = np.diag(sums.diagonal() / max(count, 1) + 1e-6)
    return (sums + smoothing * diagonal) / (count + smoothing)


def choose_sample(speakers: Sequence[Sequence[Item]]) -> Iterator[tuple[int, list[Item]]]:
    """Choose a bounded, deterministic sample of the speakers' utterances, and yield (speaker index, utterances).

    With LDA no matrix is exactly a warp, so the closest matrices are fitted on this sample.
    """
    chosen = evenly_spaced([index for index, utterances in enumerate(speakers) if utterances], _SAMPLED_SPEAKERS)
    for index in chosen:
        yield index, evenly_spaced(speakers[index], _SAMPLED_UTTERANCES // len(chosen))


def _spliced_moments(sample: Iterable[tuple[np.ndarray, np.ndarray]], pipeline: Pipeline) -> np.ndarray:
    padded = (pipeline.pad([features[:_SAMPLED_FRAMES]], cmvn)[0] for features, cmvn in sample if len(features))
    spliced_dim = pipeline.window_frames * pipeline.raw_dim
    moments = _second_moments(map(pipeline.splice_frames, padded), spliced_dim, _SMOOTHING_FRAMES)
    if pipeline.norm_means:
        # The last row and column hold the mean. After CMN it is zero over all the speech, though not over the sample.
        moments[-1, :-1] = 0
        moments[:-1, -1] = 0
    return moments


@dataclass(frozen=True, eq=False)
class ModelSpace:
    """Converts the warp matrices of a grid into each speaker's candidate transforms on the model's features."""

    pipeline: Pipeline
    warps: np.ndarray
    static: np.ndarray  # (warps, raw dim, raw dim + 1): the transforms on the stored features
    spliced_moments: np.ndarray | None  # the second moments of [spliced frame; 1], for a model with LDA
    trained: Candidates | None = None  # the matrices of Kaldi's final.lvtln, which then replace ours

    @staticmethod
    def build(
        pipeline: Pipeline,
        family: WarpFamily,
        warps: np.ndarray,
        sample: Iterable[tuple[np.ndarray, np.ndarray]] = (),
        has_fake_cmvn: bool = False,
    ) -> ModelSpace:
        """Prepare the conversion of the matrices of `warps` from the stored features to the model's features.

        With LDA the conversion is a least-squares fit on `sample`, which yields pairs of features and CMVN statistics.
        `has_fake_cmvn` means that the statistics are from `compute_cmvn_stats.sh --fake`. CMVN then does nothing, so
        the offset of a warp's transform is not removed.
        """
        if has_fake_cmvn:
            pipeline = replace(pipeline, norm_means=False, norm_vars=False)
        spliced_moments = None if pipeline.lda is None else _spliced_moments(sample, pipeline)
        return ModelSpace(pipeline, warps, family.on_grid(warps), spliced_moments)

    @cached_property
    def _shared_candidates(self) -> Candidates:
        static = after_cmvn(self.static, self.pipeline)
        return make_candidates(self.warps, static, self.pipeline, self.spliced_moments)

    def candidates(self, utterances: Iterable[np.ndarray] = (), cmvn: np.ndarray | None = None) -> Candidates:
        """Return a speaker's transform on the model's features for each warp of the grid.

        The speaker's `utterances` and `cmvn` statistics matter only if the model normalises variances.
        """
        if self.trained or not self.pipeline.norm_vars:
            return self.trained or self._shared_candidates
        mean, deviation = self.pipeline.normaliser(cmvn)
        normalised = ((features - mean) / deviation for features in utterances if len(features))
        moments = _second_moments(normalised, self.pipeline.raw_dim, smoothing=1e-6)
        normalised_mean = moments[-1, :-1]
        covariance = moments[:-1, :-1] - np.outer(normalised_mean, normalised_mean)
        static = after_cmvn(self.static, self.pipeline, deviation, covariance)
        return make_candidates(self.warps, static, self.pipeline, self.spliced_moments)

    def before_cmvn(self, static: np.ndarray, cmvn: np.ndarray | None) -> np.ndarray:
        """Convert `static`, a transform on normalised features, to its equivalent on stored features.

        This assumes that the CMVN statistics are recomputed after the transform.
        """
        _, deviation = self.pipeline.normaliser(cmvn)
        return deviation[:, None] * static / np.append(deviation, 1)

    @cached_property
    def to_static(self) -> np.ndarray:
        """The (raw dim, dim + 1) matrix that predicts the normalised static features from the model's features."""
        raw_dim = self.pipeline.raw_dim
        if self.spliced_moments is None:
            return np.eye(raw_dim, self.pipeline.dim + 1)  # the static features are the first columns
        # The least-squares regression of a window's current frame on [model's features; 1].
        left_context, _ = self.pipeline.context
        current_frame = slice(left_context * raw_dim, (left_context + 1) * raw_dim)
        projection = as_square(self.pipeline.projection.astype(float))
        cross_moments = self.spliced_moments @ projection.T
        return np.linalg.solve(projection @ cross_moments, cross_moments[current_frame].T).T
