"""Formatting figures as Markdown tables, and replacing the tables of a page."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from kaldi_vtlnlt.evaluation.scoring import Score, bootstrap_rate
from kaldi_vtlnlt.support.textfile import write_text

from .workspace import BenchmarkError


class Difference(NamedTuple):
    """The difference of two WERs, in points, with its 95% interval."""

    points: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.points:+.1f} ({self.low:+.1f} to {self.high:+.1f})"


def paired_difference(score: Score, other: Score) -> Difference:
    """Subtract `other` from `score`, with a bootstrap that draws the same speakers for both."""
    return Difference(score.wer - other.wer, *bootstrap_rate(score.errors - other.errors, score.words))


def difference_cell(score: Score, baseline: Score) -> str:
    """Format the difference from the baseline. The cell is empty in the baseline's own row."""
    return "" if score is baseline else str(paired_difference(score, baseline))


def percent(share: float) -> str:
    return f"{100 * share:.0f}%"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def replace_table(page: Path, name: str, markdown: str) -> None:
    """Put `markdown` between the page's lines `<!-- table: name -->` and `<!-- end -->`."""
    start = f"<!-- table: {name} -->\n"
    end = "<!-- end -->\n"
    before, _, rest = page.read_text().partition(start)
    old_table, found_end, after = rest.partition(end)
    if not found_end or "<!--" in old_table:
        raise BenchmarkError(f"{page}: it lacks the marks {start.strip()} and {end.strip()}.")
    write_text(page, f"{before}{start}\n{markdown}\n{end}{after}")
