"""Tables of sentences: CSV or TSV, JSON lines, or lines that start or end with a file's name.

One is a list of recordings, or else the timed utterances of the recording whose name it has.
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
from ..support.errors import log, warn_about
from .corpus import TO_THE_END, Utterance
from .speakers import labelled
from .transcripts import TRANSCRIPT_ENDINGS, is_about_speech, parse_time, read_text
from .words import Vocabulary

# The titles of each column, the surest first.
_TEXT = (
    *("transcript", "transcription", "sentence", "text", "normalized_text"),
    *("words", "word", "wrd", "prompt", "utterance"),
)
_SPEAKER = ("speaker", "speaker_id", "speaker_name", "spk", "spk_id", "client_id", "child", "student", "participant")
_START = ("start", "start_time", "begin", "begin_time", "offset")
_END = ("end", "end_time", "stop")
_ROWS_TO_JUDGE = 200  # which column has the sentences
_LONGEST_TURN = 100  # seconds; whole numbers that give longer utterances are milliseconds, as Whisper writes them

Row = Sequence[str]


class RecordingIndex:
    """Finds recordings by their names, with or without endings. Neither case nor macOS's accents count."""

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

    def find(self, name: str, folders: Iterable[str] = ()) -> list[Path]:
        """Find the recordings of this name that lie below all those of these folders which hold any recording."""
        wanted = {"", *map(_comparable, folders)} & self._known_folders
        fewest = min((self._by_name.get((_comparable(name), folder), []) for folder in wanted), key=len)
        return [path for path in fewest if wanted <= self._folders[path]]

    def name_in(self, cell: str) -> str:
        """Give the recording's name that a cell holds, if any. It may have been converted, and have another ending."""
        written = _as_path(cell)
        has_ending = re.fullmatch(r"\.[a-zA-Z]\w{1,3}", written.suffix)
        return written.name if self.has(written.name) else written.stem if has_ending and self.has(written.stem) else ""


def _comparable(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _as_path(cell: str) -> PurePosixPath:
    return PurePosixPath(cell.strip().replace("\\", "/"))


class Listed(NamedTuple):
    utterances: dict[Path, list[Utterance]]
    is_guessed: bool  # no title says which column has the words


def read_list(path: Path, index: RecordingIndex, vocabulary: Vocabulary) -> Listed:
    """Read the utterances of each recording that a file lists. There are none if it is no such list."""
    tables = [(*_file_column(rows, index), rows) for rows in _ways_to_split(read_text(path, vocabulary))]
    count, file_column, rows = max(tables, key=lambda table: table[0])
    names = [_cell(row, file_column) for row in rows if index.name_in(_cell(row, file_column))]
    # A stray transcript may start with a word that is some recording's name.
    has_ids = any(re.search(r"\w[./\\_-]\w|[^\W\d]\d", name) for name in names)
    if not count or (path.suffix.lower() in TRANSCRIPT_ENDINGS and not has_ids and count <= max(len(rows) / 2, 1)):
        return Listed({}, False)
    header = _find_header(rows, file_column, index)
    titles = [as_title(cell) for cell in rows[header]] if header >= 0 else []
    titles = [title if number != file_column else "" for number, title in enumerate(titles)]
    rows = rows[header + 1 :]
    text_column, speaker_column = _column(titles, _TEXT), _column(titles, _SPEAKER)
    is_guessed = text_column is None
    if is_guessed:
        taken = {file_column, speaker_column, *(place for place, title in enumerate(titles) if is_about_speech(title))}
        text_column = _wordiest_column(rows, taken, bool(titles), vocabulary)
    if text_column is None and speaker_column is None:
        return Listed({}, False)

    named_folders = sorted({_as_path(name).parent.name for name in names} - {""})
    names_folders = any(map(index.has_folder, named_folders))
    if named_folders and not names_folders:
        log.info("%s names folders that are not here, such as %s. So it goes by file names.", path, named_folders[0])
    found: dict[Path, list[Utterance]] = {}
    unmatched = []
    for row, utterance in zip(rows, _utterances(rows, titles, text_column), strict=True):
        cell = _cell(row, file_column)
        if path.stem == "invalidated":  # Common Voice's
            utterance = utterance._replace(left_out="listeners rejected it")
        folder = _as_path(cell).parent
        recordings = index.find(index.name_in(cell), [*_folders_above(folder, path), utterance.speaker])
        is_elsewhere = names_folders and folder.name and not index.has_folder(folder.name)
        if is_elsewhere or len({recording.parent for recording in recordings}) != 1:
            unmatched.append(cell or " ".join(row))
            continue
        for recording in recordings:
            if utterance not in found.setdefault(recording, []):
                found[recording].append(utterance)
    warn_about(unmatched, f"{path}: rows name no recording, or one of several of the same name")
    in_doubt = {
        each
        for each, utterances in found.items()
        if len(utterances) > 1 and not any(utterance.span for utterance in utterances)
    }
    warn_about(
        sorted(each.name for each in in_doubt), f"{path}: recordings have several rows but no times, so none is used"
    )
    return Listed(
        {each: utterances for each, utterances in found.items() if each not in in_doubt},
        is_guessed and text_column is not None,
    )


def _folders_above(written: PurePosixPath, list_file: Path) -> tuple[str, ...]:
    """Name what may be folders above a listed recording. A path leads from the list, if it can; Ann.csv is of Ann/."""
    from_list = os.path.normpath(list_file.parent / written)
    folders = Path(from_list).parts if os.path.isdir(from_list) else written.parts
    return folders if written.parts else (*folders, list_file.stem)


def read_timed_table(path: Path, vocabulary: Vocabulary) -> list[Utterance]:
    """Read the utterances of one recording from a table with the columns start, end and text. Other files give none."""
    for titles, *rows in filter(None, _ways_to_split(read_text(path, vocabulary))):
        titles = [as_title(cell) for cell in titles]
        if all(_column(titles, names) is not None for names in (_START, (*_END, "duration"), _TEXT)):
            return _utterances(rows, titles, _column(titles, _TEXT))
    return []


def _utterances(rows: Sequence[Row], titles: Sequence[str], text_column: int | None) -> list[Utterance]:
    width = len(titles) or Counter(map(len, rows)).most_common(1)[0][0]
    if not titles and text_column == min(len(row) for row in rows if len(row) > 1) - 1:
        width = text_column + 1
    times = [[_cell(row, _column(titles, names)) for names in (_START, _END, ["duration"])] for row in rows]
    spans = [span_of(start, end, duration) for start, end, duration in times]
    if "".join(map("".join, times)).isdecimal() and any(span and span[1] - span[0] > _LONGEST_TURN for span in spans):
        log.info("A table's times are whole numbers too large for seconds, so they are taken for milliseconds.")
        spans = [span and (span[0] / 1000, span[1] / 1000) for span in spans]
    # Commas in a last column are often left unquoted.
    texts = [", ".join(row[text_column:]) if text_column == width - 1 else _cell(row, text_column) for row in rows]
    speakers = [_cell(row, _column(titles, _SPEAKER)) for row in rows]
    return [labelled(text.strip(), speaker, span) for text, speaker, span in zip(texts, speakers, spans, strict=True)]


def _ways_to_split(text: str) -> Iterator[list[Row]]:
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    with suppress(ValueError, AttributeError, RecursionError):
        items = json.loads(text) if text.startswith("[") else [json.loads(line) for line in lines]
        keys = list(dict.fromkeys(key for item in items for key, _ in item.items()))
        yield [keys, *([str(item[key]) if item.get(key) is not None else "" for key in keys] for item in items)]
    for delimiter in "\t|;,":
        # Whisper and Common Voice write TSV in which a quote is part of the sentence, and no cell has two lines.
        with suppress(csv.Error):
            rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True))
            if not any("\n" in cell and "\t" in cell for row in rows for cell in row):
                yield [row for row in rows if "".join(row).strip()]
        yield [row for line in text.split("\n") if "".join(row := line.split(delimiter)).strip()]
    yield [re.split(r":?\s+", line, maxsplit=1) for line in lines]  # Kaldi, LibriSpeech
    yield [match.groups() for line in lines if (match := re.fullmatch(r"(.*)\(([^()]+)\)", line))]  # sclite, Sphinx


