"""The default search for one speaker's warp among the candidate transforms, one for each warp factor of a grid.

1. Standardise the candidates. A warp's matrix smooths the spectrum, and so shrinks the features. That raises the
   likelihood for any speaker, which drives the plain likelihood away from a warp of 1. The Jacobian overcorrects,
   because the matrix is nearly singular in directions that the model hardly uses. So each candidate's rows are scaled
   until the speaker's warped frames have the variances that the model expects of their states.
2. Scan the whole range, and move the state boundaries at each warp (`Realigner`). The given alignment was made with no
   warp, and is worst for the speakers who need the strongest.
3. For each peak of the scan that could be the best, take its alignment and evaluate the warps with the full GMMs.
4. A warp's log-likelihood is its maximum over these alignments. The result is the posterior mean under a prior.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..gmm.alignment import AlignedFrames, Realigner, in_chunks
from ..gmm.likelihood import Scorer, TiledFrames
from ..gmm.model import Gmms
from .candidates import Candidates, row_scales
from .posterior import TEMPERING, WarpPrior, interpolate_curve, nearest_to_mean, nodes_around, nodes_of, peaks_of
from .search import Estimate, exact_scores

# One word is too little to estimate a covariance, so it is smoothed with a second's worth of the model's covariance.
_SMOOTHING_FRAMES = 100.0

SAMPLE_FRAMES = 1500  # speech frames; with this many, a warp's interval is about two grid steps to either side

_SCAN_STEP = 0.10  # of the log warp
_SCAN_FRAMES = 500  # the scan stops after this many frames, unless two peaks compete
_CURVE_STEP = 0.09
_PEAK_STEP = 0.025
_CURVE_FRAMES = 1600  # longer samples are subsampled, because neighbouring frames are highly correlated
_PEAK_BEAM = 5.0  # a peak of the scan whose log posterior is this far below the best is pruned


@dataclass(frozen=True, eq=False)
class SpeechMoments:
    """Weighted first- and second-order statistics of a speaker's frames: as observed, and as the model expects.

    The statistics of several segments can be added.
    """

    observed: np.ndarray  # (dim + 1, dim + 1): of [x; 1] [x; 1]'
    expected: np.ndarray  # (2, dim): of the mean of x and of x^2 under each frame's pdf

    @classmethod
    def zero(cls, dim: int) -> SpeechMoments:
        return cls(np.zeros((dim + 1, dim + 1)), np.zeros((2, dim)))

    def __add__(self, other: SpeechMoments) -> SpeechMoments:
        return SpeechMoments(self.observed + other.observed, self.expected + other.expected)

    @property
    def count(self) -> float:
        return float(self.observed[-1, -1])


class Standardiser:
    """Rescales warp transforms so that a speaker's warped features have the variances that the model expects."""

    def __init__(self, gmms: Gmms) -> None:
        self._pdf_moments = np.array([gmms.pdf_means, gmms.pdf_squares])  # (2, pdfs, dim)
        self._model_covariance = gmms.covariance

    def moments(self, segment: AlignedFrames) -> SpeechMoments:
        extended = np.column_stack([segment.features, np.ones(len(segment.pdfs))])
        pdf_counts = np.bincount(segment.pdfs, segment.weights, minlength=self._pdf_moments.shape[1])
        return SpeechMoments(
            observed=(extended.T * segment.weights) @ extended, expected=pdf_counts @ self._pdf_moments
        )

    def standardise(self, transforms: np.ndarray, moments: SpeechMoments) -> np.ndarray:
        """Return (warps, dim, dim + 1) transforms with each row scaled to give the variance that the model expects.

        The offsets are adjusted so that the mean of the speaker's transformed features is unchanged.
        """
        count = moments.count
        mean = moments.observed[-1, :-1] / count
        scatter = moments.observed[:-1, :-1] - count * np.outer(mean, mean)
        expected_sums, expected_squares = moments.expected
        expected_scatter = expected_squares - expected_sums**2 / count

        smoothing = _SMOOTHING_FRAMES * self._model_covariance
        matrices = transforms[:, :, :-1]
        scales = row_scales(matrices, scatter + smoothing, wanted=expected_scatter + smoothing.diagonal())

        standardised = transforms.copy()
        standardised[:, :, :-1] *= scales[:, :, None]
        standardised[:, :, -1] += (1 - scales) * (matrices @ mean)
        return standardised


class FoundWarp(NamedTuple):
    estimate: Estimate  # with the candidate's transform before variance scaling
    scaled_transform: np.ndarray  # that transform after variance scaling, as used for the log-likelihoods
    frames: AlignedFrames  # the sample, realigned under the selected warp


