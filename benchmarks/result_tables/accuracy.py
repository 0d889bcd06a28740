"""The WERs of our methods and of Kaldi's on the reference systems."""

from __future__ import annotations

from collections.abc import Sequence

from . import reference, speakers
from .experiment import Experiment
from .page import difference_cell, markdown_table
from .reference import BIGRAM, DIGITS, SENTENCES, Task
from .workspace import Workspace

# Each row's title, and how much transcribed speech it uses per speaker.
ROWS = {
    "none": ("none", ""),
    "fmllr": ("Kaldi's fMLLR, one pass", "5 sentences"),
    "basis-fmllr": ("Kaldi's basis fMLLR, one pass", "5 sentences"),
    "fmllr-map": ("Kaldi's fMLLR, then MAP", "5 sentences"),
    "basis-fmllr-map": ("Kaldi's basis fMLLR, then MAP", "5 sentences"),
    "adapt-transforms": ("`adapt --group-means=false`", "5 sentences"),
    "lvtln": ("Kaldi's LVTLN, three passes", "5 sentences"),
    "lvtln-one-pass": ("Kaldi's LVTLN, one pass", "5 sentences"),
    "adapt": ("**`adapt`**", "5 sentences"),
    "decode-fmllr": ("Kaldi's `steps/decode_fmllr.sh`", "none"),
    "adapt-untranscribed": ("**`adapt`**", "none"),
    "warp": ("`estimate`", "5 sentences"),
    "warp-word": ("`estimate`", "1 word"),
    "refine": ("`estimate --refine=auto`", "5 sentences"),
    "refine-word": ("`estimate --refine=auto`", "1 word"),
}
_SAT_ROWS = (
    *("none", "warp", "warp-word", "lvtln-one-pass"),
    *("refine", "refine-word", "adapt-transforms", "fmllr", "basis-fmllr"),
    *("adapt", "fmllr-map", "basis-fmllr-map"),
    *("adapt-untranscribed", "decode-fmllr"),
)
_BIGRAM_ROWS = ("none", "basis-fmllr", "adapt")
_MONOPHONE_ROWS = ("none", "lvtln", "warp", "adapt")
_ADULT_ROWS = ("none", "adapt", "adapt-transforms", "warp", "refine", "refine-word")
_GROUPS = ("teenagers", "children")


def _table(work: Workspace, system: str, groups: Sequence[str], task: Task, rows: Sequence[str]) -> list[list[str]]:
    """Make the header and the rows, with each group's WER and its change from the unadapted WER."""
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
        has_digits = row not in ("decode-fmllr", "adapt-untranscribed")  # both adapt on the test sentences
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
