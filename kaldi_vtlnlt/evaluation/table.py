"""The recipes' result table: systems against amounts of adaptation speech."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ..support.atomic import PathLike, refuse_overwrite, staged_directory
from ..support.errors import require
from ..support.textfile import fields, parse_number, read_lines, write_text
from .charts import Chart
from .scoring import Score, score
from .spreadsheet import write_csv

BASELINE = "none"
_SIGNIFICANT = 0.05
_PLOTTED = ("refine", "lt-vtln", "regular-vtln", "kaldi-lvtln", "kaldi-fmllr")


class Cell(NamedTuple):
    task: str
    system: str
    amount: str  # words of adaptation, or "all"
    seconds: float
    score: Score


def _read_cells(path: PathLike) -> list[Cell]:
    cells = []
    for line in read_lines(path):
        parts = fields(line)
        require(len(parts) == 6, f"{path}: '{line}' is not: task system amount seconds data-dir hypotheses.")
        task, system, amount, seconds, data, hypotheses = parts
        cells.append(Cell(task, system, amount, parse_number(seconds, str(path)), score(data, hypotheses)))
    return cells


def _markdown(header: list[str], rows: Iterable[list[str]]) -> str:
    table = [header, *rows]
    widths = [max(3, *map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    return "".join("| " + " | ".join(map(str.ljust, row, widths)) + " |\n" for row in table)


def _task_table(cells: list[Cell], baseline: Score, published: list[list[str]]) -> str:
    amounts = dict.fromkeys(cell.amount for cell in sorted(cells, key=lambda cell: cell.seconds) if cell.amount != "0")
    texts: dict[str, dict[str, str]] = {}
    for cell in cells:
        low, high = cell.score.interval()
        mark = "*" * (cell.score.p_value(baseline) < _SIGNIFICANT)
        for amount in amounts or ["0"] if cell.amount == "0" else [cell.amount]:
            texts.setdefault(cell.system, {})[amount] = f"{cell.score.wer:.1f} ({low:.1f}-{high:.1f}){mark}"
    for system, amount, wer in published:
        texts.setdefault(f"paper: {system}", {})[amount] = wer
    columns = list(amounts or ["0"])
    header = ["system", *(amount if amount == "all" else f"{amount} word{'s' * (amount != '1')}" for amount in columns)]
    return _markdown(header, ([system, *(row.get(amount, "") for amount in columns)] for system, row in texts.items()))


def _plot(task: str, cells: list[Cell], baseline: Score) -> str:
    series = {}
    for system in _PLOTTED:
        if own := sorted((cell.seconds, cell.score.wer) for cell in cells if cell.system == system):
            series[system] = [seconds for seconds, _ in own], [wer for _, wer in own]
    longest = max(1.0, *(cell.seconds for cell in cells))
    series["no adaptation"] = [0, longest], [baseline.wer] * 2
    rates = [wer for _, wers in series.values() for wer in wers]
    span = [max(min(rates) - 1, 0), max(rates) + 1]
    chart = Chart(task, "seconds of adaptation speech for each speaker", "WER, %", [0, longest * 1.02], span)
    chart.lines(series, dots=True)
    return chart.svg()


def make_table(cells: PathLike, out_dir: PathLike, *, published: PathLike | None = None, note: str = "") -> str:
    """Score decodes, and print and save the result table.

    Args:
        cells: A file whose lines are: task system amount seconds data-dir hypotheses. The system "none" is the
            baseline.
        out_dir: The directory to write results.md, results.csv, speakers.csv and wer-TASK.svg to.

    Options:
        published: Add the figures of this file, whose lines are: system amount WER.
        note: A line to put above the table.

    Returns:
        The Markdown of results.md. From Python, nothing is printed.

    Example:
        kaldi-vtlnlt make-table exp/cells results
    """
    refuse_overwrite([Path(out_dir) / "results.md"], [cells, published])
    scored = _read_cells(cells)
    baselines = {cell.task: cell.score for cell in scored if cell.system == BASELINE}
    require(
        scored and all(cell.task in baselines for cell in scored), f"{cells}: each task needs the system '{BASELINE}'."
    )
    require(not any("/" in task for task in baselines), f"{cells}: a task's name cannot hold a slash.")
    figures = [fields(line) for line in read_lines(published) if line[0] != "#"] if published else []
    require(all(len(figure) == 3 for figure in figures), f"{published}: each line must be: system amount WER.")
    sections = [f"{note}\n"] * bool(note)
    with staged_directory(out_dir, last=["results.md"], stale=["wer-*.svg"]) as out:
        for task, baseline in baselines.items():
            own = [cell for cell in scored if cell.task == task]
            title = f"## {task}: {baseline.words.sum()} words of {len(baseline.speakers)} speakers\n"
            sections += [title, _task_table(own, baseline, figures)]
            write_text(out / f"wer-{task}.svg", _plot(task, own, baseline))
        sections.append(
            "WER in %, by amount of adaptation speech, with a 95% interval from a bootstrap over speakers.\n"
            f"A star: differs from `{BASELINE}` at p < {_SIGNIFICANT} in a paired permutation test.\n"
        )
        _write_spreadsheets(out, scored, baselines)
        write_text(out / "results.md", "\n".join(sections))
    return "\n".join(sections)


def _write_spreadsheets(out: Path, cells: list[Cell], baselines: dict[str, Score]) -> None:
    summary, speakers = [], []
    for cell in cells:
        found = cell.score
        rates = (round(rate, 2) for rate in (found.wer, *found.interval()))
        summary.append(
            [*cell[:4], found.words.sum(), found.errors.sum(), *rates, round(found.p_value(baselines[cell.task]), 4)]
        )
        for speaker, words, errors in zip(found.speakers, found.words, found.errors, strict=True):
            speakers.append([*cell[:3], speaker, words, errors, round(100 * errors / words, 2) if words else ""])
    keys = ["task", "system", "amount"]
    write_csv(out / "results.csv", [*keys, "seconds", "words", "errors", "wer", "low", "high", "p_value"], summary)
    write_csv(out / "speakers.csv", [*keys, "speaker", "words", "errors", "wer"], speakers)
