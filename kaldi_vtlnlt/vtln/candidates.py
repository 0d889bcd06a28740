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

# The sample behind the fit after LDA.
_SAMPLED_SPEAKERS = 40
_SAMPLED_UTTERANCES = 120  # in all
_SAMPLED_FRAMES = 2000  # of each utterance
_SMOOTHING_FRAMES = 10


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


def _second_moments(blocks: Iterable[np.ndarray], dim: int, smoothing: float) -> np.ndarray:
    """Compute the (dim + 1, dim + 1) mean of [frame; 1] [frame; 1]' over (frames, dim) blocks.

    `smoothing` frames of its diagonal are added, so that it can be inverted.
    """
    sums = np.zeros((dim + 1, dim + 1))
    for frames in blocks:
        extended = np.column_stack([frames, np.ones(len(frames), np.float32)])
        sums += extended.T @ extended
    count = sums[-1, -1]
    diagonal = np.diag(sums.diagonal() / max(count, 1) + 1e-6)
    return (sums + smoothing * diagonal) / (count + smoothing)


def choose_sample(speakers: Sequence[Sequence[Item]]) -> Iterator[tuple[int, list[Item]]]:
    """Choose a fixed, bounded sample for the fit after LDA: the index of each chosen speaker, and some utterances."""
    chosen = evenly_spaced([index for index, utterances in enumerate(speakers) if utterances], _SAMPLED_SPEAKERS)
    for index in chosen:
        yield index, evenly_spaced(speakers[index], _SAMPLED_UTTERANCES // len(chosen))


def _spliced_moments(sample: Iterable[tuple[np.ndarray, np.ndarray]], pipeline: Pipeline) -> np.ndarray:
    padded = (pipeline.pad([features[:_SAMPLED_FRAMES]], cmvn)[0] for features, cmvn in sample if len(features))
    spliced_dim = pipeline.window_frames * pipeline.raw_dim
    moments = _second_moments(map(pipeline.splice_frames, padded), spliced_dim, _SMOOTHING_FRAMES)
    if pipeline.norm_means:
        # The last row and column hold the mean. After CMN that is zero for all the speech, if not for the sample.
        moments[-1, :-1] = 0
        moments[:-1, -1] = 0
    return moments


@dataclass(frozen=True, eq=False)
class ModelSpace:
    """Gives each speaker the transforms of a grid of warps, on the features that the model takes."""

    pipeline: Pipeline
    warps: np.ndarray
    static: np.ndarray  # (warps, raw dim, raw dim + 1): the transforms on the stored features
    spliced_moments: np.ndarray | None  # of [spliced frame; 1], for a model with LDA
    trained: Candidates | None = None  # the matrices of Kaldi's final.lvtln, which then replace ours

    @staticmethod
    def build(
        pipeline: Pipeline,
        family: WarpFamily,
        warps: np.ndarray,
        sample: Iterable[tuple[np.ndarray, np.ndarray]] = (),
        has_fake_cmvn: bool = False,
    ) -> ModelSpace:
        """Build the space. For a model with LDA, `sample` has utterances, each with its speaker's CMVN statistics.

        With the statistics of `compute_cmvn_stats.sh --fake`, CMVN does nothing, and a warp keeps its offset.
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
        """Find the transform on stored features that fresh CMVN turns into `static` on the normalised ones."""
        _, deviation = self.pipeline.normaliser(cmvn)
        return deviation[:, None] * static / np.append(deviation, 1)

    @cached_property
    def to_static(self) -> np.ndarray:
        """(raw dim, dim + 1): the best guess of the normalised stored features from the model's."""
        raw_dim = self.pipeline.raw_dim
        if self.spliced_moments is None:
            return np.eye(raw_dim, self.pipeline.dim + 1)  # they stand before their deltas
        # The least-squares regression of a window's own frame on [model's features; 1].
        left_context, _ = self.pipeline.context
        own_frame = slice(left_context * raw_dim, (left_context + 1) * raw_dim)
        projection = as_square(self.pipeline.projection.astype(float))
        cross_moments = self.spliced_moments @ projection.T
        return np.linalg.solve(projection @ cross_moments, cross_moments[own_frame].T).T
