"""The criterion that compares warps fairly.

A warp's matrix smooths the spectrum, and so shrinks the features. Gaussians reward that whoever speaks, which drives
the plain likelihood away from a warp of 1. The Jacobian overcorrects, because the matrix is nearly singular in
directions that the model hardly looks at. So every candidate's rows are scaled until the speaker's warped frames
have the variances that the model expects of their states. No warp can then win by the size of its features.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..gmm.alignment import AlignedFrames, Retimer, in_chunks
from ..gmm.likelihood import Scorer, TiledFrames
from ..gmm.model import Gmms
from .candidates import Candidates, row_scales
from .posterior import TEMPERING, WarpPrior, interpolate_curve, nearest_to_mean, nodes_around, nodes_of, peaks_of
from .search import Estimate, exact_scores

# One word says little about a covariance, so a second of speech drawn from the model is added to the speaker's.
_SMOOTHING_FRAMES = 100.0

SAMPLE_FRAMES = 1500  # of speech: by then a warp's interval is two steps of the grid either way

_SCAN_STEP = 0.10  # of the log warp
_SCAN_FRAMES = 500  # it ends after so many, unless two peaks compete
_CURVE_STEP = 0.09
_PEAK_STEP = 0.025
_CURVE_FRAMES = 1600  # of more, only every second or third is scored: neighbours say much the same
_HOPELESS = 5.0  # a peak of the scan whose log posterior is this far below the best is not followed


@dataclass(frozen=True, eq=False)
class SpeechMoments:
    """Weighted sums over a speaker's frames. Those of several pieces add up."""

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
    """Scales transforms to the variances of one model."""

    def __init__(self, gmms: Gmms) -> None:
        self._pdf_moments = np.array([gmms.pdf_means, gmms.pdf_squares])  # (2, pdfs, dim)
        self._model_covariance = gmms.covariance

    def moments(self, piece: AlignedFrames) -> SpeechMoments:
        extended = np.column_stack([piece.features, np.ones(len(piece.pdfs))])
        pdf_counts = np.bincount(piece.pdfs, piece.weights, minlength=self._pdf_moments.shape[1])
        return SpeechMoments(observed=(extended.T * piece.weights) @ extended, expected=pdf_counts @ self._pdf_moments)

    def standardise(self, transforms: np.ndarray, moments: SpeechMoments) -> np.ndarray:
        """Scale each row of (warps, dim, dim + 1) transforms about the mean that it gives the speaker."""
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
    estimate: Estimate  # its transform is the candidate's own, unscaled
    scaled_transform: np.ndarray  # the same as it was scored
    timing: AlignedFrames  # the sample, timed as suits that


