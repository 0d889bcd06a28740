"""utterances.csv: the table of what was read, which a user can correct in a spreadsheet and pass as the speech.

The table is the user's work, so it is read strictly. Where a row could mean two things, that is an error which names
the row, and nothing is guessed.
"""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ..kaldi.tables.reader import FormatError
from ..support.errors import VtlnError, abbreviate_keys, require, shorten, warn_about
from ..support.textfile import to_text, wide_encoding, write_text
from .corpus import MAX_SECONDS, TO_THE_END, Corpus, Utterance
from .ids import as_id
from .lists import as_header, parse_seconds
from .speakers import plain_label
from .transcripts import decode_text, file_content
from .words import Vocabulary

TABLE = "utterances.csv"
COLUMNS = ("file", "start", "end", "speaker", "words", "source", "left_out", "set_aside", "channel")
MAX_CHANNEL = 1023

_REQUIRED = ("file", "speaker", "words")
_OPTIONAL = ("start", "end", "left_out", "channel")  # the other columns are only information
_DELIMITERS = ",;\t|"
_ROWS_BEFORE_HEADER = 20
_SNIFFED_BYTES = 4096

_WORKBOOK_EXTENSIONS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".fods", ".numbers")
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # zip, and Excel's older container

# What a spreadsheet would run as a formula, or convert into a number or a date. An apostrophe keeps it text.
_NO_PLAIN_TEXT = re.compile(r"(?s)'*(?:[=+\-@\t\r].*|0\d+|\d{12,}|\d+(?:[-/:.,eE]\d+)+%?)")
# JSON can spell these characters, but no text file can hold them. U+DC80 to U+DCFF stand for bytes, and stay.
_UNWRITABLE = re.compile(r"[\0\ud800-\udc7f\udd00-\udfff]")


class _Row(NamedTuple):
    number: int  # as a spreadsheet shows it
    cells: list[str]


def table_rows(utterances: Sequence[Utterance]) -> list[list[str]]:
    """Give the cells of each utterance, in the order of `COLUMNS`."""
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
    """Write all rows of a corpus. `read_table` gives them back unchanged."""

    def guarded(column: str, cell: str) -> str:
        cell = _UNWRITABLE.sub(" ", cell)
        return f"'{cell}" if column not in ("start", "end") and _NO_PLAIN_TEXT.fullmatch(cell) else cell

    text = io.StringIO()
    csv.writer(text).writerows([COLUMNS, *(list(map(guarded, COLUMNS, row)) for row in table_rows(corpus.rows))])
    write_text(path, f"\ufeff{text.getvalue()}")  # without a byte-order mark, Excel assumes a code page


def is_table(path: Path) -> bool:
    """Tell whether the file given as the input speech is meant as a table of utterances, like utterances.csv.

    Spreadsheet workbooks count too, so that `read_table` can refuse them with an explanation.
    """
    return path.is_file() and (
        path.suffix.lower() in (".csv", ".tsv", *_WORKBOOK_EXTENSIONS) or _has_headers(path, _REQUIRED)
    )


def is_our_table(path: Path) -> bool:
    """Tell whether a file has the headers of utterances.csv, including left_out, unlike a user's transcript table."""
    return _has_headers(path, (*_REQUIRED, "left_out"))


def _has_headers(path: Path, names: Sequence[str]) -> bool:
    with suppress(OSError):
        if path.is_file():
            with open(path, "rb") as stream:
                start = stream.read(_SNIFFED_BYTES)
            lines = start.decode(wide_encoding(start) or "utf-8-sig", "replace").splitlines()[:_ROWS_BEFORE_HEADER]
            cells = (re.split(f"[{_DELIMITERS}]", line.replace('"', "")) for line in lines)
            return any(set(names) <= set(map(as_header, row)) for row in cells)
    return False


