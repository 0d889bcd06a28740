"""Text files as people save them, in; as Kaldi wants them, out.

Ids are bytes to Kaldi. Bytes that are not UTF-8 are therefore carried through unchanged, and only ASCII white
space separates fields.
"""

from __future__ import annotations

import codecs
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from .atomic import PathLike, atomic_file
from .errors import VtlnError

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def to_text(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def to_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def c_sorted(keys: Iterable[str]) -> list[str]:
    """The order of `LC_ALL=C sort`, which Kaldi requires."""
    return sorted(keys, key=to_bytes)


def fields(text: str) -> list[str]:
    return [to_text(field) for field in to_bytes(text).split()]


def parse_number(text: str, where: str) -> float:
    """A finite number as C reads it. Python's own `float` would also take `nan` and `1_0`."""
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        hint = " Write decimals with a point." if "," in text else ""
        raise VtlnError(f"{where}: '{text}' is not a finite number.{hint}")
    return float(text)


def parse_integer(text: str, where: str) -> int:
    if not re.fullmatch(r"[+-]?\d{1,18}", text, re.ASCII):
        raise VtlnError(f"{where}: '{text}' is not a whole number.")
    return int(text)


def wide_encoding(start: bytes) -> str | None:
    """The encoding of UTF-16 or UTF-32 text, from its byte-order mark or from where its zero bytes lie."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    head = start[:64]
    for encoding, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) * 2 > len(high) and 0 not in low:
            return encoding
    return None


def split_lines(data: bytes, name: PathLike) -> Iterator[tuple[int, bytes]]:
    """The numbered, trimmed, non-blank lines of a text file's content."""
    encoding = wide_encoding(data)
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            raise VtlnError(f"{name}: broken {encoding} text. Save it as UTF-8.") from error
    if b"\0" in data:
        raise VtlnError(f"{name}: expected a text file, found binary data.")
    for number, line in enumerate(data.splitlines(), 1):
        # A mark can start any line of a file that was joined from several.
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
    """Lines of `key value`, where the value is the rest of the line."""
    entries: dict[str, str] = {}
    for number, line in split_lines(data, name):
        parts = line.split(None, 1)
        key = to_text(parts[0])
        if key in entries:
            raise VtlnError(f"{name}:{number}: duplicate key {key}. Keep one of its lines.")
        if len(parts) == 1 and not allow_empty:
            raise VtlnError(f"{name}:{number}: expected a key and a value, found only '{key}'.")
        entries[key] = to_text(parts[1]) if len(parts) == 2 else ""
    return entries


def read_map(path: PathLike, allow_empty: bool = False) -> dict[str, str]:
    return parse_map(read_bytes(path), path, allow_empty)


def write_text(path: PathLike, text: str) -> None:
    with atomic_file(path) as stream:
        stream.write(to_bytes(text))


def write_lines(path: PathLike, lines: Iterable[object]) -> None:
    write_text(path, "".join(f"{line}\n" for line in lines))


def write_map(path: PathLike, entries: Mapping[str, object]) -> None:
    write_lines(path, (f"{key} {entries[key]}".rstrip(" ") for key in c_sorted(entries)))


def write_record(path: PathLike, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """A JSON file in one of the project's own formats."""
    record = {"format": f"kaldi-vtlnlt {kind}", "version": version, **content}
    write_text(path, json.dumps(record, indent=1, default=os.fspath) + "\n")


def read_record(path: PathLike, kind: str, version: int, needed: Iterable[str] = ()) -> dict[str, Any]:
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
