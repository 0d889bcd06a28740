"""CSV in which users' text stays text."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence

from ..support.atomic import PathLike
from ..support.textfile import write_text

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _as_text(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula; after an apostrophe it shows it."""
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for row in rows:
        writer.writerow([_as_text(cell) for cell in row])
    write_text(path, text.getvalue())
