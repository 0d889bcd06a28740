"""Fast VTN on a `CutSet`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from lhotse import CutSet
from lhotse.utils import supervision_to_frames

from ..estimation import fast
from ..support.errors import require, warn_about
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid
from ..warping.matrices import WarpFamily
from .cut_warps import speaker_of, with_warps
from .feature_config import check_width, family_of


class _Segment(NamedTuple):
    """A supervision, with the cut that holds its audio or features."""

    cut: Any
    supervision: Any


def _segments_by_speaker(cuts: CutSet) -> dict[str, list[_Segment]]:
    segments = defaultdict(list)
    for cut in cuts:
        for supervision in cut.supervisions:
            segments[speaker_of(supervision)].append(_Segment(cut, supervision))
    return dict(sorted(segments.items()))


def _own_frames(cut: Any, supervision: Any, extractor: Any) -> np.ndarray:
    """The features of a supervision, without those in which another speaker talks too."""
    if cut.has_features:
        features = cut.load_features()
        frame_shift = cut.frame_shift
    else:
        features = cut.compute_features(extractor)
        frame_shift = extractor.frame_shift
    is_own = np.zeros(len(features), bool)
    is_own[_frames_of(supervision, cut, frame_shift, len(features))] = True
    for other in cut.supervisions:
        if speaker_of(other) != speaker_of(supervision):
            is_own[_frames_of(other, cut, frame_shift, len(features))] = False
    return features[is_own]


def _frames_of(supervision: Any, cut: Any, frame_shift: float, num_frames: int) -> slice:
    """Which of the cut's `num_frames` frames a supervision covers. It may reach beyond the cut."""
    start, count = supervision_to_frames(supervision.trim(cut.duration), frame_shift, cut.sampling_rate, num_frames)
    return slice(start, start + count)


def _load_utterances(segments: list[_Segment], extractor: Any, family: WarpFamily) -> Iterator[np.ndarray]:
    """The (frames, dim) features of each segment, loaded only when they are asked for."""
    for cut, supervision in segments:
        features = _own_frames(cut, supervision, extractor)
        check_width(family, features.shape[-1], f"cut {cut.id}")
        yield features


def estimate_warps(
    cuts: CutSet,
    extractor: Any,
    *,
    train_cuts: CutSet | None = None,
    method: str = "warped-idct",
    warp_function: str = "kaldi",
    min_warp: float = DEFAULT_MIN_WARP,
    max_warp: float = DEFAULT_MAX_WARP,
    warp_step: float = 0.02,
) -> CutSet:
    """Find each speaker's warp by fast VTN, which needs no transcripts and no model.

    Cuts with no supervision stay as they are, and a speaker with no speech gets 1.

    Args:
        cuts: The cuts of the speakers whose warps are wanted.
        extractor: The Lhotse extractor of the features. Stored features must be its own; where there are none, it
            computes them.
        train_cuts: The cuts of the reference speakers. By default a warp of 1 is the typical speaker of `cuts`.
        method: How a warp becomes a matrix (see `kaldi-vtlnlt list methods`).
        warp_function: The shape of the frequency warp (see `kaldi-vtlnlt list warp-functions`).
        min_warp: The lowest warp of the grid; children lie below 1.
        max_warp: The highest warp of the grid.
        warp_step: The step of the grid.

    Returns:
        A copy of `cuts` whose supervisions hold their speakers' warps in `custom["vtln_warp"]`.
    """
    family = family_of(extractor, method, warp_function)
    grid = warp_grid(min_warp, max_warp, warp_step)
    summariser = fast.ArraySummariser(family)
    speakers = _segments_by_speaker(cuts)

    reference = speakers if train_cuts is None else _segments_by_speaker(train_cuts)
    reference_utterances = [_load_utterances(segments, extractor, family) for segments in reference.values()]
    training_speech = fast.collect_training_speech(summariser, reference_utterances)
    require(training_speech, "there are no supervisions with speech to train on.")
    gmm = fast.train_normalised_gmm(training_speech, fast.DEFAULT_GAUSSIANS)

    warps = {}
    silent_speakers = []
    for speaker, segments in speakers.items():
        utterances = _load_utterances(segments, extractor, family)
        speech = fast.collect_speech(summariser, utterances, fast.DEFAULT_MAX_FRAMES)
        if speech is None:
            warps[speaker] = 1.0
            silent_speakers.append(speaker)
        else:
            warps[speaker] = fast.best_warp(gmm, speech, grid)
    warn_about(silent_speakers, "speakers have no speech, and get a warp of 1")
    return with_warps(cuts, warps)
