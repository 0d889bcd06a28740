"""Warps in a `CutSet`: estimating them, and exchanging them with `spk2warp`.

A supervision holds its warp in `custom["vtln_warp"]`. One with no speaker counts as a speaker of its own, under
its id.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
from lhotse import CutSet
from lhotse.utils import fastcopy, supervision_to_frames

from ..estimation import fast
from ..kaldi.tables.warps import read_warps
from ..support.atomic import PathLike
from ..support.errors import require, warn_about
from ..support.sampling import evenly_spaced
from ..support.textfile import fields, write_map
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, check_warp, warp_grid
from ..warping.transforms import apply_transform
from .feature_config import check_width, family_of

FIELD = "vtln_warp"


def speaker_of(supervision: Any) -> str:
    return supervision.speaker or supervision.id


def with_warps(cuts: CutSet, warps: Mapping[str, float] | PathLike) -> CutSet:
    """A copy whose supervisions hold their speakers' warps, from a mapping or a `spk2warp` file."""
    table = warps if isinstance(warps, Mapping) else read_warps(warps)

    def marked(supervision: Any) -> Any:
        speaker = speaker_of(supervision)
        require(speaker in table, f"supervision {supervision.id}: there is no warp for speaker {speaker}.")
        warp = check_warp(float(table[speaker]), f"the warp of {speaker}")
        return fastcopy(supervision, custom={**(supervision.custom or {}), FIELD: warp})

    return CutSet.from_cuts([cut.map_supervisions(marked) for cut in cuts])


def warps_of(cuts: CutSet) -> dict[str, float]:
    """Each speaker's warp, from the supervisions that have one."""
    warps: dict[str, float] = {}
    for supervision in (supervision for cut in cuts for supervision in cut.supervisions):
        if (warp := (supervision.custom or {}).get(FIELD)) is not None:
            speaker = speaker_of(supervision)
            require(
                warps.setdefault(speaker, warp) == warp,
                f"speaker {speaker} has two warps, {warps[speaker]} and {warp}.",
            )
    return warps


def write_spk2warp(cuts: CutSet, path: PathLike) -> None:
    warps = warps_of(cuts)
    for speaker in warps:
        require(
            fields(speaker) == [speaker], f"{path}: Kaldi cannot take the speaker id '{speaker}': it has white space."
        )
    write_map(path, warps)


def _by_speaker(cuts: CutSet) -> dict[str, list[tuple[Any, Any]]]:
    groups = defaultdict(list)
    for cut in cuts:
        for supervision in cut.supervisions:
            groups[speaker_of(supervision)].append((cut, supervision))
    return dict(sorted(groups.items()))


def _own_frames(cut: Any, supervision: Any, extractor: Any) -> np.ndarray:
    """The features of a supervision, without those in which another speaker talks too."""
    features = cut.load_features() if cut.has_features else cut.compute_features(extractor)
    shift = cut.frame_shift if cut.has_features else extractor.frame_shift
    chosen = np.zeros(len(features), bool)
    for each in [supervision, *(other for other in cut.supervisions if speaker_of(other) != speaker_of(supervision))]:
        start, count = supervision_to_frames(each.trim(cut.duration), shift, cut.sampling_rate, len(features))
        chosen[start : start + count] = each is supervision
    return features[chosen]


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
    """Fast VTN: a copy of `cuts` with warps, relative to the speakers of `train_cuts` or else of `cuts` itself.

    Stored features must be those of `extractor`; where there are none, it computes them. Cuts with no supervision
    stay as they are, and a speaker with no speech gets 1.
    """
    family, warps = family_of(extractor, method, warp_function), warp_grid(min_warp, max_warp, warp_step)
    summary = fast.summary_matrix(family.config, family.dim)
    matrix = cache(lambda warp: (summary @ family.static(warp)).astype(np.float32))

    def speech(segments: list[tuple[Any, Any]], max_frames: int) -> fast.Versions | None:
        def loud() -> Iterator[np.ndarray]:
            count = 0
            for cut, supervision in segments:
                features = _own_frames(cut, supervision, extractor)
                check_width(family, features.shape[-1], f"cut {cut.id}")
                yield (frames := features[fast.find_speech(features @ summary[0])])
                if (count := count + len(frames)) >= max_frames:
                    return

        frames = np.concatenate(list(loud()))[:max_frames]
        return (lambda warp: apply_transform(matrix(warp), frames)) if len(frames) >= fast.MIN_FRAMES else None

    speakers = _by_speaker(cuts)
    reference = evenly_spaced(
        list((speakers if train_cuts is None else _by_speaker(train_cuts)).values()), fast.TRAINING_SPEAKERS
    )
    heard = [each for segments in reference if (each := speech(segments, fast.TRAINING_FRAMES // len(reference)))]
    require(heard, "there are no supervisions with speech to train on.")
    gmm, found = fast.train_normalised_gmm(heard, fast.DEFAULT_GAUSSIANS), {}
    for speaker, segments in speakers.items():
        if versions := speech(segments, fast.DEFAULT_MAX_FRAMES):
            found[speaker] = float(warps[fast.score_versions(gmm, map(versions, warps)).argmax()])
    warn_about(
        [speaker for speaker in speakers if speaker not in found], "speakers have no speech, and get a warp of 1"
    )
    return with_warps(cuts, dict.fromkeys(speakers, 1.0) | found)
