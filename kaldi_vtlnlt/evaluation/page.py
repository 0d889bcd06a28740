"""The frame of every report (a verdict, a summary, figures and a table), and the page of `adapt` for a network."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import NamedTuple

import numpy as np

from ..support.atomic import PathLike
from ..support.textfile import to_bytes, write_text
from .charts import Chart, Series, histogram

_NOTES = (
    "<b>Warp</b>: what spk2warp has. <b>Against the group</b>: fast VTN's warp, where 1 is the typical speaker here."
    " It is used only if the check shows a gain."
)


class Listing(NamedTuple):
    """A further table, of plain text."""

    heading: str
    note: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

        body = "".join(row(cells, "td") for cells in self.rows)
        table = f'<table class="listing"><thead>{row(self.columns, "th")}</thead><tbody>{body}</tbody></table>'
        return f'<h2>{escape(self.heading)}</h2>\n<p>{escape(self.note)}</p>\n<div class="scroll">{table}</div>'


def write_page(
    path: PathLike,
    *,
    title: str,
    verdict: str,
    summary: str,
    svgs: Sequence[str],
    columns: Sequence[str],
    notes_html: str,
    rows_html: Iterable[Sequence[str]],
    listings: Sequence[Listing] = (),
) -> None:
    """Write a report, escaping its plain text. The first column names the rows; an empty verdict is left out."""
    template = Template(Path(__file__).with_name("report.html").read_text())
    page = template.substitute(
        title=escape(title),
        verdict=f"<pre>{escape(verdict)}</pre>" if verdict else "",
        summary=escape(summary),
        figures="\n".join(svgs),
        noun=escape(columns[0]),
        notes=notes_html,
        listings="\n".join(listing.html() for listing in listings if listing.rows),
        columns="".join(f"<th>{escape(column)}</th>" for column in columns),
        rows="\n".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>" for row in rows_html),
    )
    # The page must be UTF-8, so an id in another encoding is shown with escapes.
    write_text(path, to_bytes(page).decode(errors="backslashreplace"))


class Trials(NamedTuple):
    """How the recogniser did at each warp that was tried."""

    warps: list[float]
    scores: list[float] | None  # for a second of speech
    errors: list[float] | None  # in percent of the words


def write_network_report(
    path: PathLike,
    title: str,
    verdict: str,
    trials: Trials,
    warps: dict[str, float],
    relative: dict[str, float],
    listings: Sequence[Listing],
) -> None:
    """Write the page. `warps` has every speaker's warp, and `relative` fast VTN's for those who have one."""
    svgs = []
    if trials.scores:
        svgs.append(_curve("The recogniser's score", "score a second", trials.warps, trials.scores))
    if trials.errors:
        svgs.append(_curve("Errors", "%", trials.warps, trials.errors))
    if len(set(warps.values())) > 1:
        svgs.append(histogram("Each speaker's own warp", np.array(list(warps.values())), ["speakers"] * len(warps)))
    rows = [
        [escape(speaker), f"{warp:.2f}", f"{relative[speaker]:.2f}" if speaker in relative else ""]
        for speaker, warp in warps.items()
    ]
    write_page(
        path,
        title=title,
        verdict=verdict,
        summary="The curves show the warps that were tried. A warp below 1 is a vocal tract shorter than the model's.",
        svgs=svgs,
        columns=["speaker", "warp", "against the group"],
        notes_html=_NOTES,
        rows_html=rows,
        listings=listings,
    )


def _curve(title: str, unit: str, warps: list[float], values: list[float]) -> str:
    margin = 0.1 * np.ptp(values)
    chart = Chart(title, "warp", unit, warps, [min(values) - margin, max(values) + margin])
    chart.lines({"one warp for all": Series(warps, values)}, dots=True)
    return chart.svg()
