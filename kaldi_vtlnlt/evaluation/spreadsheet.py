"""CSV in which users' text stays text."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence

from ..support.atomic import PathLike
from ..support.textfile import write_text


def _as_text(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula; after an apostrophe it shows it."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *([_as_text(cell) for cell in row] for row in rows)])
    write_text(path, text.getvalue())
