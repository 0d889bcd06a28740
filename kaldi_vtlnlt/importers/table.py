"""The table of what was read, which a user can correct in a spreadsheet and give back as the speech."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path

from ..kaldi.tables.reader import FormatError
from ..support.errors import VtlnError, require
from ..support.textfile import write_text
from .corpus import TO_THE_END, Corpus, Utterance
from .lists import as_title, span_of
from .transcripts import read_text
from .words import Vocabulary

TABLE = "utterances.csv"
COLUMNS = ("file", "start", "end", "speaker", "words", "source", "left_out", "set_aside", "channel")

# What a spreadsheet would run as a formula, or convert into a number or a date. An apostrophe keeps it text.
_NO_PLAIN_TEXT = re.compile(r"(?s)'*(?:[=+\-@\t\r].*|0\d+|\d{12,}|\d+(?:[-/:.,eE]\d+)+%?)")


def table_rows(utterances: Sequence[Utterance]) -> list[list[str]]:
    rows = []
    for utterance in utterances:
        start, end = map(_as_cell, utterance.span) if utterance.span else ("", "")
        channel = "" if utterance.channel is None else str(utterance.channel)
        rows.append(
            [
                utterance.file,
                start,
                end,
                utterance.speaker,
                utterance.text,
                utterance.source,
                utterance.left_out,
                utterance.set_aside,
                channel,
            ]
        )
    return rows


def _as_cell(time: float) -> str:
    return "" if time == TO_THE_END else str(round(float(time), 4))


def write_table(path: Path, corpus: Corpus) -> None:
    def guarded(column: str, cell: str) -> str:
        return f"'{cell}" if column not in ("start", "end") and _NO_PLAIN_TEXT.fullmatch(cell) else cell

    text = io.StringIO()
    csv.writer(text).writerows([COLUMNS, *(list(map(guarded, COLUMNS, row)) for row in table_rows(corpus.rows))])
    write_text(path, f"\ufeff{text.getvalue()}")  # without that mark, Excel takes it for a code page


def read_table(path: Path, vocabulary: Vocabulary) -> list[Utterance]:
    """Read such a table to the letter. A row is used unless it has something under left_out."""
    utterances = []
    where = str(path)
    try:
        for number, row in _titled_rows(read_text(path, vocabulary)):
            where = f"{path}: row {number}"
            utterances.append(_as_utterance(row, path))
    except (FormatError, csv.Error) as error:
        raise VtlnError(f"{where}: {error}") from error
    require(utterances, f"{path}: it has no rows.")
    return utterances


def _titled_rows(text: str) -> list[tuple[int, dict[str, str]]]:
    for delimiter in ",;\t":
        rows = list(csv.reader(io.StringIO(text), delimiter=delimiter))
        for first, header in enumerate(rows[:5]):
            titles = [as_title(cell) for cell in header]
            if {"file", "speaker", "words"} <= set(titles):
                numbered = enumerate(rows[first + 1 :], first + 2)
                return [
                    (number, dict(zip(titles, row, strict=False))) for number, row in numbered if "".join(row).strip()
                ]
    raise FormatError(
        f"it lacks the titles file, speaker and words, which {TABLE} has. For a list of your own, pass the folder that"
        " holds it and the recordings."
    )


def _unguarded(cell: str) -> str:
    return cell.removeprefix("'") if _NO_PLAIN_TEXT.fullmatch(cell) else cell


def _as_utterance(row: dict[str, str], table: Path) -> Utterance:
    cell = {name: _unguarded(row.get(name, "")) for name in COLUMNS}
    file, speaker, channel, left_out = (cell[name].strip() for name in ("file", "speaker", "channel", "left_out"))
    path = os.path.abspath(table.parent / file)
    if not left_out and not os.path.isfile(path):
        raise FormatError(
            f"there is no recording '{file}'. Commands and archives of a data directory cannot stand here."
        )
    if not (speaker or left_out) or (channel and not channel.isdecimal()):
        raise FormatError("it needs a speaker, and its channel must be empty or a number.")
    span = span_of(cell["start"].strip(), cell["end"].strip(), duration="", may_be_open=True)
    number = int(channel) if channel else None
    return Utterance(
        cell["words"],
        speaker,
        span,
        source=table.name,
        file=path,
        channel=number,
        key=Path(file).stem,
        left_out=left_out,
    )