def read_table(path: Path, vocabulary: Vocabulary) -> list[Utterance]:
    """Read the utterances of an utterances.csv that the user may have edited.

    Every row is returned. Any text in a row's left_out column marks its utterance as not to be used.

    Raises:
        VtlnError: If the file is a workbook, a header is missing or misspelt, or a row is damaged.
    """
    try:
        text = _read_text(path, vocabulary)
        with _fields_up_to(len(text)):
            delimiter, header_number = _find_header(text)
            parsed = list(_parse(text, delimiter))
        header = parsed[header_number - 1]
        columns = _find_columns(header, path)
        _check_captions(parsed[: header_number - 1], columns, path.parent)
        rows = [row for row in parsed[header_number:] if "".join(row.cells).strip()]
        _check_widths(rows, len(header.cells), delimiter, path)
        _warn_of_unheaded_columns(header, rows, path)
        utterances = [_as_utterance(row, columns, delimiter, path) for row in rows]
    except FormatError as error:
        raise VtlnError(f"{path}: {error}") from error
    require(utterances, f"{path}: it has no rows.")
    return _with_one_spelling(utterances, path)


def _read_text(path: Path, vocabulary: Vocabulary) -> str:
    data = file_content(path)
    if data.startswith(_WORKBOOK_SIGNATURES) or path.suffix.lower() in _WORKBOOK_EXTENSIONS:
        raise FormatError('it is a spreadsheet workbook. Save it as "CSV UTF-8", and pass that file.')
    # After a byte-order mark, bytes that are not UTF-8 are those of a file name, as `write_table` keeps them.
    is_utf8 = data.startswith(codecs.BOM_UTF8) and b"\0" not in data
    return (to_text(data) if is_utf8 else decode_text(data, vocabulary)).lstrip("\ufeff").rstrip("\x1a")


@contextmanager
def _fields_up_to(length: int) -> Iterator[None]:
    """Raise the csv module's limit on a cell, which the transcript of a long recording can exceed."""
    previous = csv.field_size_limit(max(length, csv.field_size_limit()))
    try:
        yield
    finally:
        csv.field_size_limit(previous)


