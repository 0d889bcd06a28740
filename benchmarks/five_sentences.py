"""The gain of `adapt` for new or single speakers with five transcribed sentences. See docs/methods.md and verdict.md.

    python benchmarks/five_sentences.py ../shared <work-dir> [next alone]

next   Each half of the 38 children adapts the SAT system. The other half then takes that output as its model.
alone  Each child is given to `adapt` alone.

The children's other sentences are decoded with the unigram. Remove the work directory after a change.
"""

from __future__ import annotations

import argparse
import logging
import os
from pathlib import Path
from typing import Any

from result_tables.clients import count_errors, decode_with_gmms
from result_tables.page import difference_cell, markdown_table

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.support.textfile import read_lines, read_map, write_lines

MODEL = Path("exp/tri_sat")
PARTS = {"lang": "data/lang", "graph": MODEL / "HCLG_unigram.fst", "nj": 1}


class Children:
    def __init__(self, work: Path) -> None:
        self.work = work
        self.names = list(read_map("data/children/spk2utt"))

    def data(self, names: list[str], part: str) -> Path:
        """Make a data directory of these children's utterances in the list `part`. The list `text` has all of them."""
        keys = [line.split()[0] for line in read_lines(f"data/children/{part}")]
        target = self.work / f"{names[0]}_{len(names)}_{part}"
        write_lines(self.work / "list", [key for key in keys if key.split("-")[0] in names])
        vtln.subset_data("data/children", self.work / "list", target)
        return target

    def adapt(self, model: Path, names: list[str], part: str, out: str, **options: Any) -> vtln.Adaptation:
        return vtln.adapt(model, self.data(names, part), self.work / out, **PARTS, **options)

    def recognise(self, names: list[str], adapted: str | None, with_means: bool = True) -> dict[str, str]:
        test = self.data(names, "sentences_all.list")
        return decode_with_gmms(self.work, MODEL, test, self.work / adapted if adapted else None, with_means)

    def table(self, rows: dict[str, dict[str, str]]) -> str:
        """Score each row's hypotheses against those of the first."""
        test = self.data(self.names, "sentences_all.list")
        scores = {title: count_errors(test, hypotheses) for title, hypotheses in rows.items()}
        first = next(iter(scores.values()))
        cells = [[title, f"{score.wer:.1f}", difference_cell(score, first)] for title, score in scores.items()]
        return markdown_table(["model", "WER, %", "change"], cells)


def next_children(children: Children) -> str:
    rows: dict[str, dict[str, str]] = {}
    halves = children.names[0::2], children.names[1::2]
    for earlier, later in (halves, halves[::-1]):
        models = {"the original": MODEL}
        for title, part in (("five sentences", "adapt.list"), ("all 20 sentences", "text")):
            children.adapt(MODEL, earlier, part, f"model_{part}")
            models[f"adapted to {title} of 19 other children"] = children.work / f"model_{part}"
        for title, model in models.items():
            children.adapt(model, later, "adapt.list", "out", group_means=False)
            rows.setdefault(title, {}).update(children.recognise(later, "out"))
    return children.table(rows)


def each_alone(children: Children) -> str:
    titles = ("unadapted", "what `adapt` writes", "with `--write-anyway`", "the transforms without MAP")
    rows: dict[str, dict[str, str]] = {title: {} for title in titles}
    num_helped = 0
    for name in children.names:
        helped = children.adapt(MODEL, [name], "adapt.list", "out", write_anyway=True).helped
        before, after = children.recognise([name], None), children.recognise([name], "out")
        without_means = children.recognise([name], "out", with_means=False)
        for title, hypotheses in zip(titles, (before, after if helped else before, after, without_means), strict=True):
            rows[title] |= hypotheses
        num_helped += helped
    return f"{num_helped} of {len(children.names)} are told Better.\n\n{children.table(rows)}"


def main() -> None:
    tables = {"next": next_children, "alone": each_alone}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shared", type=Path, help="the directory with kaldi-reference")
    parser.add_argument("work", type=Path)
    parser.add_argument("tables", nargs="*", default=list(tables))
    arguments = parser.parse_args()
    work = arguments.work.resolve()
    work.mkdir(parents=True, exist_ok=True)
    os.chdir(arguments.shared / "kaldi-reference")  # its scp files have relative paths
    logging.disable(logging.WARNING)
    for name in arguments.tables:
        print(tables[name](Children(work)), flush=True)


if __name__ == "__main__":
    main()
