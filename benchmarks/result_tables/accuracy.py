"""Word error rates on the reference systems: ours beside Kaldi's own methods."""

from __future__ import annotations

from collections.abc import Sequence

from . import reference, speakers
from .experiment import Experiment
from .page import before_and_after, difference_cell, markdown_table
from .reference import BIGRAM, DIGITS, SENTENCES, Task
from .workspace import Workspace

# Each row's title, and the transcribed speech of a speaker that it gets.
ROWS = {
    "none": ("none", ""),
    "fmllr": ("Kaldi's fMLLR, one pass", "5 sentences"),
    "basis-fmllr": ("Kaldi's basis fMLLR, one pass", "5 sentences"),
    "fmllr-map": ("Kaldi's fMLLR, and its MAP", "5 sentences"),
    "basis-fmllr-map": ("Kaldi's basis fMLLR, and its MAP", "5 sentences"),
    "adapt-transforms": ("`adapt --group-means=false`", "5 sentences"),
    "lvtln": ("Kaldi's LVTLN, three passes", "5 sentences"),
    "adapt": ("**`adapt`**", "5 sentences"),
    "decode-fmllr": ("Kaldi's `steps/decode_fmllr.sh`", "none"),
    "adapt-untranscribed": ("**`adapt`**", "none"),
    "warp": ("`estimate`", "5 sentences"),
    "warp-word": ("`estimate`", "1 word"),
    "refine": ("`estimate --refine=auto`", "5 sentences"),
    "refine-word": ("`estimate --refine=auto`", "1 word"),
}
_MAIN_ROWS = ("none", "fmllr", "basis-fmllr", "basis-fmllr-map", "adapt", "decode-fmllr", "adapt-untranscribed")
_SAT_ROWS = (*_MAIN_ROWS, "fmllr-map", "adapt-transforms", "warp", "warp-word", "refine", "refine-word")
_BIGRAM_ROWS = ("none", "basis-fmllr", "adapt")
_MONOPHONE_ROWS = ("none", "lvtln", "warp", "adapt")
_ADULT_ROWS = ("none", "adapt", "adapt-transforms", "warp", "refine", "refine-word")
_GROUPS = ("teenagers", "children")


def _table(work: Workspace, system: str, groups: Sequence[str], task: Task, rows: Sequence[str]) -> list[list[str]]:
    """Make the header and the rows, with each group's error rate and its change."""
    reference.enter(work)
    table = [["adaptation", "transcripts"], *(list(ROWS[row]) for row in rows)]
    for group in groups:
        experiment = Experiment(work, system, group)
        unadapted = experiment.score("none", task)
        table[0] += [group, "change"]
        for row, cells in zip(rows, table[1:], strict=True):
            score = unadapted if row == "none" else experiment.score(row, task)
            cells += [f"{score.wer:.1f}", difference_cell(score, unadapted)]
    return table


def _detailed_table(work: Workspace, system: str, rows: Sequence[str]) -> str:
    header, *table = _table(work, system, _GROUPS, SENTENCES[system], rows)
    children = Experiment(work, system, "children")
    for row, cells in zip(rows, table, strict=True):
        has_digits = row not in ("decode-fmllr", "adapt-untranscribed")  # those adapt on the sentences
        cells.append(f"1/{children.best_weight(row, halves=(0, 1))}")
        cells.append(f"{children.decode(row, DIGITS).wer:.1f}" if has_digits else "")
    return markdown_table([*header, "scale", "children's digits"], table)


def sat_table(work: Workspace) -> str:
    return _detailed_table(work, "tri_sat", _SAT_ROWS)


def monophone_table(work: Workspace) -> str:
    return _detailed_table(work, "mono", _MONOPHONE_ROWS)


def bigram_table(work: Workspace) -> str:
    header, *table = _table(work, "tri_sat", ["teenagers"], BIGRAM, _BIGRAM_ROWS)
    return markdown_table(header, table)


def adults_table(work: Workspace) -> str:
    reference.enter(work)
    speakers.held_out_adults(work)
    header, *table = _table(work, "tri_sat", ["adults"], SENTENCES["tri_sat"], _ADULT_ROWS)
    return markdown_table(header, table)


def headline_table(work: Workspace) -> str:
    """Give the README the main rows of the SAT system."""
    _, *table = _table(work, "tri_sat", _GROUPS, SENTENCES["tri_sat"], _MAIN_ROWS)
    teenagers = Experiment(work, "tri_sat", "teenagers")
    for row, cells in zip(_MAIN_ROWS, table, strict=True):
        cells[4:] = [f"{teenagers.score(row, BIGRAM).wer:.1f}" if row in _BIGRAM_ROWS else "", cells[4]]
    header = ["adaptation", "transcripts", "teenagers (untuned)", "change (95% interval)", "with a bigram", "children"]
    return markdown_table(header, table)


def helps_rows(work: Workspace) -> list[list[str]]:
    """Give the README what `adapt` does to each GMM system, from five transcribed sentences."""
    reference.enter(work)
    speakers.held_out_adults(work)
    rows = []
    for title, system, group in [
        ("monophones of men", "mono", "teenagers"),
        ("SAT triphones of men and women", "tri_sat", "teenagers"),
        ("SAT triphones of men and women", "tri_sat", "adults"),
    ]:
        experiment = Experiment(work, system, group)
        before, after = (experiment.score(row, SENTENCES[system]) for row in ("none", "adapt"))
        rows.append([title, group, *before_and_after(before, after)])
    return rows
