"""How the speakers of a group differ from each other, by fast VTN."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..estimation import fast
from ..support.progress import Progress
from ..support.sampling import evenly_spaced
from ..warping.config import FeatureConfig
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid
from ..warping.matrices import WarpFamily

_STEP = 0.02  # finer warps gain nothing, and each one is a further model to load
_REFERENCE_SPEAKERS = 60
_LEAST_REFERENCE_FRAMES = 200


def relative_warps(
    speakers: Sequence[str], features_of: Callable[[str], Iterable[np.ndarray]], config: FeatureConfig
) -> dict[str, float]:
    """Each speaker's warp against the group, so with a geometric mean of 1. Those with too little speech have none.

    `features_of` gives some (frames, dim) utterances of a speaker.
    """
    summariser = fast.ArraySummariser(WarpFamily(config, "warped-idct", "kaldi", config.dim))
    kept = {speaker: list(features_of(speaker)) for speaker in evenly_spaced(speakers, _REFERENCE_SPEAKERS)}
    reference = fast.collect_training_speech(summariser, list(kept.values()))
    if len(reference) < 2 or sum(speech.num_frames for speech in reference) < _LEAST_REFERENCE_FRAMES:
        return {}
    gmm = fast.train_normalised_gmm(reference, fast.DEFAULT_GAUSSIANS)

    grid = warp_grid(DEFAULT_MIN_WARP, DEFAULT_MAX_WARP, _STEP)
    warps = {}
    with Progress(len(speakers), "speakers") as progress:
        for speaker in progress.track(speakers):
            utterances = kept[speaker] if speaker in kept else features_of(speaker)
            speech = fast.collect_speech(summariser, utterances, fast.DEFAULT_MAX_FRAMES)
            if speech is not None:
                warps[speaker] = fast.best_warp(gmm, speech, grid)
    centre = float(np.exp(np.log(list(warps.values())).mean()))
    return {speaker: warp / centre for speaker, warp in warps.items()}


def own_warp(level: float, relative: float | None) -> float:
    """A speaker's warp in a group whose own is `level`."""
    if relative is None:
        return level
    warp = min(max(level * relative, DEFAULT_MIN_WARP), DEFAULT_MAX_WARP)
    return round(round(warp / _STEP) * _STEP, 2)
