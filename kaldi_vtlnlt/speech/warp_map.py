"""Which warp an utterance is extracted with: Kaldi's `--vtln-warp` and `--vtln-map`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ..kaldi.tables.warps import read_warps
from ..support.atomic import PathLike
from ..support.errors import VtlnError, require
from ..warping.functions import check_warp


@dataclass(frozen=True)
class WarpMap:
    """One warp for all utterances, or a table of warps."""

    default: float  # holds only where there is no table
    name: str  # of the table, for messages
    warps: Mapping[str, float] | None

    @classmethod
    def read(cls, vtln_warp: float, vtln_map: PathLike | None) -> WarpMap:
        require(vtln_warp == 1 or not vtln_map, "pass --vtln-warp or --vtln-map, not both.")
        default = check_warp(vtln_warp, "--vtln-warp")
        warps = read_warps(vtln_map) if vtln_map else None
        return cls(default, str(vtln_map), warps)

    def warp(self, utterance: str, speaker: str | None) -> float:
        """The utterance's own warp if the table has one, and else its speaker's."""
        if self.warps is None:
            return self.default
        if utterance in self.warps:
            return self.warps[utterance]
        if speaker is None:
            raise VtlnError(f"{self.name}: there is no warp for {utterance}. If its keys are speakers, pass --utt2spk.")
        require(speaker in self.warps, f"{self.name}: there is no warp for {speaker}.")
        return self.warps[speaker]
