"""A network's warps: one for the whole group, from its results at a few warps, and each speaker's, by fast VTN.

Each result is noisy and each warp costs a pass of the recogniser. So the steps are wide, and a parabola finds the
peak between them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ...support.progress import Progress
from ...support.sampling import evenly_spaced
from ...vtln import fast
from ...warping.config import FeatureConfig
from ...warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid
from ...warping.matrices import WarpFamily
from ..check.comparison import Tally
from ..sample.pieces import Piece, by_speaker

GRID = (0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.4)
_LEAST_STEP = 0.04  # finer warps gain nothing that could be shown, and each one is a further model to load

# Of Vosk's score for a second. It is the spread between speakers whom a model covers, at warps of 0.9 and 1.1, less
# the noise between their pieces.
_SCORE_ERROR = 0.5

# The choice of benchmarks/verdict_rule.py. A child's score peaks nearer to 1 than this, but so does a woman's, who
# gains nothing: a strong warp tells them apart better.
USUAL_WARP = 0.85

_REFERENCE_SPEAKERS = 60
_LEAST_REFERENCE_FRAMES = 200


def split_for_search(sample: Sequence[Piece]) -> tuple[list[Piece], list[Piece]]:
    """Take the first half of each speaker's pieces to search on. Also give those of the recordings that it spares."""
    searched = [piece for own in by_speaker(sample).values() for piece in own[: math.ceil(len(own) / 2)]]
    touched = {piece.turn.key for piece in searched}
    return searched, [piece for piece in sample if piece.turn.key not in touched]


def score_error(warp: float) -> float:
    """Say how far the score can be trusted at a warp.

    Nearly every model has heard men, whose vocal tracts are the longest. So a warp above 1 takes twice the evidence.
    """
    return 2 * _SCORE_ERROR if warp > 1 else _SCORE_ERROR


def warp_quality(tally: Tally) -> np.ndarray:
    """Rate each warp, higher being better: by the summed score, or by the errors if they clearly prefer another."""
    scores = tally.scores.sum(axis=1)
    errors = tally.errors.sum(axis=1)
    change = tally.compare(int(scores.argmax()), int(errors.argmin())).errors
    return np.asarray(-errors if change and change.clearly_falls else scores, float)


def next_warp(tried: Sequence[float], quality: np.ndarray) -> float | None:
    """Choose the warp of the grid beyond the best so far, if that lies at an end of the ascending `tried`."""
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
    """Find the top of the parabola through the best warp and its neighbours, over the logarithm of the warp.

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
    """Choose the warp for the check: the best one, drawn towards the usual one as if one more speaker wanted that.

    One speaker's peak is noisy. Where it is hardly a warp at all, the usual one is tested, to see that it is no gain.

    >>> warp_to_test(0.75, 1), warp_to_test(0.75, 38), warp_to_test(0.99, 38)
    (0.8, 0.75, 0.85)
    """
    if round(abs(best_warp - 1), 2) < _LEAST_STEP:
        return USUAL_WARP
    usual = USUAL_WARP if best_warp < 1 else 1 / USUAL_WARP
    return round(math.pow(usual * best_warp**num_speakers, 1 / (num_speakers + 1)), 2)


def relative_warps(
    speakers: Sequence[str], features_of: Callable[[str], Iterable[np.ndarray]], config: FeatureConfig
) -> dict[str, float]:
    """Find each speaker's warp against the group, so with a geometric mean of 1.

    Those with too little speech have none.

    `features_of` gives some (frames, dim) utterances of a speaker.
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


def own_warp(group_warp: float, relative: float | None) -> float:
    """Compute a speaker's warp in a group whose own is `group_warp`."""
    if relative is None:
        return group_warp
    steps = round(group_warp * (relative - 1) / _LEAST_STEP)
    return round(min(max(group_warp + steps * _LEAST_STEP, DEFAULT_MIN_WARP), DEFAULT_MAX_WARP), 2)
