"""The HTML reports, for the output of `estimate` and of `adapt`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import NamedTuple

import numpy as np

from ..kaldi.data.datadir import DataDir
from ..kaldi.results import LITTLE_SPEECH, WIDE_INTERVAL, StoredResults, is_on_edge, is_wide
from ..kaldi.tables.reader import Reader
from ..kaldi.tables.reading import read_matrices, read_numbers, read_table
from ..support.atomic import PathLike
from ..support.errors import abbreviate_keys, require
from ..support.textfile import fields, parse_number, read_bytes, read_map, to_bytes, to_text, write_csv, write_text
from . import charts
from .charts import Chart, Series, histogram

_AGE_GROUPS = {"up to 7": 7, "8 to 10": 10, "11 to 17": 17, "adult": math.inf}  # each with its highest age
_GENDERS = {"f": "female", "m": "male"}
_UNKNOWN = "unknown"
_NOTES = (
    "Flagged rows come first. <b>Little data</b>: under a second of speech. <b>Flat curve</b>: the 90% interval is"
    f" wider than {WIDE_INTERVAL - 1:.0%} of the warp. <b>Edge of grid</b>: the best warp may be outside the grid."
)

_NETWORK_NOTES = (
    "<b>Warp</b>: the value in spk2warp. <b>Relative warp</b>: the fast VTN estimate, where 1 is the typical speaker"
    " of this corpus. It is used only if decoding with per-speaker warps shows a gain."
)


class Row(NamedTuple):
    """One speaker or utterance in the report. The fields after `key` are also the column headers of the CSV file."""

    key: str
    gender: str  # as in spk2gender, or empty
    age: str  # as in spk2age, or empty
    frames: float
    warp: float
    low: float  # the ends of the warp's 90% interval
    high: float
    flags: str

    @property
    def years(self) -> float | None:
        """The age, if it is a plain decimal number."""
        digits = self.age.replace(".", "", 1)
        return float(self.age) if digits.isascii() and digits.isdigit() else None


def write_report(
    data: DataDir,
    results: StoredResults,
    path: PathLike,
    title: str,
    *,
    verdict: str = "",
    listings: Sequence[Listing] = (),
    lead: Lead | None = None,
    csv: PathLike | None = None,
    plots: PathLike | None = None,
) -> None:
    """Write the HTML report on the warps in `results` to `path`, and the table of warps to `csv` if that is given.

    `adapt` also passes the text of its `verdict`, an opening section (`lead`) and extra tables (`listings`). `plots` is
    a directory whose wer-*.svg charts are included.
    """
    grid = np.array(results.record["warps"])
    rows = read_rows(data, results, grid)
    curves = _read_curves(results, rows, grid)
    rows_with_speech = [row for row in rows if row.frames]
    svgs = _draw_figures(rows_with_speech, results, grid, curves) if rows_with_speech else []
    transform_svgs = _draw_transform(rows_with_speech, results) if rows_with_speech else []
    if plots:
        svgs += [to_text(read_bytes(plot)) for plot in sorted(Path(plots).glob("wer-*.svg"))]

    noun = "utterance" if results.record["per_utterance"] else "speaker"
    flagged_first = [row for row in rows if row.flags] + [row for row in rows if not row.flags]
    likelihood = f"likelihood, {grid[0]:g} to {grid[-1]:g}"
    write_page(
        path,
        title=title,
        verdict=verdict,
        summary=_summary(rows, rows_with_speech, noun),
        svgs=svgs,
        transform_svgs=transform_svgs,
        columns=[noun, "gender", "age", "frames", "warp", "90% interval", likelihood, "flags"],
        notes_html=_NOTES,
        rows_html=[_html_cells(row, curves[row.key]) for row in flagged_first],
        listings=listings,
        lead=lead,
    )
    if csv:
        write_csv(csv, [noun, *Row._fields[1:]], rows)


def _read_curves(results: StoredResults, rows: list[Row], grid: np.ndarray) -> dict[str, np.ndarray]:
    """Read from scores.ark the log-likelihood of each speaker (or utterance) at each warp of `grid`."""
    path = results.path / "scores.ark"
    curves = dict(read_table(f"ark:{path}", Reader.vector))
    for row in rows:
        require(row.key in curves and len(curves[row.key]) == len(grid), f"{path}: curves are missing.")
    return curves


def _draw_figures(
    rows: list[Row], results: StoredResults, grid: np.ndarray, curves: dict[str, np.ndarray]
) -> list[str]:
    # Youngest first, which is then the order of the age groups in the legend.
    rows = sorted(rows, key=lambda row: math.inf if row.years is None else row.years)
    warps = np.array([row.warp for row in rows])
    svgs = _draw_histograms(rows, warps)
    svgs.append(charts.likelihood_curves(grid, [curves[row.key] for row in rows]))
    means_file = results.path / "means.ark"
    if means_file.exists():
        means = [matrix for _, matrix in read_matrices(f"ark:{means_file}")]
        svgs.append(charts.mean_spectra(results.config, np.mean(means, axis=0)))
    return svgs


def _draw_transform(rows: list[Row], results: StoredResults) -> list[str]:
    """Draw the warp function and, if the warp is applied as a matrix, the matrix of the median warp."""
    config, warp_function = results.config, results.record["warp_function"]
    warps = np.array([row.warp for row in rows])
    svgs = [charts.warp_functions(config, warp_function, warps)]
    if "method" in results.record:
        svgs.append(charts.matrix_image(config, results.record["method"], warp_function, float(np.median(warps))))
    return svgs


def _draw_histograms(rows: list[Row], warps: np.ndarray) -> list[str]:
    """Draw histograms of the warps by gender and by age where these are known, or else one plain histogram."""
    genders = [_GENDERS.get(row.gender.lower(), _UNKNOWN) for row in rows]
    age_groups = [_age_group(row.years) for row in rows]
    svgs = []
    if set(genders) != {_UNKNOWN}:
        svgs.append(charts.histogram("Warps by gender", warps, genders))
    if set(age_groups) != {_UNKNOWN}:
        svgs.append(charts.histogram("Warps by age", warps, age_groups))
    if not svgs:
        svgs.append(charts.histogram("Warps", warps, ["all"] * len(rows)))
    return svgs


def _age_group(years: float | None) -> str:
    if years is not None:
        for name, highest_age in _AGE_GROUPS.items():
            if years <= highest_age:
                return name
    return _UNKNOWN


def _summary(rows: list[Row], rows_with_speech: list[Row], noun: str) -> str:
    flagged = [row for row in rows if row.flags]
    counts = f"{len(rows)} {noun}s, {len(flagged)} of them flagged."
    if not rows_with_speech:
        return counts
    low, median, high = np.percentile([row.warp for row in rows_with_speech], [0, 50, 100])
    return (
        f"{counts} The median warp is {median:.2f}; warps run from {low:.2f} to {high:.2f}."
        " A warp below 1 means a shorter vocal tract than the model's."
    )


def _html_cells(row: Row, curve: np.ndarray) -> list[str]:
    return [
        escape(row.key),
        escape(row.gender),
        escape(row.age),
        f"{row.frames:.0f}",
        f"{row.warp:.2f}",
        f"{row.low:.2f} to {row.high:.2f}",
        charts.sparkline(curve),
        f"<em>{row.flags}</em>" if row.flags else "",
    ]


def read_rows(data: DataDir, results: StoredResults, grid: np.ndarray) -> list[Row]:
    warps = read_numbers(results.table("warp"))
    frames = read_numbers(results.table("frames"))
    intervals = read_map(results.table("interval"))
    if results.record["per_utterance"]:
        speaker_of_key = data.utt2spk
    else:
        speaker_of_key = {speaker.name: speaker.name for speaker in data.speakers}
    unknown = [key for key in warps if key not in speaker_of_key]
    require(
        not unknown,
        f"{data.path}: it lacks {abbreviate_keys(unknown)}. Pass the directory that {results.path} was made from.",
    )
    spk2gender = data.optional_map("spk2gender")
    spk2age = data.optional_map("spk2age")

    rows = []
    for key, warp in warps.items():
        ends = fields(intervals.get(key, ""))
        require(key in frames and len(ends) == 2, f"{results.path}: {key} has a warp, but no frames or no interval.")
        low, high = (parse_number(end, f"{results.table('interval')}: key {key}") for end in ends)
        speaker = speaker_of_key[key]
        row = Row(
            key=key,
            gender=spk2gender.get(speaker, ""),
            age=spk2age.get(speaker, ""),
            frames=frames[key],
            warp=warp,
            low=low,
            high=high,
            flags=_flags(frames[key], warp, (low, high), grid),
        )
        rows.append(row)
    return rows


def _flags(frames: float, warp: float, interval: tuple[float, float], grid: np.ndarray) -> str:
    if frames == 0:
        return "no speech"
    flags = []
    if frames < LITTLE_SPEECH:
        flags.append("little data")
    if is_wide(*interval):
        flags.append("flat curve")
    if is_on_edge(warp, grid):
        flags.append("edge of grid")
    return ", ".join(flags)


class Lead(NamedTuple):
    """A section that the report shows before the warps, such as the alignment summary for an MFA model."""

    subject: str  # replaces "Warps" in the page's title
    html: str


class Listing(NamedTuple):
    """An additional table in the report. All of its fields are plain text."""

    heading: str
    note: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]

    def html(self) -> str:
        table = _html_table(self.columns, [[escape(cell) for cell in row] for row in self.rows])
        return f'<h2>{escape(self.heading)}</h2>\n<p>{escape(self.note)}</p>\n<div class="scroll listing">{table}</div>'


def _html_table(columns: Sequence[str], rows_html: Sequence[Sequence[str]]) -> str:
    """Format a table from plain-text headers and HTML cells, omitting the columns that are empty in every row."""
    shown = [index for index in range(len(columns)) if any(row[index] for row in rows_html)]
    header = "".join(f"<th>{escape(columns[index])}</th>" for index in shown)
    body = "".join("<tr>" + "".join(f"<td>{row[index]}</td>" for index in shown) + "</tr>\n" for row in rows_html)
    return f"<table><thead><tr>{header}</tr></thead>\n<tbody>\n{body}</tbody></table>"


def write_page(
    path: PathLike,
    *,
    title: str,
    verdict: str,
    summary: str,
    svgs: Sequence[str],
    columns: Sequence[str],
    notes_html: str,
    rows_html: Sequence[Sequence[str]],
    transform_svgs: Sequence[str] = (),
    listings: Sequence[Listing] = (),
    lead: Lead | None = None,
) -> None:
    """Fill the template report.html and write the page to `path`. Arguments not named as HTML or SVG are escaped.

    The page shows, in order: the `verdict` (if not empty), the `lead`, the `summary`, the table of speakers, the
    `svgs`, the `listings` and the `transform_svgs`. The first of `columns` says what a row is, such as "speaker".
    """
    template = Template(Path(__file__).with_name("report.html").read_text())
    appendix = f'<h2>How the warp is applied</h2>\n<div class="figures">{"".join(transform_svgs)}</div>'
    page = template.substitute(
        title=escape(f"{lead.subject if lead else 'Warps'} of {title}"),
        lead=lead.html if lead else "",
        verdict=f"<pre>{escape(verdict)}</pre>" if verdict else "",
        summary=escape(summary),
        figures="\n".join(svgs),
        noun=escape(columns[0]),
        notes=notes_html,
        listings="\n".join(listing.html() for listing in listings if listing.rows),
        table=_html_table(columns, rows_html),
        appendix=appendix if transform_svgs else "",
    )
    # The page must be UTF-8, so an id in another encoding is shown with escapes.
    write_text(path, to_bytes(page).decode(errors="backslashreplace"))


class Trials(NamedTuple):
    """The log-likelihood and WER of a neural model at each warp that the search tried."""

    warps: list[float]
    scores: list[float] | None  # log-likelihood per second of speech
    errors: list[float] | None  # WER in percent


def write_network_report(
    path: PathLike,
    title: str,
    verdict: str,
    trials: Trials,
    warps: dict[str, float],
    relative: dict[str, float],
    listings: Sequence[Listing],
) -> None:
    """Write the HTML report of `adapt` for a neural model.

    `warps` has every speaker's warp. `relative` has each speaker's warp relative to the speakers' average, for those
    speakers for whom fast VTN estimated one.
    """
    svgs = []
    if trials.scores:
        svgs.append(_curve("Log-likelihood", "log-likelihood per second", trials.warps, trials.scores))
    if trials.errors:
        svgs.append(_curve("WER", "%", trials.warps, trials.errors))
    if len(set(warps.values())) > 1:
        svgs.append(histogram("Per-speaker warps", np.array(list(warps.values())), ["speakers"] * len(warps)))
    rows = [
        [escape(speaker), f"{warp:.2f}", f"{relative[speaker]:.2f}" if speaker in relative else ""]
        for speaker, warp in warps.items()
    ]
    write_page(
        path,
        title=title,
        verdict=verdict,
        summary="The curves show the warps tried. A warp below 1 means a shorter vocal tract than the model's.",
        svgs=svgs,
        columns=["speaker", "warp", "relative warp"],
        notes_html=_NETWORK_NOTES,
        rows_html=rows,
        listings=listings,
    )


def _curve(title: str, unit: str, warps: list[float], values: list[float]) -> str:
    margin = 0.1 * np.ptp(values)
    chart = Chart(title, "warp", unit, warps, [min(values) - margin, max(values) + margin])
    chart.lines({"group warp": Series(warps, values)}, dots=True)
    return chart.svg()
