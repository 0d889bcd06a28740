"""Reading text files in the encodings that editors save, and writing them as Kaldi expects.

Kaldi treats ids as bytes. Bytes that are not UTF-8 are therefore passed through unchanged (as surrogate escapes),
and only ASCII white space separates fields.
"""

from __future__ import annotations

import codecs
import csv
import io
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from .atomic import PathLike, atomic_file
from .errors import VtlnError, shorten

# UTF-32 first: its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_INTEGER = re.compile(r"[+-]?\d{1,18}", re.ASCII)  # 18 digits fit in 64 bits

_KEY = re.compile(r"\S+", re.ASCII)

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def to_text(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def to_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def c_sorted(keys: Iterable[str]) -> list[str]:
    """Sort in the order of `LC_ALL=C sort`, which Kaldi requires."""
    return sorted(keys, key=to_bytes)


def fields(text: str) -> list[str]:
    """Split as Kaldi does. `str.split` would also cut at Unicode spaces, which may be part of a word."""
    return [to_text(field) for field in to_bytes(text).split()]


def parse_number(text: str, where: str) -> float:
    """Parse a finite number as C reads it. Python's `float` would also accept `nan` and `1_0`."""
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        hint = " Write decimals with a point." if "," in text else ""
        raise VtlnError(f"{where}: '{shorten(text)}' is not a finite number.{hint}")
    return float(text)


def parse_integer(text: str, where: str) -> int:
    if not _INTEGER.fullmatch(text):
        raise VtlnError(f"{where}: '{shorten(text)}' is not a whole number.")
    return int(text)


def wide_encoding(start: bytes) -> str | None:
    """Detect the encoding of UTF-16 or UTF-32 text, from its byte-order mark or from where its zero bytes lie."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    even_bytes = start[0:64:2]
    odd_bytes = start[1:64:2]
    if _looks_like_utf16(high_bytes=odd_bytes, low_bytes=even_bytes):
        return "utf-16-le"
    if _looks_like_utf16(high_bytes=even_bytes, low_bytes=odd_bytes):
        return "utf-16-be"
    return None


def _looks_like_utf16(high_bytes: bytes, low_bytes: bytes) -> bool:
    """Return whether text is mostly ASCII characters in UTF-16, given the high and low bytes of its 16-bit units.

    It is if most high bytes are zero, and no low byte is.
    """
    return high_bytes.count(0) > len(high_bytes) / 2 and 0 not in low_bytes


def split_lines(data: bytes, name: PathLike) -> Iterator[tuple[int, bytes]]:
    """Yield the numbered, trimmed, non-blank lines of a text file's content."""
    encoding = wide_encoding(data)
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise VtlnError(f"{name}: broken {encoding} text. Save it as UTF-8.") from error
    if b"\0" in data:
        raise VtlnError(f"{name}: expected a text file, found binary data.")
    for number, line in enumerate(data.splitlines(), 1):
        # In a concatenation of several files, any line can start with a byte-order mark.
        line = line.removeprefix(codecs.BOM_UTF8).strip()
        if line:
            yield number, line


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise VtlnError(f"{path}: cannot read it: {error.strerror}.") from error


def read_lines(path: PathLike) -> list[str]:
    return [to_text(line) for _, line in split_lines(read_bytes(path), path)]


def parse_map(data: bytes, name: PathLike, allow_empty: bool = False) -> dict[str, str]:
    """Parse lines of `key value`, where the value is the rest of the line."""
    entries: dict[str, str] = {}
    for number, line in split_lines(data, name):
        parts = line.split(maxsplit=1)
        key = to_text(parts[0])
        value = to_text(parts[1]) if len(parts) == 2 else ""
        if key in entries:
            raise VtlnError(f"{name}:{number}: duplicate key {shorten(key)}. Keep one of its lines.")
        if not value and not allow_empty:
            raise VtlnError(f"{name}:{number}: expected a key and a value, found only '{shorten(key)}'.")
        entries[key] = value
    return entries


def read_map(path: PathLike, allow_empty: bool = False) -> dict[str, str]:
    return parse_map(read_bytes(path), path, allow_empty)


def write_text(path: PathLike, text: str) -> None:
    with atomic_file(path) as stream:
        stream.write(to_bytes(text))


def write_lines(path: PathLike, lines: Iterable[object]) -> None:
    write_text(path, "".join(f"{line}\n" for line in lines))


def write_map(path: PathLike, entries: Mapping[str, object]) -> None:
    """Write lines of `key value` in Kaldi's order. A key with an empty value stands alone.

    Raises:
        VtlnError: If a key has white space or a value has a line break. Kaldi would read other entries than were
            written, and in an scp file one of them could be a command.
    """
    lines = []
    for key in c_sorted(entries):
        line = f"{key} {entries[key]}".rstrip(" ")
        if not _KEY.fullmatch(key) or "\n" in line or "\r" in line:
            raise VtlnError(
                f"{Path(path).name}: cannot write the entry '{shorten(line)}'. A Kaldi table allows no white space in"
                " a key and no line break in a value. Rename the file or folder."
            )
        lines.append(line)
    write_lines(path, lines)


def write_record(path: PathLike, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """Write `content` as a JSON object, with the added keys "format" ("kaldi-vtlnlt <kind>") and "version"."""
    record = {"format": f"kaldi-vtlnlt {kind}", "version": version, **content}
    write_text(path, json.dumps(record, indent=1, default=os.fspath) + "\n")


def read_record(path: PathLike, kind: str, version: int, needed: Iterable[str] = ()) -> dict[str, Any]:
    """Read a JSON file from `write_record` into a dict.

    Raises `VtlnError` unless the file is of this `kind`, has a version up to `version`, and has the `needed` keys.
    """
    try:
        record = json.loads("\n".join(read_lines(path)))
    except (ValueError, RecursionError) as error:
        raise VtlnError(f"{path}: not valid JSON: {error}.") from error
    if not isinstance(record, dict) or record.get("format") != f"kaldi-vtlnlt {kind}":
        raise VtlnError(f"{path}: not a kaldi-vtlnlt {kind} file.")
    if record.get("version") not in range(1, version + 1):
        raise VtlnError(
            f"{path}: format version {record.get('version')}, but this release reads up to {version}. Upgrade it."
        )
    for key in needed:
        if key not in record:
            raise VtlnError(f"{path}: the entry '{key}' is missing. Make the file again.")
    return record


def _as_text(cell: object) -> object:
    """Put an apostrophe before a cell that starts like a formula, which a spreadsheet would otherwise run."""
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
