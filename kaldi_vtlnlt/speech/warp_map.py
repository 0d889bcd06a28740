"""Which warp an utterance is extracted with: Kaldi's `--vtln-warp` and `--vtln-map`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ..kaldi.tables.warps import read_warps
from ..support.atomic import PathLike
from ..support.errors import require
from ..warping.functions import check_warp


@dataclass(frozen=True)
class WarpMap:
    default: float
    name: str
    warps: Mapping[str, float] | None

    @classmethod
    def read(cls, vtln_warp: float, vtln_map: PathLike | None) -> WarpMap:
        require(vtln_warp == 1 or not vtln_map, "pass --vtln-warp or --vtln-map, not both.")
        return cls(check_warp(vtln_warp, "--vtln-warp"), str(vtln_map), read_warps(vtln_map) if vtln_map else None)

    def warp(self, utterance: str, speaker: str | None) -> float:
        if self.warps is None:
            return self.default
        key = utterance if utterance in self.warps or speaker is None else speaker
        hint = " If its keys are speakers, pass --utt2spk." if speaker is None else ""
        require(key in self.warps, f"{self.name}: there is no warp for {key}.{hint}")
        return self.warps[key]
