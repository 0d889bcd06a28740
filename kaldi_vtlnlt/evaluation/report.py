"""`report`: one self-contained page about an estimation."""

from __future__ import annotations

from html import escape
from pathlib import Path
from string import Template
from typing import NamedTuple

import numpy as np

from ..kaldi.data.datadir import DataDir
from ..kaldi.tables.reader import Reader
from ..kaldi.tables.reading import read_matrices, read_numbers, read_table
from ..speech.results import LITTLE_SPEECH, StoredResults, is_on_edge
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import abbreviate_keys, log, require
from ..support.textfile import fields, parse_number, read_bytes, read_map, to_bytes, to_text, write_text
from . import report_figures as figures
from .spreadsheet import write_csv

_FLAT = 0.15
_AGE_GROUPS = ((7, "up to 7"), (10, "8 to 10"), (17, "11 to 17"), (np.inf, "adult"))
_GENDERS = {"f": "female", "m": "male"}


class Row(NamedTuple):
    key: str
    gender: str
    age: str
    frames: float
    warp: float
    low: float
    high: float
    flags: str


def report(
    data_dir: PathLike,
    estimate_dir: PathLike,
    report_out: PathLike,
    *,
    csv: PathLike | None = None,
    plots: PathLike | None = None,
) -> None:
    """Write one HTML page about an estimation.

    Args:
        data_dir: The data directory that the warps were estimated on. Its spk2gender and spk2age, if it has
            them, group the warps.
        estimate_dir: The output directory of that estimation.
        report_out: The page to write. It needs no other file.

    Options:
        csv: Also write the table of speakers to this file.
        plots: Add the WER plots of this directory from make-table.

    Example:
        kaldi-vtlnlt report data/kids exp/vtln_kids report.html
    """
    results = StoredResults.read(estimate_dir)
    data = DataDir.read(data_dir, audio=not (Path(data_dir) / "feats.scp").exists())
    inputs = [path for path in (*data.path.iterdir(), *results.path.iterdir()) if path.suffix not in (".html", ".csv")]
    refuse_overwrite([report_out, csv], inputs)
    grid = np.array(results.record["warps"])
    rows = _read_rows(data, results, grid)
    curves = dict(read_table(f"ark:{results.path / 'scores.ark'}", Reader.vector))
    require(
        all(len(curves.get(row.key, ())) == len(grid) for row in rows),
        f"{results.path}/scores.ark: curves are missing.",
    )
    heard = [row for row in rows if row.frames]
    drawn = _figures(heard, results, grid, curves) if heard else []
    drawn += [to_text(read_bytes(plot)) for plot in sorted(Path(plots).glob("wer-*.svg"))] if plots else []
    noun = "utterance" if results.record["per_utterance"] else "speaker"
    page = Template(Path(__file__).with_name("report.html").read_text()).substitute(
        title=escape(str(data_dir)),
        summary=escape(_summary(rows, heard, noun)),
        figures="\n".join(drawn),
        noun=noun,
        flat=_FLAT,
        grid=f"{grid[0]:g} to {grid[-1]:g}",
        rows="\n".join(_html_row(row, curves[row.key]) for row in sorted(rows, key=lambda row: not row.flags)),
    )
    write_text(report_out, to_bytes(page).decode(errors="backslashreplace"))
    if csv:
        write_csv(csv, [noun, *Row._fields[1:]], rows)
    log.info("Wrote %s.", report_out)


def _read_rows(data: DataDir, results: StoredResults, grid: np.ndarray) -> list[Row]:
    warps, frames = read_numbers(results.table("warp")), read_numbers(results.table("frames"))
    intervals = read_map(results.table("interval"))
    speaker_of = data.utt2spk if results.record["per_utterance"] else {one.name: one.name for one in data.speakers}
    unknown = [key for key in warps if key not in speaker_of]
    require(
        not unknown,
        f"{data.path}: it lacks {abbreviate_keys(unknown)}. Pass the directory that {results.path} was made from.",
    )
    genders, ages, rows = data.optional_map("spk2gender"), data.optional_map("spk2age"), []
    for key, warp in warps.items():
        ends = fields(intervals.get(key, ""))
        require(key in frames and len(ends) == 2, f"{results.path}: {key} has a warp, but no frames or no interval.")
        low, high = (parse_number(end, f"{results.table('interval')}: key {key}") for end in ends)
        flags = {
            "little data": frames[key] < LITTLE_SPEECH,
            "flat curve": high - low > _FLAT,
            "edge of grid": is_on_edge(warp, grid),
        }
        flagged = ", ".join(name for name, applies in flags.items() if applies) if frames[key] else "no speech"
        speaker = speaker_of[key]
        rows.append(Row(key, genders.get(speaker, ""), ages.get(speaker, ""), frames[key], warp, low, high, flagged))
    return rows


def _age(row: Row) -> float:
    return float(row.age) if row.age.isascii() and row.age.replace(".", "", 1).isdigit() else np.nan


def _figures(rows: list[Row], results: StoredResults, grid: np.ndarray, curves: dict[str, np.ndarray]) -> list[str]:
    rows = sorted(rows, key=lambda row: np.nan_to_num(_age(row), nan=np.inf))
    warps, config, record = np.array([row.warp for row in rows]), results.config, results.record
    groupings = {
        "gender": [_GENDERS.get(row.gender.lower(), "unknown") for row in rows],
        "age": [next((name for oldest, name in _AGE_GROUPS if _age(row) <= oldest), "unknown") for row in rows],
    }
    drawn = [
        figures.histogram(f"Warps by {by}", warps, names)
        for by, names in groupings.items()
        if set(names) != {"unknown"}
    ]
    drawn = drawn or [figures.histogram("Warps", warps, ["all"] * len(rows))]
    drawn.append(figures.likelihood_curves(grid, [curves[row.key] for row in rows]))
    if (results.path / "means.ark").exists():
        means = [matrix for _, matrix in read_matrices(f"ark:{results.path / 'means.ark'}")]
        drawn.append(figures.mean_spectra(config, np.mean(means, axis=0)))
    drawn.append(figures.warp_functions(config, record["warp_function"], warps))
    if "method" in record:
        drawn.append(figures.matrix_image(config, record["method"], record["warp_function"], float(np.median(warps))))
    return drawn


def _summary(rows: list[Row], heard: list[Row], noun: str) -> str:
    counts = f"{len(rows)} {noun}s, {sum(bool(row.flags) for row in rows)} of them flagged."
    if not heard:
        return counts
    low, median, high = np.percentile([row.warp for row in heard], [0, 50, 100])
    return (
        f"{counts} The median warp is {median:.2f}; warps run from {low:.2f} to {high:.2f}."
        " A warp below 1 is a vocal tract shorter than the reference."
    )


def _html_row(row: Row, curve: np.ndarray) -> str:
    texts = [row.key, row.gender, row.age, f"{row.frames:.0f}", f"{row.warp:.2f}", f"{row.low:.2f} to {row.high:.2f}"]
    return "<tr><td>" + "</td><td>".join([*map(escape, texts), figures.sparkline(curve), row.flags]) + "</td></tr>"
