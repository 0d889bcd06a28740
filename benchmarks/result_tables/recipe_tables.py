"""Tables from recipes/speechocean762 and recipes/an4, which train their models and so need only the corpora."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.evaluation.scoring import Score

from .page import difference_cell, markdown_table
from .workspace import BenchmarkError, Workspace

TASKS = ("digits", "sentences")
_AMOUNTS = {"1": "1 word", "5": "5 words", "11": "11 words"}
_ROWS_BY_AMOUNT = ("regular-vtln", "lt-vtln", "mllr", "warp", "refine")


class Cell(NamedTuple):
    """A cell of the monophone recipes' comparison."""

    row: str
    amount: str = "11"  # words of adaptation speech; 0 for the rows that do not adapt


NONE = Cell("none", "0")


class Recipe(NamedTuple):
    name: str
    tasks: tuple[str, ...]  # on which the papers' claims are tested
    # One run for each number of jobs. Runs differ only in rounding, but training can magnify that to change a verdict.
    nums_jobs: tuple[int, ...]


CHILDREN = Recipe("speechocean762", TASKS, nums_jobs=(1, 2))
AN4 = Recipe("an4", ("women",), nums_jobs=(1,))  # the seven men are too few for a bootstrap


def run_recipe(work: Workspace, recipe: Recipe, name: str, *options: str, num_jobs: int = 1) -> Path:
    """Bring a work directory of the recipe up to date, and return it."""
    if recipe == AN4:
        corpus = work.corpus.parent / "an4"
        if not corpus.is_dir():
            raise BenchmarkError(f"this table needs AN4 in {corpus}. See docs/recipes.md.")
        name, options = f"an4_{name}", (*options, str(corpus))
    return work.run_recipe(recipe.name, name, *options, num_jobs=num_jobs)


def run_cells(work: Workspace, cells: Iterable[Cell], num_jobs: int = 1, recipe: Recipe = CHILDREN) -> Path:
    """Decode these cells with the embedded engine, and return the recipe's work directory."""
    rows_by_amount: dict[str, list[str]] = {}
    for cell in cells:
        amount = "11" if cell.amount == "0" else cell.amount
        rows_by_amount.setdefault(amount, []).append(cell.row)
    name = "papers" if num_jobs == 1 else f"papers_{num_jobs}"
    for amount, rows in rows_by_amount.items():
        options = [f"--rows={' '.join(rows)}", f"--amounts={amount}", f"--tasks={' '.join(recipe.tasks)}"]
        directory = run_recipe(work, recipe, name, "--engine=embedded", *options, num_jobs=num_jobs)
    return directory


def score_cell(directory: Path, cell: Cell, task: str) -> Score:
    frontend, _, scheme = cell.row.rpartition("+")
    decode = directory / "exp" / (frontend or "kaldi") / "decode" / scheme / cell.amount / task
    return vtln.score(directory / "data/kaldi" / task, decode / "hyp.txt")


def both_tasks(directory: Path, cell: Cell, tasks: Iterable[str] = TASKS) -> str:
    return " / ".join(f"{score_cell(directory, cell, task).wer:.1f}" for task in tasks)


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


def an4_monophone_table(work: Workspace) -> str:
    """Tabulate the default run of the AN4 recipe, as women / men."""
    directory = run_recipe(work, AN4, "papers", "--engine=embedded")
    amounts = {**_AMOUNTS, "all": "3 utterances"}
    tasks = ("women", "men")
    rows = [["`none`", both_tasks(directory, NONE, tasks)] + [""] * len(amounts)]
    for row in ("regular-vtln", "lt-vtln", "warp", "refine"):
        rows.append([f"`{row}`", ""] + [both_tasks(directory, Cell(row, amount), tasks) for amount in amounts])
    return markdown_table(["row", "no speech", *amounts.values()], rows)


def an4_sat_table(work: Workspace) -> str:
    """Copy the table that the recipe ends with."""
    directory = run_recipe(work, AN4, "sat", "--system=sat")
    last_section = (directory / "results/results.md").read_text().rpartition("\n## ")[2]
    lines = [line.strip("|").split("|") for line in last_section.splitlines() if line.startswith("|")]
    header, _rule, *rows = ([cell.strip() for cell in line] for line in lines)
    return markdown_table(header, rows)
