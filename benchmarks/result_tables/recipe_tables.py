"""Tables from recipes/speechocean762, which trains its own models and so needs nothing but the corpus."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.evaluation.scoring import Score

from .page import difference_cell, markdown_table
from .workspace import Workspace

TASKS = ("digits", "sentences")
_AMOUNTS = {"1": "1 word", "5": "5 words", "11": "11 words"}
_ROWS_BY_AMOUNT = ("regular-vtln", "lt-vtln", "mllr", "warp", "refine")


class Cell(NamedTuple):
    """Of the monophone recipe's comparison."""

    row: str
    amount: str = "11"  # words of adaptation speech; 0 for the rows that do not adapt


NONE = Cell("none", "0")


def run_cells(work: Workspace, cells: Iterable[Cell], num_jobs: int = 1) -> Path:
    """Have the embedded recipe decode these cells and no others. Returns its work directory."""
    rows_by_amount: dict[str, list[str]] = {}
    for cell in cells:
        amount = "11" if cell.amount == "0" else cell.amount
        rows_by_amount.setdefault(amount, []).append(cell.row)
    name = "papers" if num_jobs == 1 else f"papers_{num_jobs}"
    for amount, rows in rows_by_amount.items():
        options = ["--engine=embedded", f"--rows={' '.join(rows)}", f"--amounts={amount}"]
        directory = work.run_recipe("speechocean762", name, *options, num_jobs=num_jobs)
    return directory


def score_cell(directory: Path, cell: Cell, task: str) -> Score:
    frontend, _, scheme = cell.row.rpartition("+")
    decode = directory / "exp" / (frontend or "kaldi") / "decode" / scheme / cell.amount / task
    return vtln.score(directory / "data/kaldi" / task, decode / "hyp.txt")


def both_tasks(directory: Path, cell: Cell) -> str:
    return " / ".join(f"{score_cell(directory, cell, task).wer:.1f}" for task in TASKS)


def run_amounts(work: Workspace) -> Path:
    return run_cells(work, [Cell(row, amount) for row in _ROWS_BY_AMOUNT for amount in _AMOUNTS])


def amounts_table(work: Workspace) -> str:
    directory = run_amounts(work)
    rows = [["`none`", both_tasks(directory, NONE)] + [""] * len(_AMOUNTS)]
    for row in _ROWS_BY_AMOUNT:
        rows.append([f"`{row}`", ""] + [both_tasks(directory, Cell(row, amount)) for amount in _AMOUNTS])
    return markdown_table(["row", "no speech", *_AMOUNTS.values()], rows)


def perturbed_table(work: Workspace) -> str:
    perturbed = Cell("perturbed-training", "0")
    directory = run_cells(work, [perturbed])
    rows = []
    for task in TASKS:
        score = score_cell(directory, perturbed, task)
        rows.append([task, f"{score.wer:.1f}", difference_cell(score, score_cell(directory, NONE, task))])
    return markdown_table(["task", "`perturbed-training`", "against `none`"], rows)


def sat_table(work: Workspace) -> str:
    directory = work.run_recipe("speechocean762", "sat", "--system=sat")

    def score(row: str, task: str) -> Score:
        return vtln.score(directory / "data/kaldi" / task, directory / f"exp/tri_sat/decode_{row}_{task}/hyp.txt")

    ours = ("warp", "refine", "group-means")
    scores = {row: score(row, "sentences_all") for row in ("none", "kaldi-fmllr", "kaldi-basis-fmllr", *ours)}
    rows = []
    for row, sentences in scores.items():
        rows.append(
            [
                f"`{row}`",
                f"{score(row, 'digits').wer:.1f}",
                f"{sentences.wer:.1f}",
                difference_cell(sentences, scores["none"]),
                difference_cell(sentences, scores["kaldi-basis-fmllr"]) if row in ours else "",
            ]
        )
    return markdown_table(["row", "digits", "sentences", "against none", "against basis fMLLR"], rows)
