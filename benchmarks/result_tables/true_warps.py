"""The accuracy of the warps and the coverage of their intervals, in experiments that need no labelled warps."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.kaldi.results import LITTLE_SPEECH, is_on_edge, is_wide
from kaldi_vtlnlt.support.textfile import read_map
from kaldi_vtlnlt.warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid

from . import reference, speakers
from .page import markdown_table, percent
from .workspace import Workspace, once

_CRITERIA: dict[str, dict[str, Any]] = {"default": {}, "paper": {"logdet_scale": 0}}
_TITLES = {"default": "default", "paper": "`--logdet-scale=0`"}
_SPEEDS = (90, 110)  # in percent
_HALF_FRAMES = (40, 200, 1000)


def _is_flagged(found: vtln.Warps, key: str) -> bool:
    """Say whether `estimate` warns about this warp, on the default grid."""
    grid = warp_grid(DEFAULT_MIN_WARP, DEFAULT_MAX_WARP, 0.01)
    return found.frames[key] < LITTLE_SPEECH or is_wide(*found.intervals[key]) or is_on_edge(found.warps[key], grid)


def _log_half_width(found: vtln.Warps, key: str) -> float:
    low, high = found.intervals[key]
    return math.log(high / low) / 2


def resampling_table(work: Workspace) -> str:
    reference.enter(work)
    data = speakers.resampled(work, (100, *_SPEEDS))
    rows = []
    for system, system_title in reference.SYSTEMS.items():
        ali_dir = f"exp/{system}_ali_resampled"
        reference.align(data, system, ali_dir)
        for criterion, options in _CRITERIA.items():
            found = reference.estimate(data, ali_dir, f"exp/{system}_resampled/{criterion}", **options)
            rows.append([system_title, _TITLES[criterion], *_resampling_cells(found)])
    header = ["system", "criterion", "pairs", "RMS error", "largest unflagged error", "flagged", "covered"]
    return markdown_table(header, rows)


def _resampling_cells(found: vtln.Warps) -> list[str]:
    """Measure the warps' errors: speech played faster by a factor has its warp divided by that factor."""
    errors = []
    unflagged_errors = []
    is_covered = []
    for speaker in sorted({key.rpartition("_")[0] for key in found.warps}):
        plain = f"{speaker}_100"
        for speed in _SPEEDS:
            changed = f"{speaker}_{speed}"
            error = abs(math.log(found.warps[changed] / found.warps[plain] * speed / 100))
            errors.append(error)
            is_covered.append(error <= math.hypot(_log_half_width(found, plain), _log_half_width(found, changed)))
            if not _is_flagged(found, plain) and not _is_flagged(found, changed):
                unflagged_errors.append(error)
    return [
        str(len(errors)),
        f"{math.sqrt(np.mean(np.square(errors))):.3f}",
        f"{max(unflagged_errors):.3f}",
        percent(1 - len(unflagged_errors) / len(errors)),
        percent(np.mean(is_covered)),
    ]


def halves_table(work: Workspace) -> str:
    reference.enter(work)
    adults = speakers.held_out_adults(work)
    rows = []
    for system, system_title in reference.SYSTEMS.items():
        cells = [system_title]
        for frames in _HALF_FRAMES:
            agreements = _halves_agree("data/children", f"exp/{system}_ali_all", frames)
            agreements += _halves_agree(adults, f"exp/{system}_ali_adults", frames)
            cells.append(percent(np.mean(agreements)))
        rows.append(cells)
    return markdown_table(["system", *(f"{frames:,} frames" for frames in _HALF_FRAMES)], rows)


def _halves_agree(data: str, ali_dir: str, frames: int) -> list[bool]:
    """Say for each speaker whether the intervals from the even and from the odd utterances are consistent."""
    intervals = []
    for half in (0, 1):
        keys = []
        for utterances in read_map(f"{data}/spk2utt").values():
            keys += utterances.split()[half::2]
        half_data = f"{data}_half{half}"
        once(half_data, reference.subset, data, keys, half_data)
        found = reference.estimate(half_data, ali_dir, f"{ali_dir}_halves/{frames}_{half}", max_frames=frames)
        intervals.append(np.array(list(found.intervals.values())))  # (speakers, 2)
    even, odd = intervals
    # If both are 90% intervals, their centres differ by less than this nine times in ten.
    bound = np.hypot(even[:, 1] - even[:, 0], odd[:, 1] - odd[:, 0]) / 2
    return list(np.abs(even.mean(axis=1) - odd.mean(axis=1)) <= bound)


def demo_table(work: Workspace) -> str:
    demo = work.run_recipe("demo", "demo", "--engine=embedded", "--rows=warp lt-vtln", "--amounts=5")
    truth = read_map(demo / "data/corpus/test/spk2true_warp")
    rows = []
    for criterion, recipe_row in (("default", "warp"), ("paper", "lt-vtln")):
        found = reference.read_warps(Path(demo, "exp/kaldi/adapt", recipe_row, "5"))
        errors = [abs(found.warps[child] - float(warp)) for child, warp in truth.items()]
        num_flagged = sum(_is_flagged(found, child) for child in truth)
        rows.append(
            [_TITLES[criterion], f"{np.mean(errors):.3f}", f"{max(errors):.3f}", f"{num_flagged} of {len(truth)}"]
        )
    return markdown_table(["criterion", "mean error", "largest error", "flagged"], rows)
