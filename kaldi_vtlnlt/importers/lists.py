"""Reading tables of transcripts: CSV, TSV, JSON lines, or lines that start or end with a file name.

There are two kinds. In a "list", each row names a recording and gives its words or speaker. A "timed table" has the
base name of one recording, and each row gives the start time, end time and words of an utterance in it.
"""

from __future__ import annotations

import csv
import io
import json
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..kaldi.tables.reader import FormatError
from ..support.errors import log, shorten, warn_about
from .corpus import MAX_SECONDS, Utterance
from .labels import parse_time
from .speakers import labelled
from .transcripts import TRANSCRIPT_EXTENSIONS, is_about_speech, read_text
from .words import Vocabulary

# The headers of each kind of column, the least ambiguous first.
_TEXT = (
    *("transcript", "transcription", "sentence", "text", "normalized_text"),
    *("words", "word", "wrd", "prompt", "utterance"),
)
_SPEAKER = ("speaker", "speaker_id", "speaker_name", "spk", "spk_id", "client_id", "child", "student", "participant")
_START = ("start", "start_time", "begin", "begin_time", "offset")
_END = ("end", "end_time", "stop")
_FILE = re.compile(r"((audio|wav|sound)_?)?(file|path)s?_?(name|path)?")
# Less certain than `_FILE`: file_id may be a running number.
_RECORDING = re.compile(
    rf"(audio|wave?|sound|recording|clip)s?(_?(name|id))?|{_FILE.pattern}[\W_]*((id|no|nr|number)\W*)?"
)
_NEARLY_A_TIME = re.compile(r"(start|begin|end|stop)(?![a-z]).+")
_TIME = re.compile(r"[+-]?((\d+:){1,2}\d+([.,]\d*)?|(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?)")
_DELIMITERS = "\t|;,"
_TABLE_SYNTAX = re.compile(f'["{_DELIMITERS}]')

_ROWS_BEFORE_HEADER = 20
_ROWS_TO_JUDGE = 200  # the number of rows that decide which column has the transcripts
_LONGEST_UTTERANCE = 100  # seconds; integers that give longer utterances are milliseconds, as Whisper writes them

Row = Sequence[str]


class _Table(NamedTuple):
    """One way of splitting a file into cells."""

    rows: Sequence[Row]
    delimiter: str = " "


class RecordingIndex:
    """Finds recordings by name, with or without the extension. Case matters only where it tells recordings apart."""

    def __init__(self, recordings: Iterable[Path]) -> None:
        self._folders = {path: {"", *map(_comparable, path.parts[:-1])} for path in recordings}
        self._known_folders = set().union(*self._folders.values())
        self._by_name: dict[tuple[str, str], list[Path]] = {}  # by the name, and by any one of the folders above
        for path, folders in self._folders.items():
            for name in {_comparable(path.name), _comparable(path.stem)}:
                for folder in folders:
                    self._by_name.setdefault((name, folder), []).append(path)

    def has_folder(self, name: str) -> bool:
        return _comparable(name) in self._known_folders

    def has(self, name: str) -> bool:
        return (_comparable(name), "") in self._by_name

    def find(self, name: str, folders: Iterable[str] = (), parent: Path | None = None) -> list[Path]:
        """Find the recordings of this name that lie below all the given folders, and directly in `parent` if given.

        Unknown folder names are ignored. If several recordings' names differ only in case, only the one that matches
        `name` exactly is returned, or nothing if none does.
        """
        written = set(map(_composed, folders))
        wanted = {"", *map(_comparable, written)} & self._known_folders
        fewest = min((self._by_name.get((_comparable(name), folder), []) for folder in wanted), key=len)
        found = [path for path in fewest if wanted <= self._folders[path] and parent in (None, path.parent)]
        if len(found) < 2:
            return found
        exactness = {
            path: (len(written.intersection(map(_composed, path.parts[:-1]))), is_exact_name(name, path))
            for path in found
        }
        best = max(exactness.values())
        found = [path for path in found if exactness[path] == best]
        return found if best[1] or len({_composed(path.stem) for path in found}) == 1 else []

    def name_in(self, cell: str) -> str:
        """Return the recording name in a cell, or "". The extension may differ, as the file may have been converted."""
        written = _as_path(cell)
        has_extension = re.fullmatch(r"\.[a-zA-Z]\w{1,3}", written.suffix)
        return (
            written.name if self.has(written.name) else written.stem if has_extension and self.has(written.stem) else ""
        )


