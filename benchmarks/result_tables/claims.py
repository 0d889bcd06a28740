"""The papers' claims about WER, each as a paired comparison on two corpora; and Pitz and Ney's Jacobian figure."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.support.textfile import read_map
from kaldi_vtlnlt.warping.functions import make_warp
from kaldi_vtlnlt.warping.methods import pitz_ney

from . import reference, yoma
from .page import Difference, markdown_table, paired_difference, percent
from .recipe_tables import AN4, CHILDREN, NONE, Cell, Recipe, run_cells, score_cell
from .workspace import Workspace, once

# Two rows are equivalent if the whole 95% interval of their difference is within this many points of WER. At a WER
# of 10%, a wider margin would accept a relative change of more than a tenth.
EQUIVALENCE_MARGIN = 1.0


class Claim(NamedTuple):
    """The claim that `cell` has a lower WER than `other`, or with `is_tie` that its WER is no higher."""

    text: str
    cell: Cell
    other: Cell
    is_tie: bool = False


CLAIMS = {
    "panchapagesan": [
        Claim("LT-VTLN beats regular VTLN.", Cell("lt-vtln", "11"), Cell("regular-vtln", "11")),
        Claim(
            "LT-VTLN beats regular VTLN when both realign.",
            Cell("lt-vtln-realign", "11"),
            Cell("regular-vtln-realign", "11"),
        ),
        Claim("LT-VTLN beats MLLR at 5 words.", Cell("lt-vtln", "5"), Cell("mllr", "5")),
        Claim("MLLR matches LT-VTLN at 11 words.", Cell("mllr", "11"), Cell("lt-vtln", "11"), is_tie=True),
        Claim("LT-VTLN is better without the Jacobian.", Cell("lt-vtln", "11"), Cell("lt-vtln-jacobian", "11")),
        Claim("Warped means match peak alignment.", Cell("means", "11"), Cell("peak-alignment", "11"), is_tie=True),
    ],
    "yoma": [
        Claim("IFE beats regular VTLN.", Cell("ife+regular-vtln"), Cell("regular-vtln")),
        Claim("IFE beats LT-VTLN.", Cell("ife+regular-vtln"), Cell("lt-vtln")),
    ],
    "molau": [
        Claim("The filterbank can be left out.", Cell("integrated+none", "0"), NONE, is_tie=True),
        Claim(
            "Fast VTN matches two passes.",
            Cell("integrated+fast-regular"),
            Cell("integrated+two-pass-regular"),
            is_tie=True,
        ),
    ],
    "woelfel": [
        Claim("MVDR matches the FFT.", Cell("mvdr+none", "0"), NONE, is_tie=True),
        Claim("Warping helps MVDR.", Cell("warped-mvdr+regular-vtln"), Cell("mvdr+regular-vtln")),
        Claim("Scaling helps.", Cell("warped-scaled-mvdr+regular-vtln"), Cell("warped-mvdr+regular-vtln")),
        Claim(
            "Scaling helps in noise.",
            Cell("warped-scaled-mvdr+regular-vtln-noisy"),
            Cell("warped-mvdr+regular-vtln-noisy"),
        ),
        Claim("Warped, scaled MVDR beats the FFT.", Cell("warped-scaled-mvdr+regular-vtln"), Cell("regular-vtln")),
    ],
}


def verdict(tasks: Sequence[Sequence[Difference]], is_tie: bool) -> str:
    """Judge a claim from the paired differences of each task, with one difference for each run.

    A task shows a difference if its interval excludes 0 in every run. An interval that includes 0 is no evidence of
    equality, so equivalence needs every interval to lie within the margin.
    """
    is_better = any(all(difference.high < 0 for difference in runs) for runs in tasks)
    is_worse = any(all(difference.low > 0 for difference in runs) for runs in tasks)
    is_equivalent = all(max(-each.low, each.high) < EQUIVALENCE_MARGIN for runs in tasks for each in runs)
    if is_tie and is_equivalent:
        return "holds: equivalent"
    if is_better and is_worse:
        return "mixed"
    if is_worse:
        return "**contradicted**"
    if is_better:
        return "holds"
    return "**no gain**: equivalent" if is_equivalent else "undecided"


def measure(claims: Sequence[Claim], work: Workspace, recipe: Recipe) -> list[list[list[Difference]]]:
    """Run the recipe, and return the paired differences by claim, task and run."""
    cells = [cell for claim in claims for cell in (claim.cell, claim.other)]
    directories = [run_cells(work, cells, num_jobs, recipe) for num_jobs in recipe.nums_jobs]

    def runs(claim: Claim, task: str) -> list[Difference]:
        return [
            paired_difference(score_cell(directory, claim.cell, task), score_cell(directory, claim.other, task))
            for directory in directories
        ]

    return [[runs(claim, task) for task in recipe.tasks] for claim in claims]


def table(paper: str, work: Workspace) -> str:
    claims = CLAIMS[paper]
    rows = [[claim.text, f"`{claim.cell.row}` minus `{claim.other.row}`"] for claim in claims]
    for recipe in (CHILDREN, AN4):
        for row, claim, tasks in zip(rows, claims, measure(claims, work, recipe), strict=True):
            row += ["<br>".join(map(str, runs)) for runs in tasks]
            row.append(verdict(tasks, claim.is_tie))
    header = ["claim", "rows", "children's digits", "children's sentences", "on children", "AN4's women", "on AN4"]
    return markdown_table(header, rows)


def an4_utterance_warps_table(work: Workspace) -> str:
    """Repeat the tests of `yoma.table` on all utterances of AN4's test speakers, with the recipe's monophones."""
    os.chdir(run_cells(work, [NONE], recipe=AN4))
    data, ali_dir = "data/kaldi/test", "exp/utterances/ali"
    once(ali_dir, vtln.align, data, "data/lang", "exp/kaldi/mono", ali_dir, retry_beam=reference.RETRY_BEAM, nj=1)
    spk2gender = read_map(f"{data}/spk2gender")
    rows = []
    for number, (title, (search, options)) in enumerate(yoma.SEARCHES.items()):
        out_dir = f"exp/utterances/{number}"
        once(out_dir, search, data, "data/lang", ali_dir, out_dir, per_utterance=True, nj=1, **yoma.GRID, **options)
        utt2warp = reference.read_warps(Path(out_dir)).warps
        warps = {
            speaker: np.array([utt2warp[key] for key in keys.split()])
            for speaker, keys in read_map(f"{data}/spk2utt").items()
        }
        men, women = ([warps[speaker] for speaker in warps if spk2gender[speaker] == gender] for gender in "mf")
        deviation = np.mean([each.std() for each in warps.values()])
        rows.append([title, f"{deviation:.3f}", percent(yoma.gender_error(men, women))])
    return markdown_table(["search", "within-speaker standard deviation", "gender error"], rows)


def jacobian_table(_: Workspace) -> str:
    """Tabulate figure 6 of Pitz and Ney: -log|det A| for 16 coefficients."""
    config = vtln.MfccConfig(num_ceps=16)
    warps = (0.8, 0.9, 1, 1.1, 1.2)
    rows = []
    for title, form in (("plain cepstra", "cepstrum-to-cepstrum"), ("mel cepstra", "mfcc-to-mfcc")):
        cells = [title]
        for warp in warps:
            matrix = pitz_ney.FORMS[form](config, make_warp(config, warp, "piecewise"), config.num_ceps)
            _sign, log_determinant = np.linalg.slogdet(matrix)
            cells.append(f"{abs(log_determinant):.2f}")
        rows.append(cells)
    return markdown_table(["warp", *map(str, warps)], rows)