@dataclass(frozen=True, eq=False)
class WarpFinder:
    scorer: Scorer
    standardiser: Standardiser
    retimer: Retimer | None  # None keeps the given timing
    silence_weight: float
    prior: WarpPrior

    @classmethod
    def for_model(cls, scorer: Scorer, silence_pdfs: np.ndarray, silence_weight: float, retime: bool) -> WarpFinder:
        return cls(
            scorer=scorer,
            standardiser=Standardiser(scorer.gmms),
            retimer=Retimer(scorer.gmms, silence_pdfs) if retime else None,
            silence_weight=silence_weight,
            prior=WarpPrior(),
        )

    def find(self, sample: Sequence[AlignedFrames], candidates: Candidates) -> FoundWarp:
        """Find the warp of a speaker's first pieces. There must be one, and each must have a frame with weight."""
        moments = self.standardiser.moments(AlignedFrames.join(sample).weighted(self.silence_weight))
        scaled = candidates.with_transforms(self.standardiser.standardise(candidates.transforms, moments))
        timings = self._timings(sample, scaled)
        curves = self._curves(timings, scaled)
        scores = curves.max(axis=0)
        best = nearest_to_mean(candidates.warps, scores, self.prior)
        estimate = Estimate(
            warp=float(candidates.warps[best]),
            transform=candidates.transforms[best],
            scores=scores,
            frames=moments.count,
            log_prior=self.prior.log_density(candidates.warps),
        )
        return FoundWarp(estimate, scaled.transforms[best], timings[curves[:, best].argmax()])

    def retiming_helped(self, sample: Sequence[AlignedFrames], found: FoundWarp) -> bool:
        """Say whether the full mixtures prefer the new timing to the given one. They do where the warp is strong."""
        given = AlignedFrames.join(sample)
        moved = np.flatnonzero((given.pdfs != found.timing.pdfs) & (given.is_speech | found.timing.is_speech))
        totals = []
        for timing in (given.select(moved), found.timing.select(moved)):
            [speech_score], _ = exact_scores(self._counted_frames(timing), found.scaled_transform[None])
            totals.append(speech_score + self._silence_score(timing))
        return bool(totals[1] > totals[0])

    def _timings(self, sample: Sequence[AlignedFrames], scaled: Candidates) -> list[AlignedFrames]:
        """Give the sample as one piece, once for each timing that is worth a closer look."""
        if self.retimer is None:
            return [AlignedFrames.join(sample)]
        timings = []
        for peak in self._scan(self.retimer, sample, scaled):
            retimed = [self.retimer.retime(piece, scaled.transforms[peak]) for piece in sample]
            timings.append(AlignedFrames.join(retimed))
        return timings

    def _scan(self, retimer: Retimer, sample: Sequence[AlignedFrames], scaled: Candidates) -> np.ndarray:
        """Find the candidates at the peaks of a rough curve, on which every warp has its own timing."""
        nodes = nodes_of(scaled.warps, _SCAN_STEP)
        node_scores = np.zeros(len(nodes))
        num_frames = 0
        for piece in sample:
            node_scores += retimer.path_scores(piece, scaled.transforms[nodes])
            num_frames += len(piece.pdfs)
            scores = interpolate_curve(scaled.warps, nodes, node_scores)
            log_posterior = TEMPERING * scores + self.prior.log_density(scaled.warps)
            peaks = peaks_of(log_posterior)
            peaks = peaks[log_posterior[peaks] > log_posterior.max() - _HOPELESS]
            if num_frames >= _SCAN_FRAMES and len(peaks) == 1:
                break
        return peaks

    def _curves(self, timings: Sequence[AlignedFrames], scaled: Candidates) -> np.ndarray:
        """Compute the (timings, warps) log-likelihoods."""
        stride = math.ceil(timings[0].weights.sum() / _CURVE_FRAMES)
        timings = [timing.select(slice(None, None, stride)) for timing in timings]
        curves = np.array([self._curve(timing, scaled) for timing in timings])
        if len(timings) > 1:
            # Timings differ in which frames are speech, so they compare only with their silence counted too.
            silence_scores = np.array([self._silence_score(timing) for timing in timings])
            curves += (silence_scores - silence_scores.mean())[:, None]
        return stride * curves

    def _curve(self, timing: AlignedFrames, scaled: Candidates) -> np.ndarray:
        """Score a few nodes and the surroundings of their peak exactly, and interpolate the other warps."""
        chunks = self._counted_frames(timing)
        nodes = nodes_of(scaled.warps, _CURVE_STEP)
        scores, _ = exact_scores(chunks, scaled.transforms[nodes])
        rough = interpolate_curve(scaled.warps, nodes, scores)
        near_peak = nodes_around(scaled.warps, int(rough.argmax()), _PEAK_STEP, known=nodes)
        peak_scores, _ = exact_scores(chunks, scaled.transforms[near_peak])
        return interpolate_curve(scaled.warps, np.append(nodes, near_peak), np.append(scores, peak_scores))

    def _counted_frames(self, timing: AlignedFrames) -> list[TiledFrames]:
        return list(in_chunks([timing.weighted(self.silence_weight)], self.scorer))

    def _silence_score(self, timing: AlignedFrames) -> float:
        """Compute the log-likelihood of what `_counted_frames` leaves out, unwarped."""
        chunks = in_chunks([timing.select(~timing.is_speech)], self.scorer)
        total = sum(frames.layout.log_likelihood(frames.features) for frames in chunks)
        return (1 - self.silence_weight) * total