def is_exact_name(name: str, recording: Path) -> bool:
    """Tell whether `name` starts with the recording's base name, compared case-sensitively."""
    return _composed(name).startswith(_composed(recording.stem))


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def _comparable(name: str) -> str:
    return _composed(name).casefold()


def _as_path(cell: str) -> PurePosixPath:
    return PurePosixPath(cell.strip().replace("\\", "/"))


class Listed(NamedTuple):
    utterances: dict[Path, list[Utterance]]
    is_guessed: bool  # no header says which column has the transcripts


def read_list(path: Path, index: RecordingIndex, vocabulary: Vocabulary) -> Listed:
    """Read a table, such as a CSV file, whose rows name a recording in `index` and give its words or speaker.

    The result has the utterances of each recording, and is empty if the file is not such a table.
    """
    column = _file_column(list(_ways_to_split(read_text(path, vocabulary))), index, vocabulary, path)
    if column is None:
        return Listed({}, False)
    rows, file_column, count = column.table.rows, column.number, len(column.names)
    names = [_cell(row, file_column) for row in rows if index.name_in(_cell(row, file_column))]
    # A stray transcript may start with a word that is some recording's name.
    has_ids = any(re.search(r"\w[./\\_-]\w|[^\W\d]\d", name) for name in names)
    if path.suffix.lower() in TRANSCRIPT_EXTENSIONS and not has_ids and count <= max(len(rows) / 2, 1):
        return Listed({}, False)
    header_row = max(_find_header(rows, file_column, index), 0 if column.has_header_row else -1)
    headers = [as_header(cell) for cell in rows[header_row]] if header_row >= 0 else []
    headers = [header if number != file_column else "" for number, header in enumerate(headers)]
    rows = rows[header_row + 1 :]
    text_column, speaker_column = _column(headers, _TEXT), _column(headers, _SPEAKER)
    is_guessed = text_column is None
    if is_guessed:
        taken = {
            file_column,
            speaker_column,
            *(place for place, header in enumerate(headers) if is_about_speech(header)),
        }
        text_column = _wordiest_column(rows, taken, bool(headers), vocabulary)
    if text_column is None and speaker_column is None:
        return Listed({}, False)

    if _column(headers, _START) is None or _column(headers, (*_END, "duration")) is None:
        near = [header for header in headers if _NEARLY_A_TIME.fullmatch(header) and header not in _START + _END]
        warn_about(near, f"{path}: columns are not read as times. Head them start and end, and give seconds")

    if headers and text_column not in (None, len(headers) - 1):
        warn_about(
            [_cell(row, file_column) for row in rows if "".join(row[len(headers) :]).strip()],
            f"{path}: rows have more cells than the header, so their words may be cut short. Put quotes around a cell"
            f" that holds {column.table.delimiter!r}",
        )

    named_folders = sorted({_as_path(name).parent.name for name in names} - {""})
    names_folders = any(map(index.has_folder, named_folders))
    if named_folders and not names_folders:
        log.info(
            "%s names folders that are not here, such as %s, so only file names are matched.",
            path,
            shorten(named_folders[0]),
        )
    matches: list[tuple[Path, str, Utterance]] = []
    unmatched = []
    in_rows = _utterances(column.table._replace(rows=rows), headers, text_column)
    for row, utterance in zip(rows, in_rows, strict=True):
        cell = _cell(row, file_column)
        if path.stem == "invalidated":  # Common Voice's list of rejected clips
            utterance = utterance._replace(left_out="listeners rejected it")
        folder = _as_path(cell).parent
        name = index.name_in(cell)
        recordings = index.find(name, [*_folders_above(folder, path), utterance.speaker])
        is_elsewhere = names_folders and folder.name and not index.has_folder(folder.name)
        if is_elsewhere or len({recording.parent for recording in recordings}) != 1:
            unmatched.append(cell or " ".join(row))
            continue
        matches += [(recording, name, utterance) for recording in recordings]
    named_exactly = {recording for recording, name, _ in matches if is_exact_name(name, recording)}
    found: dict[Path, dict[Utterance, None]] = {}  # a repeated row counts once
    for recording, name, utterance in matches:
        if recording in named_exactly and not is_exact_name(name, recording):  # the row of a missing sIt, beside sit
            unmatched.append(name)
        else:
            found.setdefault(recording, {})[utterance] = None
    warn_about(unmatched, f"{path}: rows name no recording, or one of several of the same name")
    ambiguous = {
        each
        for each, utterances in found.items()
        if len(utterances) > 1 and not any(utterance.span for utterance in utterances)
    }
    warn_about(
        sorted(each.name for each in ambiguous), f"{path}: recordings have several rows but no times, so none is used"
    )
    return Listed(
        {each: list(utterances) for each, utterances in found.items() if each not in ambiguous},
        is_guessed and text_column is not None,
    )


