"""The transforms that a search chooses from, in the model's feature space.

A warp's *static* transform acts on the stored features. The model sees those only after CMVN and deltas or LDA, so
`after_cmvn` and `in_model_space` carry it through these two steps.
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
        """The transforms as `Statistics.score` takes them."""
        return block_rows(self.transforms, self.block)

    @cached_property
    def log_determinants(self) -> np.ndarray:
        """(warps,): the log Jacobian of each transform."""
        _, log_determinants = np.linalg.slogdet(self.transforms[:, :, :-1])
        return np.asarray(log_determinants).clip(min=_MIN_LOG_DETERMINANT)


def row_scales(matrices: np.ndarray, covariance: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return (warps, dim) row scales for `matrices`, so that features of this `covariance` get `wanted` variances."""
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
    """Fit the (warps, dim, dim + 1) transforms after LDA that come closest, in least squares, to warping before it.

    With s = [spliced frame; 1], the model sees P s, and should see P W s. LDA has dropped dimensions that W needs,
    so the best that a transform can do is to predict s from P s, and apply P W to the prediction.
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
    """Make the candidates from each warp's static transform, as `after_cmvn` gives it."""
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
    """Yield (speaker index, utterances) for a deterministic sample of bounded size, to fit the post-LDA transforms."""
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
        """Build the `ModelSpace` for `warps`. A model with LDA needs `sample`, pairs of features and CMVN statistics.

        `has_fake_cmvn` means that the statistics are from `compute_cmvn_stats.sh --fake`. CMVN then does nothing, and a
        warp keeps its offset.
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
        """Return a speaker's candidates. They depend on the speaker only if the model normalises variances."""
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
