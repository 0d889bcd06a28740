"""Yoma et al.'s tests of per-utterance warps: their spread within a speaker, and how well they predict gender."""

from __future__ import annotations

from pathlib import Path

import numpy as np

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.support.textfile import read_map

from . import reference, speakers
from .page import markdown_table, percent
from .workspace import Workspace, once

GRID = {"min_warp": 0.70, "max_warp": 1.30, "warp_step": 0.02}
_THRESHOLDS = np.arange(0.71, 1.30, 0.02)  # between the warps of the grid
SEARCHES = {
    "regular VTLN": (vtln.search_warps, {}),
    "IFE": (vtln.search_warps, {"frontend": "ife"}),
    "warped IDCT, `--logdet-scale=0` (their VTLN-LT1)": (vtln.estimate, {"logdet_scale": 0}),
    "`umesh`, `--logdet-scale=0` (their VTLN-LT2)": (vtln.estimate, {"logdet_scale": 0, "method": "umesh"}),
    "the default search": (vtln.estimate, {}),
}


def table(work: Workspace) -> str:
    reference.enter(work)
    data = speakers.held_out_adults(work)
    spk2gender = read_map(f"{data}/spk2gender")
    rows = []
    for number, (title, (search, options)) in enumerate(SEARCHES.items()):
        out_dir = f"exp/tri_sat_utterances/{number}"
        arguments = (data, "data/lang", "exp/tri_sat_ali_adults", out_dir)
        once(out_dir, search, *arguments, per_utterance=True, nj=1, **GRID, **options)
        utt2warp = reference.read_warps(Path(out_dir)).warps
        by_gender: dict[str, list[np.ndarray]] = {"m": [], "f": []}  # each speaker's warps
        for speaker, keys in read_map(f"{data}/spk2utt").items():
            by_gender[spk2gender[speaker]].append(np.array([utt2warp[key] for key in keys.split()]))
        men, women = by_gender["m"], by_gender["f"]
        deviation = np.mean([warps.std() for warps in men + women])
        rows.append([title, f"{deviation:.3f}", percent(gender_error(men, women))])
    return markdown_table(["search", "within-speaker standard deviation", "gender error"], rows)


def gender_error(men: list[np.ndarray], women: list[np.ndarray]) -> float:
    """Classify each speaker's utterances by the threshold that is best for the other speakers; give the error rate."""
    errors_of_men = [(warps[:, None] < _THRESHOLDS).sum(axis=0) for warps in men]
    errors_of_women = [(warps[:, None] > _THRESHOLDS).sum(axis=0) for warps in women]
    errors = np.array(errors_of_men + errors_of_women)  # (speakers, thresholds)
    held_out_errors = 0
    for speaker_errors in errors:
        errors_of_others = errors.sum(axis=0) - speaker_errors
        held_out_errors += speaker_errors[errors_of_others.argmin()]
    return held_out_errors / sum(len(warps) for warps in men + women)
