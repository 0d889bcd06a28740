"""Warps in a `CutSet`: setting them, and exchanging them with `spk2warp`.

A supervision holds its warp in `custom["vtln_warp"]`. One with no speaker counts as a speaker of its own, under
its id.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from lhotse import CutSet
from lhotse.utils import fastcopy

from ..kaldi.tables.warps import read_warps
from ..support.atomic import PathLike
from ..support.errors import require
from ..support.textfile import fields, write_map
from ..warping.functions import check_warp

FIELD = "vtln_warp"


def speaker_of(supervision: Any) -> str:
    return supervision.speaker or supervision.id


def warp_of(supervision: Any) -> float | None:
    return (supervision.custom or {}).get(FIELD)


def with_warps(cuts: CutSet, warps: Mapping[str, float] | PathLike) -> CutSet:
    """Give each supervision its speaker's warp.

    Args:
        cuts: The cuts, which are not changed.
        warps: The warp of every speaker in `cuts`: a mapping, or a `spk2warp` file.

    Returns:
        A copy of `cuts` whose supervisions hold the warps in `custom["vtln_warp"]`.
    """
    spk2warp = warps if isinstance(warps, Mapping) else read_warps(warps)

    def add_warp(supervision: Any) -> Any:
        speaker = speaker_of(supervision)
        require(speaker in spk2warp, f"supervision {supervision.id}: there is no warp for speaker {speaker}.")
        custom = dict(supervision.custom or {})
        custom[FIELD] = check_warp(float(spk2warp[speaker]), f"the warp of {speaker}")
        return fastcopy(supervision, custom=custom)

    return CutSet.from_cuts([cut.map_supervisions(add_warp) for cut in cuts])


def warps_of(cuts: CutSet) -> dict[str, float]:
    """Collect the speakers' warps from the supervisions that have one.

    Args:
        cuts: Cuts from `estimate_warps` or `with_warps`. A speaker's supervisions must agree on the warp.

    Returns:
        The warp of each speaker.
    """
    warps: dict[str, float] = {}
    for cut in cuts:
        for supervision in cut.supervisions:
            warp = warp_of(supervision)
            if warp is None:
                continue
            speaker = speaker_of(supervision)
            if speaker not in warps:
                warps[speaker] = warp
            require(warps[speaker] == warp, f"speaker {speaker} has two warps, {warps[speaker]} and {warp}.")
    return warps


def write_spk2warp(cuts: CutSet, path: PathLike) -> None:
    """Write the speakers' warps as Kaldi's `spk2warp`.

    Args:
        cuts: Cuts from `estimate_warps` or `with_warps`. No speaker id may have white space.
        path: The file to write.
    """
    warps = warps_of(cuts)
    for speaker in warps:
        require(
            fields(speaker) == [speaker], f"{path}: Kaldi cannot take the speaker id '{speaker}': it has white space."
        )
    write_map(path, warps)
