"""The frame that every report has: a verdict, a summary, figures and a table."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from string import Template

from ..support.atomic import PathLike
from ..support.textfile import to_bytes, write_text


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
) -> None:
    """Plain text is escaped here. The first column says what a row is, and an empty verdict is left out."""
    template = Template(Path(__file__).with_name("report.html").read_text())
    page = template.substitute(
        title=escape(title),
        verdict=f"<pre>{escape(verdict)}</pre>" if verdict else "",
        summary=escape(summary),
        figures="\n".join(svgs),
        noun=escape(columns[0]),
        notes=notes_html,
        columns="".join(f"<th>{escape(column)}</th>" for column in columns),
        rows="\n".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>" for row in rows_html),
    )
    # The page must be UTF-8, so an id in another encoding is shown with escapes.
    write_text(path, to_bytes(page).decode(errors="backslashreplace"))