@dataclass(frozen=True, eq=False)
class WarpFinder:
    """The default search for a speaker's warp.

    It scales each warp's transform to give the variances that the model expects, realigns the state boundaries under
    the promising warps, and returns the grid point nearest to the posterior mean under a prior on the warp.
    """

    scorer: Scorer
    standardiser: Standardiser
    realigner: Realigner | None  # None keeps the given alignment
    silence_weight: float
    prior: WarpPrior

    @classmethod
    def for_model(cls, scorer: Scorer, silence_pdfs: np.ndarray, silence_weight: float, realign: bool) -> WarpFinder:
        return cls(
            scorer=scorer,
            standardiser=Standardiser(scorer.gmms),
            realigner=Realigner(scorer.gmms, silence_pdfs) if realign else None,
            silence_weight=silence_weight,
            prior=WarpPrior(),
        )

    def find(self, sample: Sequence[AlignedFrames], candidates: Candidates) -> FoundWarp:
        """Estimate the warp from a speaker's first segments.

        `sample` must not be empty, and each of its segments must have a frame with non-zero weight.
        """
        moments = self.standardiser.moments(AlignedFrames.join(sample).weighted(self.silence_weight))
        scaled = candidates.with_transforms(self.standardiser.standardise(candidates.transforms, moments))
        alignments = self._alignments(sample, scaled)
        curves = self._curves(alignments, scaled)
        scores = curves.max(axis=0)
        best = nearest_to_mean(candidates.warps, scores, self.prior)
        estimate = Estimate(
            warp=float(candidates.warps[best]),
            transform=candidates.transforms[best],
            scores=scores,
            frames=moments.count,
            log_prior=self.prior.log_density(candidates.warps),
        )
        return FoundWarp(estimate, scaled.transforms[best], alignments[curves[:, best].argmax()])

    def realigning_helped(self, sample: Sequence[AlignedFrames], found: FoundWarp) -> bool:
        """Return whether realigning under the estimated warp raised the GMM log-likelihood of the warped speech.

        `sample` has the original alignment, and `found` the new one. Realigning usually helps if the warp is far from
        1.
        """
        given = AlignedFrames.join(sample)
        moved = np.flatnonzero((given.pdfs != found.frames.pdfs) & (given.is_speech | found.frames.is_speech))
        totals = []
        for alignment in (given.select(moved), found.frames.select(moved)):
            [speech_score], _ = exact_scores(self._counted_frames(alignment), found.scaled_transform[None])
            totals.append(speech_score + self._silence_score(alignment))
        return bool(totals[1] > totals[0])

    def _alignments(self, sample: Sequence[AlignedFrames], scaled: Candidates) -> list[AlignedFrames]:
        """Return one realignment of the speech in `sample` for each promising warp, with the segments concatenated.

        The promising warps are the peaks of a coarse search over the variance-scaled transforms `scaled`. Without a
        realigner, the only entry has the given alignment.
        """
        if self.realigner is None:
            return [AlignedFrames.join(sample)]
        alignments = []
        for peak in self._scan(self.realigner, sample, scaled):
            realigned = [self.realigner.realign(segment, scaled.transforms[peak]) for segment in sample]
            alignments.append(AlignedFrames.join(realigned))
        return alignments

    def _scan(self, realigner: Realigner, sample: Sequence[AlignedFrames], scaled: Candidates) -> np.ndarray:
        """Search the warps coarsely, and return the grid indices of the log-posterior peaks close to the highest.

        The speech is realigned and scored at a few warps, and the log-likelihood is interpolated between them.
        """
        nodes = nodes_of(scaled.warps, _SCAN_STEP)
        node_scores = np.zeros(len(nodes))
        num_frames = 0
        for segment in sample:
            node_scores += realigner.path_scores(segment, scaled.transforms[nodes])
            num_frames += len(segment.pdfs)
            scores = interpolate_curve(scaled.warps, nodes, node_scores)
            log_posterior = TEMPERING * scores + self.prior.log_density(scaled.warps)
            peaks = peaks_of(log_posterior)
            peaks = peaks[log_posterior[peaks] > log_posterior.max() - _PEAK_BEAM]
            if num_frames >= _SCAN_FRAMES and len(peaks) == 1:
                break
        return peaks

    def _curves(self, alignments: Sequence[AlignedFrames], scaled: Candidates) -> np.ndarray:
        """Return the log-likelihood of the same frames under each alignment at each warp, as (alignments, warps)."""
        stride = math.ceil(alignments[0].weights.sum() / _CURVE_FRAMES)
        alignments = [alignment.select(slice(None, None, stride)) for alignment in alignments]
        curves = np.array([self._curve(alignment, scaled) for alignment in alignments])
        if len(alignments) > 1:
            # Alignments differ in which frames are speech, so they are comparable only with silence included.
            silence_scores = np.array([self._silence_score(alignment) for alignment in alignments])
            curves += (silence_scores - silence_scores.mean())[:, None]
        return stride * curves

    def _curve(self, alignment: AlignedFrames, scaled: Candidates) -> np.ndarray:
        """Return the log-likelihood of the aligned frames at each warp of the grid.

        It is computed exactly at a few evenly spread warps and near the peak, and interpolated elsewhere.
        """
        chunks = self._counted_frames(alignment)
        nodes = nodes_of(scaled.warps, _CURVE_STEP)
        scores, _ = exact_scores(chunks, scaled.transforms[nodes])
        rough = interpolate_curve(scaled.warps, nodes, scores)
        near_peak = nodes_around(scaled.warps, int(rough.argmax()), _PEAK_STEP, known=nodes)
        peak_scores, _ = exact_scores(chunks, scaled.transforms[near_peak])
        return interpolate_curve(scaled.warps, np.append(nodes, near_peak), np.append(scores, peak_scores))

    def _counted_frames(self, alignment: AlignedFrames) -> list[TiledFrames]:
        return list(in_chunks([alignment.weighted(self.silence_weight)], self.scorer))

    def _silence_score(self, alignment: AlignedFrames) -> float:
        """Return the log-likelihood of the unwarped silence frames, times (1 - `silence_weight`).

        The warped log-likelihood counts silence only at `silence_weight`. Adding this term gives every frame its full
        weight, so that alignments with different silence frames can be compared.
        """
        chunks = in_chunks([alignment.select(~alignment.is_speech)], self.scorer)
        total = sum(frames.layout.log_likelihood(frames.features) for frames in chunks)
        return (1 - self.silence_weight) * total