def _parse(text: str, delimiter: str) -> Iterator[_Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            yield _Row(number, cells)
    except csv.Error as error:
        raise _bad_quote(number + 1) from error


def _bad_quote(row: int) -> FormatError:
    return FormatError(
        f"row {row}: a cell starts with a quotation mark, but does not end with one. Remove the quote, or enclose the"
        " whole cell in quotes and double the quotes inside it."
    )


def _find_header(text: str) -> tuple[str, int]:
    """Find the delimiter and the row that give the most known headers. A caption may stand above that row."""
    best = (0, ",", 1)
    failure = _missing_headers(_REQUIRED)
    for delimiter in _DELIMITERS:
        try:
            for row in islice(_parse(text, delimiter), _ROWS_BEFORE_HEADER):
                count = len(set(COLUMNS).intersection(map(as_header, row.cells)))
                if count > best[0]:
                    best = (count, delimiter, row.number)
        except FormatError as error:
            if all(name in text[:_SNIFFED_BYTES].lower() for name in _REQUIRED):  # a bad quote hides the headers
                failure = error
    if not best[0]:
        raise failure
    return best[1:]


def _check_captions(rows: Sequence[_Row], columns: dict[str, int], folder: Path) -> None:
    """Raise `FormatError` if one of the `rows` above the header is an utterance, as after sorting the whole sheet."""
    for row in rows:
        filled = [cell for cell in row.cells if cell.strip()]
        is_full = len(filled) >= len(_REQUIRED) and len(row.cells) > max(columns[name] for name in _REQUIRED)
        if is_full or any(_find_recording(cell, folder) for cell in filled):
            raise FormatError(f"row {row.number}: it stands above the column headers. Move the headers to the top.")


def _missing_headers(names: Sequence[str]) -> FormatError:
    return FormatError(
        f"it lacks the column headers {', '.join(names)}, which {TABLE} has in its first row. For a list of your own,"
        " pass the folder that holds it and the recordings."
    )


def _find_columns(header: _Row, path: Path) -> dict[str, int]:
    """Map each column name of utterances.csv to its position in the header row.

    Raises `FormatError` if a header is repeated, a required one is missing, or an unknown one resembles a missing one
    ("End (s)" for end). If an optional column is missing, unknown headers get a warning, as one may be that column.
    So does a header that resembles an existing one ("words (corrected)"), as it may hold the user's corrections.
    """
    names = [as_header(cell) for cell in header.cells]
    if repeated := [name for name, count in Counter(names).items() if count > 1 and name in COLUMNS]:
        raise FormatError(f"row {header.number}: several columns are headed {repeated[0]}. Keep only one of them.")
    absent = [name for name in (*_REQUIRED, *_OPTIONAL) if name not in names]
    unknown = [cell.strip() for cell, name in zip(header.cells, names, strict=True) if name and name not in COLUMNS]
    near_misses = [f"'{cell}' to {name}" for cell in unknown for name in absent if _resembles(cell, name)]
    if near_misses:
        raise FormatError(
            f"row {header.number}: rename the column headers {abbreviate_keys(near_misses)}. Times must be in seconds."
            " If such a column means something else, remove it."
        )
    if missing := [name for name in absent if name in _REQUIRED]:
        raise _missing_headers(missing)
    if absent:
        warn_about(unknown, f"{path}: it has no column {' or '.join(absent)}, and these other columns are ignored")
    else:
        similar = [cell for cell in unknown if any(_resembles(cell, name) for name in (*_REQUIRED, *_OPTIONAL))]
        warn_about(similar, f"{path}: columns are ignored. To use one, put it in place of the column that it resembles")
    return {name: names.index(name) for name in COLUMNS if name in names}


def _resembles(header: str, column: str) -> bool:
    """Tell whether a header is a column's name with an addition or a typing error.

    >>> [_resembles(header, "end") for header in ("End (s)", "endtime", "edn", "gender")]
    [True, True, True, False]
    """
    parts = re.findall(r"[a-z]+", header[:100].lower())
    letters, wanted = "".join(parts), column.replace("_", "")
    is_similar = bool(get_close_matches(letters, [wanted], cutoff=0.75)) or sorted(letters) == sorted(wanted)
    return is_similar or letters.startswith(wanted) or wanted in parts


def _check_widths(rows: Sequence[_Row], width: int, delimiter: str, path: Path) -> None:
    """Raise `FormatError` for a row of utterances.csv with more cells than the header has (`width`).

    An unquoted comma in the words column shifts the later cells to the right. The source cell would then land in the
    left_out column, and exclude the utterance.

    A row with fewer cells than most gets only a warning, because Excel can omit the empty cells at the end of a row.
    """
    is_padded = len(rows) > 1 and len({len(row.cells) for row in rows}) == 1
    for row in rows:
        if len(row.cells) > width and (not is_padded or "".join(row.cells[width:]).strip()):
            raise FormatError(
                f"row {row.number}: it has {len(row.cells)} cells, but the header has {width}. Put quotes around a"
                f" cell that holds {delimiter!r}."
            )
    [(usual, _)] = Counter([width, *(min(len(row.cells), width) for row in rows)]).most_common(1)
    warn_about(
        [f"row {row.number}" for row in rows if len(row.cells) < usual],
        f"{path}: rows have fewer cells than the others. Check that each of their cells is under the right header",
    )


def _warn_of_unheaded_columns(header: _Row, rows: Sequence[_Row], path: Path) -> None:
    filled = {place for row in rows for place, cell in enumerate(row.cells) if cell.strip()}
    # pandas writes its row numbers into a first column without a header.
    unheaded = [place for place in sorted(filled - {0}) if not header.cells[place].strip()]
    warn_about([f"column {place + 1}" for place in unheaded], f"{path}: columns have no header, and are ignored")


def _as_utterance(row: _Row, columns: dict[str, int], delimiter: str, table: Path) -> Utterance:
    if _has_swallowed_rows(row, columns, delimiter, table.parent):
        raise _bad_quote(row.number)
    cell = dict.fromkeys(COLUMNS, "") | {"source": table.name}
    cell |= {name: _unguarded(row.cells[place]) for name, place in columns.items() if place < len(row.cells)}
    file, left_out = _find_recording(cell["file"], table.parent), cell["left_out"].strip()
    utterance = Utterance(
        cell["words"],
        cell["speaker"].strip(),
        source=cell["source"],
        file=file or cell["file"],
        key=Path(file or cell["file"]).stem,
        left_out=left_out,
        row=row.number,
    )
    try:
        utterance = utterance._replace(span=_parse_span(cell["start"].strip(), cell["end"].strip()))
        utterance = utterance._replace(channel=_parse_channel(cell["channel"].strip()))
        _check_usable(utterance, exists=bool(file))
    except FormatError as error:
        if not left_out:  # a row may be left out for the very reason that it is wrong
            raise FormatError(f"row {row.number}: {error}") from error
    return utterance


def _has_swallowed_rows(row: _Row, columns: dict[str, int], delimiter: str, folder: Path) -> bool:
    """Detect two stray quotes in different rows. They are valid CSV, but make one cell of the rows between them."""
    last_required = max(columns[name] for name in _REQUIRED)
    for cell in row.cells:
        for line in re.split(r"[\r\n]+", cell)[1:]:
            fields = line.split(delimiter)
            if len(fields) > last_required and _find_recording(fields[columns["file"]].strip('"'), folder):
                return True
    return False


def _unguarded(cell: str) -> str:
    return cell.removeprefix("'") if _NO_PLAIN_TEXT.fullmatch(cell) else cell


def _find_recording(cell: str, folder: Path) -> str | None:
    """Return the absolute path of the file that a table cell names relative to `folder`, or None if there is none.

    The cell is tried as written, and then without leading and trailing spaces.
    """
    paths = (os.path.abspath(folder / name) for name in (cell, cell.strip()))
    return next((path for path in paths if os.path.lexists(path) and not os.path.isdir(path)), None)


def _parse_span(start: str, end: str) -> tuple[float, float] | None:
    if not start and not end:
        return None
    span = parse_seconds(start or "0"), parse_seconds(end) if end else TO_THE_END
    for cell, seconds in zip((start, end), span, strict=True):
        if abs(seconds) > MAX_SECONDS:
            raise FormatError(f"'{shorten(cell)}' is beyond the limit for times, {MAX_SECONDS} seconds.")
    return span


def _parse_channel(cell: str) -> int | None:
    if not cell:
        return None
    match = re.fullmatch(r"(\d{1,4})([.,]0*)?", cell)  # pandas writes 1.0 in a column with empty cells
    if not match or int(match[1]) > MAX_CHANNEL:
        raise FormatError(f"the channel '{shorten(cell)}' must be empty, or a number from 0 to {MAX_CHANNEL}.")
    return int(match[1])


def _check_usable(utterance: Utterance, exists: bool) -> None:
    if not exists:
        advice = "The column takes plain files, and not the commands or archives of a data directory."
        if not utterance.file.isascii() or "?" in utterance.file:  # Excel writes ? for a letter outside its code page
            advice = 'If the letters of this name look wrong, save the table as "CSV UTF-8".'
        raise FormatError(f"there is no recording '{shorten(utterance.file)}'. {advice}")
    if not utterance.speaker:
        raise FormatError("it needs a speaker.")
    start, end = utterance.span or (0, TO_THE_END)
    if start < 0 or (end <= start and end != TO_THE_END):
        raise FormatError(f"it lasts from {start:g} to {end:g} s. The start must be 0 or more, and before the end.")


def _with_one_spelling(utterances: Sequence[Utterance], path: Path) -> list[Utterance]:
    """Make "Ann Lee" and Ann_Lee one speaker. Names that differ in case stay apart, as the folders ann and Ann do."""
    spellings: dict[str, str] = {}
    renamed = []
    for utterance in utterances:
        speaker = as_id(utterance.speaker)
        renamed.append(utterance._replace(speaker=spellings.setdefault(unicodedata.normalize("NFC", speaker), speaker)))
    similar: dict[str, list[str]] = {}
    for speaker in spellings.values():
        similar.setdefault(re.sub(r"[\s\u200b-\u200f\ufeff']", "", plain_label(speaker)), []).append(speaker)
    warn_about(
        [" and ".join(names) for names in similar.values() if len(names) > 1],
        f"{path}: speakers have nearly the same name, but are kept apart. Spell one speaker's name in one way",
    )
    return renamed
