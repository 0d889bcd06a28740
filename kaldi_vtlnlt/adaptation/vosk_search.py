"""The decoding passes that adapt a neural model: searching for one warp for all speakers, and testing it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..importers.words import Vocabulary
from ..kaldi.model.reading import ModelDir
from ..support.errors import log
from ..support.progress import Progress, describe_duration
from ..support.sampling import evenly_spaced
from ..vtln import fast
from ..warping.config import FeatureConfig
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid
from ..warping.matrices import WarpFamily
from .evidence import STRONG, Comparison, Hypothesis, Tally, tally
from .sampling import Segment, by_speaker, total_seconds
from .verdict import is_settled, needs_confidence
from .vosk_recogniser import Recogniser

_SEARCH_SECONDS = 120.0  # with less speech, the grid search is usually skipped
# The least held-out speech that is worth a separate first test. If that test is inconclusive, each model is loaded
# twice, and loading a large model takes as long as decoding 25 s of speech.
_FIRST_CHECK_SECONDS = 120.0
_FULL_COST = 3  # time of full decoding relative to narrow-beam decoding

GRID = (0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.4)
_LEAST_STEP = 0.04  # finer steps give no measurable gain, and each warp is another model to load

# The systematic error of a change in Vosk's log-likelihood per second. It is the spread between speakers who match the
# model, at warps of 0.9 and 1.1, after removing the variation between their segments.
_SCORE_ERROR = 0.5

# The prior warp, chosen from 0.8, 0.85, 0.9 and 0.95 by cross-validation over speakers on two Vosk models. A child's
# log-likelihood peaks closer to 1 than this, but so does that of a woman, who gains nothing from warping. A strong warp
# separates the two cases better.
PRIOR_WARP = 0.85

_REFERENCE_SPEAKERS = 60
_LEAST_REFERENCE_FRAMES = 200


class Searched(NamedTuple):
    """The result of the warp search: the best warp, and the decoding results at each warp that was tried."""

    best_warp: float
    tried: list[float]  # in ascending order
    results: Tally  # one system for each warp in `tried`


class NetworkPasses:
    """Decodes a sample of the speech with Vosk, to search for the best warp and to test whether a warp helps."""

    def __init__(
        self,
        model: ModelDir,
        sample: Sequence[Segment],
        vocabulary: Vocabulary,
        sounds_like_speech: bool,
        scratch: Path,
        num_jobs: int,
    ) -> None:
        self._sample = sample
        self._tally = partial(tally, sounds_like_speech=sounds_like_speech, vocabulary=vocabulary)
        self._searched, self._held_out = split_for_search(sample)
        self._rough = Recogniser(model, scratch, num_jobs, is_rough=True)
        self._with_words = Recogniser(model, scratch, num_jobs, with_words=True)
        # The WER must be computed on the hypotheses that a client gets. Without transcripts, the faster best path is
        # enough, unless the verdict needs word confidences.
        has_transcripts = any(segment.utterance.transcript for segment in sample)
        self._recogniser = self._with_words if has_transcripts else Recogniser(model, scratch, num_jobs)

    def find_warp(self) -> Searched:
        tried, results = self._try_prior_warp() or self._hill_climb()
        best_warp = peak(tried, warp_quality(results))
        if best_warp in (GRID[0], GRID[-1]):
            log.warning(
                "the best warp, %g, is at the end of the range. Is the speech recorded at its true rate?", best_warp
            )
        return Searched(best_warp, tried, results)

    def check(self, warp: float, relative: Mapping[str, float]) -> tuple[Sequence[Segment], Comparison]:
        """Compare decoding with and without `warp`, and return the segments that were used and the comparison.

        The segments held out from the warp search are used first. The whole sample is used if they are too short or the
        result is inconclusive. `relative` maps each speaker to their warp relative to the speakers' average.
        """
        log.info("Checking whether a warp of %g helps.", warp)
        if total_seconds(self._held_out) >= _FIRST_CHECK_SECONDS:
            comparison = self._compare(self._held_out, warp, relative)
            if is_settled(comparison):
                return self._held_out, comparison
            log.info("Checking on the rest of the sample.")
        return self._sample, self._compare(self._sample, warp, relative)

    def check_speaker_warps(
        self, checked: Sequence[Segment], group_warp: float, speaker_warps: Mapping[str, float], score_error: float
    ) -> tuple[Comparison, Comparison]:
        """Decode with per-speaker warps, and return two comparisons: with the unwarped model, and with `group_warp`."""
        log.info("Checking the per-speaker warps.")
        segments = self._held_out if total_seconds(self._held_out) >= total_seconds(self._sample) / 4 else checked
        systems = [self._recogniser.decode(segments, [warp] * len(segments)) for warp in (1.0, group_warp)]
        systems.append(self._recogniser.decode(segments, [speaker_warps[segment.speaker] for segment in segments]))
        results = self._tally(segments, systems)
        return results.compare(0, 2, score_error), results.compare(1, 2)

    def _compare(self, segments: Sequence[Segment], warp: float, relative: Mapping[str, float]) -> Comparison:
        def compare_by(recogniser: Recogniser) -> Comparison:
            systems = [recogniser.decode(segments, [each] * len(segments)) for each in (1.0, warp)]
            results = self._tally(segments, systems)
            if results.rejected:
                # A speaker far from the group's warp is misrecognised at both warps. Decode at the per-speaker warp
                # too, before rejecting that speaker's transcripts.
                warps = [
                    speaker_warp(warp, relative.get(segment.speaker))
                    if segment.utterance.key in results.rejected
                    else warp
                    for segment in segments
                ]
                results = self._tally(segments, [*systems, recogniser.decode(segments, warps)])
            return results.compare(0, 1, score_error(warp))

        comparison = compare_by(self._recogniser)
        return compare_by(self._with_words) if needs_confidence(comparison) else comparison

    def _try_prior_warp(self) -> tuple[list[float], Tally] | None:
        """For a short sample, decode only at `PRIOR_WARP` and at 1, and return these two warps and their results.

        `PRIOR_WARP` is the warp assumed before any speech is seen. With little speech, a grid search would spend more
        time loading models than decoding, and its peak would be mostly noise. None is returned, to request the search,
        if the sample is long or the log-likelihood changes by more than 1.5 half-widths of its 95% interval.
        """
        sample = self._sample
        if total_seconds(sample) >= _SEARCH_SECONDS:
            return None
        unwarped = _first_pass(self._recogniser, sample, passes_left=1.5)
        log.info("Trying a warp of %g.", PRIOR_WARP)
        results = self._tally(sample, [self._recogniser.decode(sample, [PRIOR_WARP] * len(sample)), unwarped])
        rise = results.compare(1, 0, score_error(PRIOR_WARP))
        fall = results.compare(0, 1, score_error(1 / PRIOR_WARP))  # a fall suggests a warp above 1
        if rise.score_rises_by(STRONG) or fall.score_rises_by(STRONG):
            return None
        return [PRIOR_WARP, 1.0], results

    def _hill_climb(self) -> tuple[list[float], Tally]:
        """Decode at `GRID` warps outwards from 1 until the best is found, and return the warps tried and results."""
        log.info("Searching for the best warp.")
        segments = self._searched
        # For the time estimate: two or three more passes like the first, and as many full passes over the sample.
        passes_left = 2.5 * (1 + _FULL_COST * total_seconds(self._sample) / total_seconds(segments))
        hypotheses = {1.0: _first_pass(self._rough, segments, passes_left)}
        while True:
            tried = sorted(hypotheses)
            results = self._tally(segments, [hypotheses[warp] for warp in tried])
            further = next_warp(tried, warp_quality(results))
            if further is None:
                return tried, results
            log.info("Trying a warp of %g.", further)
            hypotheses[further] = self._rough.decode(segments, [further] * len(segments))


def _first_pass(recogniser: Recogniser, segments: Sequence[Segment], passes_left: float) -> dict[str, Hypothesis]:
    """Decode without a warp, log the estimated time for `passes_left` more such passes, and return the hypotheses."""
    log.info("Decoding without a warp.")
    start = time.monotonic()
    hypotheses = recogniser.decode(segments, [1.0] * len(segments))
    log.info("Time left: %s.", describe_duration(passes_left * (time.monotonic() - start)))
    return hypotheses


def split_for_search(sample: Sequence[Segment]) -> tuple[list[Segment], list[Segment]]:
    """Split the sample into segments for the warp search and held-out segments.

    The search gets the first half of each speaker's segments. A segment is held out only if no segment of its utterance
    is used in the search.
    """
    searched = [segment for own in by_speaker(sample).values() for segment in own[: math.ceil(len(own) / 2)]]
    touched = {segment.utterance.key for segment in searched}
    return searched, [segment for segment in sample if segment.utterance.key not in touched]


def score_error(warp: float) -> float:
    """Return the change in log-likelihood per second that `warp` can cause without any change in WER.

    A smaller rise is not counted as a gain. The value is doubled for a warp above 1, which is implausible: it means a
    longer vocal tract than the training speakers', and nearly every model was trained on men.
    """
    return 2 * _SCORE_ERROR if warp > 1 else _SCORE_ERROR


def warp_quality(tally: Tally) -> np.ndarray:
    """Return the objective of the warp search (higher is better) for each warp whose decoding results are in `tally`.

    The objective is normally the total log-likelihood. It is minus the number of word errors if the warp with the
    fewest errors has a significantly lower WER than the warp with the best log-likelihood.
    """
    scores = tally.scores.sum(axis=1)
    errors = tally.errors.sum(axis=1)
    change = tally.compare(int(scores.argmax()), int(errors.argmin())).errors
    return np.asarray(-errors if change and change.clearly_falls else scores, float)


def next_warp(tried: Sequence[float], quality: np.ndarray) -> float | None:
    """Return the next `GRID` warp to try, or None if the search is finished.

    `tried` is in ascending order, and `quality` rates each of its warps. The search continues outwards for as long as
    the best warp is the lowest or highest one tried.
    """
    if len(tried) > 1 and np.ptp(quality) == 0:
        return None
    best = int(quality.argmax())
    beyond = []
    if best == 0:
        beyond = [warp for warp in reversed(GRID) if warp < tried[0]]
    elif best == len(tried) - 1:
        beyond = [warp for warp in GRID if warp > tried[-1]]
    return beyond[0] if beyond else None


def peak(tried: Sequence[float], quality: np.ndarray) -> float:
    """Return the best warp, interpolated by a parabola in log warp through the best of `tried` and its neighbours.

    >>> peak([0.8, 0.9, 1.0], -np.log(np.array([0.8, 0.9, 1.0]) / 0.87) ** 2)
    0.87
    """
    if np.ptp(quality) == 0:
        return 1.0
    best = int(quality.argmax())
    if len(tried) < 3:
        return tried[best]
    middle = min(max(best, 1), len(tried) - 2)
    nearest = slice(middle - 1, middle + 2)
    log_warps = np.log(tried[nearest])
    curvature, slope, _ = np.polyfit(log_warps, quality[nearest], 2)
    if curvature >= 0:
        return tried[best]
    top = np.clip(-slope / (2 * curvature), log_warps[0], log_warps[-1])
    return round(float(np.exp(top)), 2)


def warp_to_test(best_warp: float, num_speakers: int) -> float:
    """Return the warp to compare with no warp: the search's `best_warp`, smoothed towards `PRIOR_WARP`.

    `PRIOR_WARP` is the warp assumed before any speech is seen (inverted if `best_warp` is above 1), and has the weight
    of one speaker. The smoothing is needed because a single speaker's best warp is noisy. If `best_warp` is very close
    to 1, `PRIOR_WARP` is tested instead, to confirm that warping gives no gain.

    >>> warp_to_test(0.75, 1), warp_to_test(0.75, 38), warp_to_test(0.99, 38)
    (0.8, 0.75, 0.85)
    """
    if round(abs(best_warp - 1), 2) < _LEAST_STEP:
        return PRIOR_WARP
    prior = PRIOR_WARP if best_warp < 1 else 1 / PRIOR_WARP
    return round(math.pow(prior * best_warp**num_speakers, 1 / (num_speakers + 1)), 2)


def relative_warps(
    speakers: Sequence[str], features_of: Callable[[str], Iterable[np.ndarray]], config: FeatureConfig
) -> dict[str, float]:
    """Estimate each speaker's warp relative to the speakers' average, with fast VTN. The geometric mean is 1.

    `features_of(speaker)` returns (frames, dim) features for some of a speaker's utterances. Speakers with too little
    speech are omitted from the result.
    """
    summariser = fast.ArraySummariser(WarpFamily(config, "warped-idct", "kaldi", config.dim))
    kept = {speaker: list(features_of(speaker)) for speaker in evenly_spaced(speakers, _REFERENCE_SPEAKERS)}
    reference = list(kept.values())
    gmm = fast.train_reference_gmm(summariser, reference, min_speakers=2, min_frames=_LEAST_REFERENCE_FRAMES)
    if gmm is None:
        return {}

    search = fast.FastVtn(summariser, gmm, warp_grid(DEFAULT_MIN_WARP, DEFAULT_MAX_WARP, _LEAST_STEP / 2))
    warps = {}
    with Progress(len(speakers), "speakers") as progress:
        for speaker in progress.track(speakers):
            warp = search.find_warp(kept[speaker] if speaker in kept else features_of(speaker))
            if warp is not None:
                warps[speaker] = warp
    centre = float(np.exp(np.log(list(warps.values())).mean()))
    return {speaker: warp / centre for speaker, warp in warps.items()}


def speaker_warp(group_warp: float, relative: float | None) -> float:
    """Return a speaker's warp: the warp shared by all speakers, `group_warp`, times the speaker's `relative` warp.

    The result is rounded to whole steps of `_LEAST_STEP` from `group_warp`, and clipped to the default warp range. It
    is `group_warp` if `relative` is None.
    """
    if relative is None:
        return group_warp
    steps = round(group_warp * (relative - 1) / _LEAST_STEP)
    return round(min(max(group_warp + steps * _LEAST_STEP, DEFAULT_MIN_WARP), DEFAULT_MAX_WARP), 2)
