"""`make-table`: the recipes' table of WER, by system and by amount of adaptation speech."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from ..evaluation.charts import Chart, Series
from ..evaluation.scoring import ENOUGH_SPEAKERS, Score
from ..support.atomic import PathLike, refuse_overwrite, staged_directory
from ..support.errors import require
from ..support.textfile import fields, parse_number, read_lines, write_csv, write_text
from .evaluation import score

BASELINE = "none"
_NO_ADAPTATION = "0"  # the amount of a system that uses no adaptation speech
_SIGNIFICANCE_LEVEL = 0.05
_PLOTTED_SYSTEMS = ("refine", "warp", "lt-vtln", "regular-vtln", "kaldi-lvtln", "kaldi-fmllr", "kaldi-basis-fmllr")
_MIN_COLUMN_WIDTH = 3  # Markdown wants three dashes under a heading


class Cell(NamedTuple):
    """One cell of the WER table: the score of one system on one test set, with one amount of adaptation speech."""

    task: str
    system: str
    amount: str  # words of adaptation, or "all"
    seconds: float  # of adaptation speech per speaker
    score: Score
    data_dir: str
    hypotheses: str


class PublishedFigure(NamedTuple):
    system: str
    amount: str
    wer: str  # shown as it is written


def make_table(
    cells: PathLike, out_dir: PathLike, *, published: PathLike | None = None, note: str = "", compare: str | None = None
) -> str:
    """Score decodes, and print and save the result table.

    Args:
        cells: A file whose lines are: task system amount seconds data-dir hypotheses. The task names a test set.
            The amount is a column label for the adaptation speech, and seconds is its duration per speaker. The system
            "none" is the baseline.
        out_dir: The directory to write results.md, results.csv, speakers.csv and wer-TASK.svg to.

    Options:
        published: Add the figures of this file, whose lines are: system amount WER.
        note: A line to put above the table.
        compare: End with one table of all tasks, and the paired difference between this system and the best of the
            others in each task. Each system must have one line for each task.

    Returns:
        The Markdown of results.md. From Python, nothing is printed.

    Raises:
        VtlnError: An input is missing or malformed, a task has no baseline, or the systems do not meet the conditions
            of `compare`.

    Example:
        kaldi-vtlnlt make-table exp/cells results
    """
    refuse_overwrite([Path(out_dir) / "results.md"], [cells, published])
    scored = _score_cells(cells)
    baselines = {cell.task: cell.score for cell in scored if cell.system == BASELINE}
    require(
        scored and all(cell.task in baselines for cell in scored), f"{cells}: each task needs the system '{BASELINE}'."
    )
    require(not any("/" in task for task in baselines), f"{cells}: a task's name cannot hold a slash.")
    published_figures = _read_published(published) if published else []
    comparison = _comparison(scored, compare, cells) if compare else None

    sections = []
    if note:
        sections.append(f"{note}\n")
    with staged_directory(out_dir, last=["results.md"], stale=["wer-*.svg"]) as out:
        for task, baseline in baselines.items():
            task_cells = [cell for cell in scored if cell.task == task]
            sections.append(f"## {task}: {baseline.words.sum()} words of {len(baseline.speakers)} speakers\n")
            sections.append(_task_table(task_cells, baseline, published_figures))
            write_text(out / f"wer-{task}.svg", _plot(task, task_cells, baseline))
        sections.append(
            "WER in %, by amount of adaptation speech, with a 95% interval from a bootstrap over speakers.\n"
            f"A star: differs from `{BASELINE}` at p < {_SIGNIFICANCE_LEVEL} in a paired permutation test.\n"
        )
        if comparison:
            sections.append(comparison)
        markdown = "\n".join(sections)
        _write_results_csv(out / "results.csv", scored, baselines)
        _write_speakers_csv(out / "speakers.csv", scored)
        write_text(out / "results.md", markdown)
    return markdown


def _score_cells(path: PathLike) -> list[Cell]:
    cells = []
    for line in read_lines(path):
        parts = fields(line)
        require(len(parts) == 6, f"{path}: '{line}' is not: task system amount seconds data-dir hypotheses.")
        task, system, amount, seconds, data_dir, hypotheses = parts
        result = score(data_dir, hypotheses)
        cells.append(Cell(task, system, amount, parse_number(seconds, str(path)), result, data_dir, hypotheses))
    return cells


def _read_published(path: PathLike) -> list[PublishedFigure]:
    figures = []
    for line in read_lines(path):
        if line.startswith("#"):
            continue
        parts = fields(line)
        require(len(parts) == 3, f"{path}: each line must be: system amount WER.")
        system, amount, wer = parts
        figures.append(PublishedFigure(system, amount, wer))
    return figures


def _task_table(cells: list[Cell], baseline: Score, published: list[PublishedFigure]) -> str:
    """Format one test set's WERs in Markdown: a row per system, and a column per amount of adaptation speech."""
    amounts = _column_amounts(cells)
    texts_by_system: dict[str, dict[str, str]] = {}  # system -> amount -> text of the cell
    for cell in cells:
        texts = texts_by_system.setdefault(cell.system, {})
        text = _cell_text(cell.score, baseline)
        if cell.amount == _NO_ADAPTATION:  # the same result is shown in every column
            texts.update(dict.fromkeys(amounts, text))
        else:
            texts[cell.amount] = text
    for figure in published:
        texts = texts_by_system.setdefault(f"paper: {figure.system}", {})
        texts[figure.amount] = figure.wer

    header = ["system"] + [_column_heading(amount) for amount in amounts]
    rows = []
    for system, texts in texts_by_system.items():
        rows.append([system] + [texts.get(amount, "") for amount in amounts])
    return _markdown_table(header, rows)