def _folders_above(written: PurePosixPath, list_file: Path) -> tuple[str, ...]:
    """List folder names that help to tell which of several same-named recordings a transcript table's row means.

    `written` is the folder part of the path in the row. It is resolved against the folder of the table, `list_file`, if
    that gives an existing folder. If the row has only a file name, the table's name is added: Ann.csv suggests Ann/.
    """
    from_list = os.path.normpath(list_file.parent / written)
    folders = Path(from_list).parts if os.path.isdir(from_list) else written.parts
    return folders if written.parts else (*folders, list_file.stem)


def read_timed_table(path: Path, vocabulary: Vocabulary) -> list[Utterance]:
    """Read one recording's utterances from a table with start, end and text columns. Any other file gives none."""
    tables = [table for table in _ways_to_split(read_text(path, vocabulary)) if _has_timed_headers(table)]
    if not tables:
        return []
    table = max(tables, key=lambda each: _words_kept_whole(each, vocabulary))
    headers = [as_header(cell) for cell in table.rows[0]]
    return _utterances(table._replace(rows=table.rows[1:]), headers, _column(headers, _TEXT))


def _has_timed_headers(table: _Table) -> bool:
    headers = [as_header(cell) for row in table.rows[:1] for cell in row]
    return all(_column(headers, names) is not None for names in (_START, (*_END, "duration"), _TEXT))


def _utterances(table: _Table, headers: Sequence[str], text_column: int | None) -> list[Utterance]:
    rows, delimiter = table
    width = len(headers) or Counter(map(len, rows)).most_common(1)[0][0]
    if not headers and text_column == min(len(row) for row in rows if len(row) > 1) - 1:
        width = text_column + 1
    times = [[_cell(row, _column(headers, names)) for names in (_START, _END, ["duration"])] for row in rows]
    spans = [_span_of(start, end, duration) for start, end, duration in times]
    if "".join(map("".join, times)).isdecimal() and any(
        span and span[1] - span[0] > _LONGEST_UTTERANCE for span in spans
    ):
        log.info("A table's times are whole numbers too large for seconds, so they are taken for milliseconds.")
        spans = [span and (span[0] / 1000, span[1] / 1000) for span in spans]
    for span, cells in zip(spans, times, strict=True):
        if not all(abs(time) <= MAX_SECONDS for time in span or ()):
            written = " and ".join(f"'{shorten(cell)}'" for cell in cells if cell)
            raise FormatError(f"the times {written} go beyond the limit of {MAX_SECONDS} seconds.")
    # Commas in a last column are often left unquoted.
    texts = [delimiter.join(row[text_column:]) if text_column == width - 1 else _cell(row, text_column) for row in rows]
    speakers = [_cell(row, _column(headers, _SPEAKER)) for row in rows]
    return [labelled(text.strip(), speaker, span) for text, speaker, span in zip(texts, speakers, spans, strict=True)]


def _ways_to_split(text: str) -> Iterator[_Table]:
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    with suppress(ValueError, AttributeError, RecursionError):
        items = json.loads(text) if text.startswith("[") else [json.loads(line) for line in lines]
        keys = list(dict.fromkeys(key for item in items for key, _ in item.items()))
        yield _Table([keys, *([str(item[key]) if item.get(key) is not None else "" for key in keys] for item in items)])
    for delimiter in _DELIMITERS:
        plain = [row for line in text.split("\n") if "".join(row := line.split(delimiter)).strip()]
        # Whisper and Common Voice write TSV in which a quote is part of the sentence, and no cell has two lines.
        with suppress(csv.Error):
            rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True))
            if not any("\n" in cell and "\t" in cell for row in rows for cell in row):
                yield _Table(_with_spaces([row for row in rows if "".join(row).strip()], plain), delimiter)
        yield _Table(plain, delimiter)
    yield _Table([re.split(r":?\s+", line, maxsplit=1) for line in lines])  # Kaldi, LibriSpeech
    sclite = (re.fullmatch(r"(.*)\(([^()]+)\)", line) for line in lines)  # also Sphinx
    yield _Table([match.groups() for match in sclite if match])


