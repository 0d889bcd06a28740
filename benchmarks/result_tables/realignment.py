"""Shows why Panchapagesan's search, which realigns at every warp, chooses warps that are too strong."""

from __future__ import annotations

from typing import Any

import numpy as np

from kaldi_vtlnlt.support.textfile import read_map

from . import reference
from .page import markdown_table
from .workspace import Workspace, once

_CHILDREN = 10
_GRID = {"min_warp": 0.70, "max_warp": 1.10, "warp_step": 0.02}
_SEARCHES: dict[str, dict[str, Any]] = {
    "`--realign --logdet-scale=0 --silence-weight=1`": {"realign": True, "logdet_scale": 0, "silence_weight": 1},
    "`--realign --logdet-scale=0`": {"realign": True, "logdet_scale": 0},
    "`--realign --silence-weight=1`": {"realign": True, "silence_weight": 1},
    "`--realign`": {"realign": True},
    "the default search": {},
}


def table(work: Workspace) -> str:
    reference.enter(work)
    adaptation = reference.listed("data/children", "children", "adapt")
    keys = []
    for utterances in list(read_map(f"{adaptation}/spk2utt").values())[:_CHILDREN]:
        keys += utterances.split()
    once("data/few_children", reference.subset, adaptation, keys, "data/few_children")

    rows = []
    for number, (title, options) in enumerate(_SEARCHES.items()):
        out_dir = f"exp/mono_realigned/{number}"
        found = reference.estimate("data/few_children", "exp/mono_ali_adapt", out_dir, **_GRID, **options)
        warps = np.array(list(found.warps.values()))
        on_edge = np.isclose(warps, _GRID["min_warp"]) | np.isclose(warps, _GRID["max_warp"])
        rows.append(
            [
                title,
                "yes" if options.get("silence_weight") else "no",
                "no" if "logdet_scale" in options else "yes",
                f"{warps.mean():.2f}",
                f"{on_edge.sum()} of {len(warps)}",
            ]
        )
    return markdown_table(["search", "silence warped", "variance normalised", "mean warp", "at the grid's edge"], rows)