def _comparison(cells: list[Cell], system: str, path: PathLike) -> str:
    """Format a Markdown table of WER, with a row per system and a column per task (test set).

    Two final rows give, for each task, the best system other than `system`, and the WER of `system` minus the WER of
    that best system, with a paired 95% interval. `path` is the file of cells, for error messages.
    """
    tasks = list(dict.fromkeys(cell.task for cell in cells))
    cells_by_system: dict[str, list[Cell]] = {cell.system: [] for cell in cells}
    for cell in sorted(cells, key=lambda cell: tasks.index(cell.task)):
        cells_by_system[cell.system].append(cell)
    rows = []
    for name, system_cells in cells_by_system.items():
        require(
            [cell.task for cell in system_cells] == tasks,
            f"{path}: for --compare, the system '{name}' must have exactly one line for each task.",
        )
        rows.append([name] + [f"{cell.score.wer:.1f}" for cell in system_cells])
    require(
        system in cells_by_system and len(cells_by_system) > 1,
        f"{path}: --compare needs the system '{system}' and at least one other.",
    )

    best_systems = []
    differences = []
    for compared in cells_by_system[system]:
        others = [cell for cell in cells if cell.task == compared.task and cell.system != system]
        best = min(others, key=lambda cell: cell.score.wer)
        require(
            Path(best.data_dir).samefile(compared.data_dir),
            f"{path}: for --compare, '{system}' and '{best.system}' need the same data directory in {best.task}.",
        )
        change = score(compared.data_dir, compared.hypotheses, baseline=best.hypotheses).change
        best_systems.append(best.system)
        differences.append(f"{change.difference:+.1f} ({change.low:+.1f} to {change.high:+.1f})")
    rows.append(["best other system", *best_systems])
    rows.append([f"{system} minus that system", *differences])
    return (
        f"## {system} against the best other system\n\n{_markdown_table(['WER, %', *tasks], rows)}\n"
        "Differences are in points, with the paired 95% interval of `score --baseline`: over speakers, or over\n"
        f"utterances if there are fewer than {ENOUGH_SPEAKERS} speakers.\n"
    )


def _column_amounts(cells: list[Cell]) -> list[str]:
    """Return the WER table's column labels: the distinct amounts of adaptation speech in `cells`, shortest first."""
    amounts = []
    for cell in sorted(cells, key=lambda cell: cell.seconds):
        if cell.amount != _NO_ADAPTATION and cell.amount not in amounts:
            amounts.append(cell.amount)
    return amounts or [_NO_ADAPTATION]


def _column_heading(amount: str) -> str:
    if amount == "all":
        return amount
    if amount == "1":
        return "1 word"
    return f"{amount} words"


def _cell_text(result: Score, baseline: Score) -> str:
    low, high = result.interval()
    star = "*" if result.p_value(baseline) < _SIGNIFICANCE_LEVEL else ""
    return f"{result.wer:.1f} ({low:.1f}-{high:.1f}){star}"


def _markdown_table(header: list[str], rows: list[list[str]]) -> str:
    """Format a table with padded columns, so that it reads as plain text too."""
    widths = []
    for column in zip(header, *rows, strict=True):
        longest = max(len(text) for text in column)
        widths.append(max(longest, _MIN_COLUMN_WIDTH))
    rule = ["-" * width for width in widths]
    lines = []
    for row in [header, rule, *rows]:
        padded = [text.ljust(width) for text, width in zip(row, widths, strict=True)]
        lines.append(f"| {' | '.join(padded)} |\n")
    return "".join(lines)


def _plot(task: str, cells: list[Cell], baseline: Score) -> str:
    """Return an SVG plot of WER against seconds of adaptation speech, for the baseline and `_PLOTTED_SYSTEMS`."""
    series = {}
    plotted_wers = [baseline.wer]
    for system in _PLOTTED_SYSTEMS:
        system_cells = [cell for cell in cells if cell.system == system]
        if system_cells:
            system_cells.sort(key=lambda cell: (cell.seconds, cell.score.wer))
            wers = [cell.score.wer for cell in system_cells]
            series[system] = Series([cell.seconds for cell in system_cells], wers)
            plotted_wers += wers
    most_seconds = max(cell.seconds for cell in cells)
    right_end = max(most_seconds, 1.0)
    series["no adaptation"] = Series([0, right_end], [baseline.wer, baseline.wer])

    seconds_span = [0, right_end * 1.02]
    wer_span = [max(min(plotted_wers) - 1, 0), max(plotted_wers) + 1]
    chart = Chart(task, "seconds of adaptation speech for each speaker", "WER, %", seconds_span, wer_span)
    chart.lines(series, dots=True)
    return chart.svg()


def _write_results_csv(path: Path, cells: list[Cell], baselines: dict[str, Score]) -> None:
    header = ["task", "system", "amount", "seconds", "words", "errors", "wer", "low", "high", "p_value"]
    rows = []
    for cell in cells:
        low, high = cell.score.interval()
        row = [
            cell.task,
            cell.system,
            cell.amount,
            cell.seconds,
            cell.score.words.sum(),
            cell.score.errors.sum(),
            round(cell.score.wer, 2),
            round(low, 2),
            round(high, 2),
            round(cell.score.p_value(baselines[cell.task]), 4),
        ]
        rows.append(row)
    write_csv(path, header, rows)


def _write_speakers_csv(path: Path, cells: list[Cell]) -> None:
    header = ["task", "system", "amount", "speaker", "words", "errors", "wer"]
    rows = []
    for cell in cells:
        for speaker, words, errors in zip(cell.score.speakers, cell.score.words, cell.score.errors, strict=True):
            wer = round(100 * errors / words, 2) if words else ""
            rows.append([cell.task, cell.system, cell.amount, speaker, words, errors, wer])
    write_csv(path, header, rows)