def _with_spaces(rows: Sequence[Row], plain: Sequence[Row]) -> list[Row]:
    """Restore the spaces after delimiters, which the csv module skips, so that rejoined cells tell "a, b" from "a,b".

    `plain` is the same lines split without regard to quotes. A row with no match there gets one space between cells.
    """
    as_written = {tuple(cell.lstrip(" ") for cell in row): row for row in plain}
    return [as_written.get(tuple(row)) or [f" {cell}" for cell in row] for row in rows]


def _words_kept_whole(table: _Table, vocabulary: Vocabulary) -> int:
    """Score a way of splitting a file by the lexicon, in which a quote or a delimiter may be a letter.

    An in-vocabulary word with such a letter counts for the split, and any other token with a quote counts against it.
    """
    tokens = (token for row in table.rows for cell in row for token in cell.split() if _TABLE_SYNTAX.search(token))
    return sum(1 if token in vocabulary else -('"' in token) for token in tokens)


class _FileColumn(NamedTuple):
    """A candidate for the column of a transcript table that holds the recordings' file names.

    The table's format is unknown, so several ways of splitting it are tried. `table` is one of them, and `number`
    is the column's index in its rows.
    """

    table: _Table
    number: int
    names: set[str]  # the cells that are names of recordings
    header_rank: int  # 2 for a header such as "file", 1 for one such as "audio" or "file_id", otherwise 0
    has_header_row: bool  # whether the table's first row has such a header in any column

    @property
    def is_numbers(self) -> bool:
        return all(name.strip().isdecimal() for name in self.names)

    @property
    def rank(self) -> tuple[int, bool, int]:
        return self.header_rank, any(_as_path(name).suffix for name in self.names), len(self.names)


def _file_column(
    tables: Sequence[_Table], index: RecordingIndex, vocabulary: Vocabulary, path: Path
) -> _FileColumn | None:
    """Choose the column of a transcript table that holds the recordings' file names, or None if no column does.

    `tables` has the same file split into cells in several ways. Columns are ranked by their header, then by whether
    their cells have file extensions, then by how many cells name a recording. That count comes last because a column of
    row numbers or ages also matches recordings named 1.wav, 2.wav. The lexicon decides between splits that tie.
    """
    columns = [column for table in tables for column in _candidate_columns(table, index)]
    best_header = max((column.header_rank for column in columns), default=0)  # even if its files are all missing
    columns = [column for column in columns if column.header_rank == best_header or not column.is_numbers]
    most = max((len(column.names) for column in columns), default=0)
    columns = [column for column in columns if column.names and (column.header_rank or 2 * len(column.names) >= most)]
    if not columns:
        return None
    top_rank = max(column.rank for column in columns)
    tied = [column for column in columns if column.rank == top_rank]
    best = max(tied, key=lambda column: _words_kept_whole(column.table, vocabulary))
    rivals = [column for column in columns if column.table is best.table and column.header_rank == best.header_rank]
    if best.is_numbers and len(rivals) > 1:
        log.warning(
            "%s: several columns could name the recordings, and column %d is taken. Head the right one 'file'.",
            *(path, best.number + 1),
        )
    return best


def _candidate_columns(table: _Table, index: RecordingIndex) -> list[_FileColumn]:
    header_row = _file_header_row(table.rows, index)
    rows = table.rows[header_row or 0 :]  # a caption, such as "Class,2", may look as if it named a recording
    table = table._replace(rows=rows)
    header_ranks = {} if header_row is None else _header_ranks(rows[0])
    names: dict[int, set[str]] = {}
    for row in rows[1:] if header_ranks else rows:
        for number, cell in enumerate(row if len(row) > 1 else ()):
            if index.name_in(cell):
                names.setdefault(number, set()).add(cell)
    return [
        _FileColumn(table, number, names.get(number, set()), header_ranks.get(number, 0), bool(header_ranks))
        for number in sorted(names.keys() | header_ranks.keys())
    ]