def _file_column(rows: Sequence[Row], index: RecordingIndex) -> tuple[int, int]:
    """Find how many recordings one column names at most, and that column. A row's number may be a file's name too."""
    named: dict[int, set[str]] = {}
    for row in rows:
        for number, cell in enumerate(row if len(row) > 1 else ()):
            if index.name_in(cell):
                named.setdefault(number, set()).add(cell)
    if not named:
        return 0, 0
    best = max(named, key=lambda number: (len(named[number]), sum("." in cell for cell in named[number])))
    return len(named[best]), best


def as_title(cell: str) -> str:
    return "_".join(cell.lower().replace("-", " ").split())


def _column(titles: Sequence[str], names: Sequence[str]) -> int | None:
    return next((titles.index(name) for name in names if name in titles), None)


def _find_header(rows: Sequence[Row], file_column: int, index: RecordingIndex) -> int:
    """Find the row of titles, above the first recording and perhaps below a caption. It is -1 if there is none."""
    first = next(number for number, row in enumerate(rows) if index.name_in(_cell(row, file_column)))
    for number in range(first):
        if any(as_title(cell) in _TEXT + _SPEAKER for cell in rows[number]):
            return number
    return 0 if first == 1 and len(rows[0]) > 1 and not re.search(r"[\d.]", _cell(rows[0], file_column)) else -1


def _wordiest_column(
    rows: Sequence[Row], taken: set[int | None], has_titles: bool, vocabulary: Vocabulary
) -> int | None:
    """Guess the column of sentences: that with the most words in its different cells, and if it can be, known ones."""
    rows = rows[:_ROWS_TO_JUDGE]
    cells: dict[int, set[str]] = {}
    for row in rows:
        for number, cell in enumerate(row):
            if number not in taken and cell.strip(" 0123456789.,:/-"):
                cells.setdefault(number, set()).add(cell)

    def words(number: int) -> tuple[int, int]:
        unknown, total = vocabulary.count_unknown(word for cell in cells[number] for word in vocabulary.spell(cell))
        return total - unknown, total

    best = max(cells, key=words, default=None)
    if best is None:
        return None
    # One word a row is as likely a name or a sex. It counts only with no title against it, and if the rows differ.
    known, total = words(best)
    is_word_list = known and not has_titles and len(cells[best]) > len(rows) / 2
    return best if total > len(cells[best]) or is_word_list else None


def _cell(row: Row, column: int | None) -> str:
    return row[column].strip() if column is not None and column < len(row) else ""


def span_of(start: str, end: str, duration: str, may_be_open: bool = False) -> tuple[float, float] | None:
    if not all(re.fullmatch(r"((\d+:){0,2}\d+([.,]\d+)?)?", time) for time in (start, end or duration) if start or end):
        raise FormatError(f"'{start}' and '{end or duration}' are no times in seconds.")
    if may_be_open and (start or end):
        return parse_time(start or "0"), parse_time(end) if end else TO_THE_END
    if not start or not (end or duration):
        return None
    return parse_time(start), parse_time(end) if end else parse_time(start) + parse_time(duration)