def _header_ranks(row: Row) -> dict[int, int]:
    """Map each column whose header suggests file names to a rank: higher for `file` than for `audio` or `file_id`."""
    headers = enumerate(map(as_header, row if len(row) > 1 else ()))
    return {number: 2 if _FILE.fullmatch(each) else 1 for number, each in headers if _RECORDING.fullmatch(each)}


def _file_header_row(rows: Sequence[Row], index: RecordingIndex) -> int | None:
    """Find the row that has a header such as "file", and not just a transcript that is the word "file"."""
    top = rows[: _ROWS_BEFORE_HEADER + 1]
    has_name = [any(map(index.name_in, row)) for row in top]
    ranks = {place: found for place, row in enumerate(top[:_ROWS_BEFORE_HEADER]) if (found := _header_ranks(row))}
    for place in ranks:
        if any(as_header(cell) in _TEXT + _SPEAKER for cell in top[place]):
            return place
    for place, columns in reversed(ranks.items()):
        heads_names = any(index.name_in(_cell(row, number)) for row in top[place + 1 :] for number in columns)
        if not has_name[place] and (heads_names or not any(has_name[:place])):
            return place
    return None


def as_header(cell: str) -> str:
    """Normalise a column header: "File name" becomes file_name."""
    return "_".join(cell.lower().replace("-", " ").split())


def _column(headers: Sequence[str], names: Sequence[str]) -> int | None:
    return next((headers.index(name) for name in names if name in headers), None)


def _find_header(rows: Sequence[Row], file_column: int, index: RecordingIndex) -> int:
    """Find the header row, above the first recording and perhaps below a caption. Return -1 if there is none."""
    first = next(number for number, row in enumerate(rows) if index.name_in(_cell(row, file_column)))
    for number in range(first):
        if any(as_header(cell) in _TEXT + _SPEAKER for cell in rows[number]):
            return number
    return 0 if first == 1 and len(rows[0]) > 1 and not re.search(r"[\d.]", _cell(rows[0], file_column)) else -1


def _wordiest_column(
    rows: Sequence[Row], taken: set[int | None], has_headers: bool, vocabulary: Vocabulary
) -> int | None:
    """Guess the transcript column: the one with the most in-vocabulary words in its distinct cells."""
    rows = rows[:_ROWS_TO_JUDGE]
    cells: dict[int, set[str]] = {}
    for row in rows:
        for number, cell in enumerate(row):
            # Figures are times or counts, unless they are in the lexicon and no other cell could hold the words.
            is_text = cell.strip(" 0123456789.,:/-") or (
                len(row) == 2 and cell.strip() and vocabulary.has_every_token(cell)
            )
            if number not in taken and is_text:
                cells.setdefault(number, set()).add(cell)

    def words(number: int) -> tuple[int, int]:
        unknown, total = vocabulary.count_unknown(word for cell in cells[number] for word in vocabulary.spell(cell))
        return total - unknown, total

    best = max(cells, key=words, default=None)
    if best is None:
        return None
    # A column of single words may as well hold names or genders. It counts only without headers, and if rows differ.
    known, total = words(best)
    is_word_list = known and not has_headers and len(cells[best]) > len(rows) / 2
    return best if total > len(cells[best]) or is_word_list else None


def _cell(row: Row, column: int | None) -> str:
    return row[column].strip() if column is not None and column < len(row) else ""


def parse_seconds(cell: str) -> float:
    """Parse a time as spreadsheets write it. Raises `FormatError` for anything else.

    >>> [parse_seconds(cell) for cell in ("1.5", "1,5", ".5", "1.5E-01", "1:02.5", "-2")]
    [1.5, 1.5, 0.5, 0.15, 62.5, -2.0]
    """
    cell = unicodedata.normalize("NFKC", cell)
    if not _TIME.fullmatch(cell):
        raise FormatError(f"'{shorten(cell)}' is not a time. Write seconds, such as 62.5 or 1:02.5.")
    seconds = parse_time(cell.lstrip("+-"))
    return -seconds if cell.startswith("-") else seconds


def _span_of(start: str, end: str, duration: str) -> tuple[float, float] | None:
    if not start and not end:
        return None
    first, second = (parse_seconds(cell) if cell else None for cell in (start, end or duration))
    if first is None or second is None:
        given = shorten(start or end)
        log.warning(
            "a row of a table has the time '%s' but not its other time, so it stands for a whole recording.", given
        )
        return None
    return first, second if end else first + second
