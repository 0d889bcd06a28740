"""Reading Kaldi tables and single objects: rspecifiers, archives and scp files.

An archive is a sequence of records, each a key, a space and an object. An scp file has a key and an entry on each line.
The entry is the object's rxfilename: `feats.ark:1042`, a file or a command. For a matrix, it may end in a range such as
`[3:5]`.
"""

from __future__ import annotations

import codecs
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from io import BufferedReader, BytesIO
from typing import BinaryIO, NamedTuple, TypeVar, cast

import numpy as np

from ...support.atomic import PathLike, refuse_overwrite
from ...support.errors import RefusedError, VtlnError, log, require
from ...support.processes import Switches
from ...support.spool import ArrayLocation, append_array, read_array
from ...support.textfile import parse_map, parse_number, split_lines, to_text, wide_encoding
from ...warping.functions import check_warp
from .reader import BINARY_MARK, FormatError, Reader, read_word
from .streams import check_entry_allowed, file_behind, open_file, open_input, seek, split_offset
from .values import read_matrix, select_range

Value = TypeVar("Value")

_READ_OPTIONS = {"b", "t", "o", "no", "s", "ns", "cs", "ncs", "p", "np", "bg"}
_RANGE = re.compile(r"(.+)\[([^][]*)\]", re.DOTALL)
_BINARY_NUMBER_ENTRY = re.compile(rb"\S+ \0B[\x04\x08]")  # a key, the binary mark, and the size of a float or double


class Rspecifier(NamedTuple):
    kind: str  # "ark" or "scp"
    name: str  # the rxfilename


def is_rspecifier(name: str) -> bool:
    prefix, colon, _ = name.partition(":")
    if not colon:
        return False
    return any(option.strip() in ("ark", "scp") for option in prefix.split(","))


def parse_rspecifier(rspecifier: str) -> Rspecifier:
    """Split an rspecifier into its kind (`ark` or `scp`) and its rxfilename.

    Kaldi's options, such as `s` and `cs`, are accepted and ignored. For the `p` option, see `is_permissive`.
    """
    prefix, _, name = rspecifier.partition(":")
    kinds = {option.strip() for option in prefix.split(",")} - _READ_OPTIONS
    if not is_rspecifier(rspecifier) or len(kinds) != 1:
        raise VtlnError(f"'{rspecifier}' is not an rspecifier. Write ark:FILE or scp:FILE.")
    return Rspecifier(kinds.pop(), name)


def is_permissive(rspecifier: str) -> bool:
    """Return whether an rspecifier has Kaldi's `p` option, which skips unreadable entries. False with `--strict`."""
    options = [option.strip() for option in rspecifier.partition(":")[0].split(",")]
    return is_rspecifier(rspecifier) and "p" in options and "np" not in options and not Switches.current().strict


def split_range(entry: str) -> tuple[str, str | None]:
    """Split `feats.ark:7[3:5]` into `feats.ark:7` and `3:5`."""
    match = _RANGE.fullmatch(entry) if entry.endswith("]") else None
    return (match[1], match[2]) if match else (entry, None)


def entry_file(entry: str) -> str | None:
    """Return the path of the file that an scp entry reads, or None for a command or standard input."""
    name, _ = split_range(entry)
    return file_behind(name)


class EntryReader:
    """Reads the objects that scp entries point to, keeping the most recently used archive open.

    Reading a file listed in `outputs` raises a `RefusedError`, because that input would be overwritten.
    """

    def __init__(self, outputs: Sequence[str | None] = ()) -> None:
        self._outputs = outputs
        self._path = ""
        self._stream: BufferedReader | None = None

    def __enter__(self) -> EntryReader:
        return self

    def __exit__(self, *_: object) -> None:
        self._close_archive()

    def _close_archive(self) -> None:
        if self._stream:
            self._stream.close()
        self._path = ""
        self._stream = None

    def read(self, entry: str, read_value: Callable[[Reader], Value], table: PathLike, key: str) -> Value:
        """Read the object that an scp entry points to, using `read_value`. `table` and `key` are for error messages."""
        try:
            name, ranges = split_range(entry)
            value = self._read(name, read_value)
            if ranges is None:
                return value
            if not (isinstance(value, np.ndarray) and value.ndim == 2):
                raise FormatError("only a matrix can have a range.")
            return cast(Value, select_range(value, ranges))
        except FormatError as error:
            raise VtlnError(f"{table}: key {key} ({entry}): {error}") from error
        except RefusedError as error:
            raise RefusedError(f"{table}: key {key}: {error}") from error
        except VtlnError as error:
            raise VtlnError(f"{table}: key {key}: {error}") from error

    def read_start(self, entry: str, max_rows: int | None, table: PathLike, key: str) -> np.ndarray:
        """Return the first `max_rows` rows of an scp entry's matrix, or all rows if `max_rows` is None.

        For a binary matrix in an archive, the other rows are not decoded, which saves memory.
        """
        is_archived = entry.rpartition(":")[2].isdigit()  # and so neither a command nor a range
        read_value = partial(read_matrix, max_rows=max_rows) if max_rows and is_archived else read_matrix
        return self.read(entry, read_value, table, key)[:max_rows]

    def _read(self, name: str, read_value: Callable[[Reader], Value]) -> Value:
        path, offset = split_offset(name)
        if offset is None:
            check_entry_allowed(name)
            refuse_overwrite(self._outputs, [file_behind(name)])
            with open_input(name) as stream:
                return read_value(Reader(stream))
        if path != self._path or not self._stream:
            self._close_archive()
            refuse_overwrite(self._outputs, [path])
            self._stream = open_file(path)
            self._path = path
        seek(self._stream, offset, path)
        return read_value(Reader(self._stream))


def _as_plain_text(stream: BufferedReader, name: str) -> BufferedReader:
    """Return the stream with any byte-order mark removed and UTF-16/32 converted. Binary Kaldi data is unaffected."""
    start = stream.peek(64)
    if wide_encoding(start):
        lines = [line + b"\n" for _, line in split_lines(stream.read(), name)]
        return BufferedReader(BytesIO(b"".join(lines)))
    if start.startswith(codecs.BOM_UTF8):
        stream.read(len(codecs.BOM_UTF8))
    return stream


def _read_archive(
    stream: BufferedReader, name: str, read_value: Callable[[Reader], Value]
) -> Iterator[tuple[str, Value]]:
    seen: set[str] = set()
    where = name
    try:
        while word := read_word(stream):
            if word == b"[" or word.startswith(BINARY_MARK):
                hint = "" if seen else " If this is a single object, not an archive, drop the ark: before its name."
                raise VtlnError(f"{name}: entry {len(seen) + 1} has an empty key.{hint}")
            if min(word) < 32:  # a control character
                raise FormatError("found binary data where the next key should be: the archive is damaged.")
            key = to_text(word)
            where = f"{name}: key {key}"
            if key in seen:
                raise FormatError("duplicate key.")
            seen.add(key)
            yield key, read_value(Reader(stream))
    except FormatError as error:
        raise VtlnError(f"{where}: {error}") from error


def read_table(
    rspecifier: str, read_value: Callable[[Reader], Value], outputs: Sequence[str | None] = ()
) -> Iterator[tuple[str, Value]]:
    """Yield the (key, value) pairs of a Kaldi table in order, parsing each value with `read_value`.

    Reading a file listed in `outputs` raises a `RefusedError`, because that input would be overwritten.
    """
    kind, name = parse_rspecifier(rspecifier)
    refuse_overwrite(outputs, [file_behind(name)])
    permissive = is_permissive(rspecifier)
    if kind == "scp":
        yield from read_entries(read_text_table(name).items(), read_value, name, outputs, permissive)
    else:
        with open_input(name) as stream:
            try:
                yield from _read_archive(_as_plain_text(stream, name), name, read_value)
            except VtlnError as error:
                if not permissive:
                    raise
                log.warning("skipped, with the rest of the archive: %s", error)


def read_entries(
    entries: Iterable[tuple[str, str]],
    read_value: Callable[[Reader], Value],
    table: str,
    outputs: Sequence[str | None],
    permissive: bool = False,
) -> Iterator[tuple[str, Value]]:
    """Yield (key, value) for each (key, entry) line of an scp file. If `permissive`, skip bad entries and warn."""
    with EntryReader(outputs) as reader:
        for key, entry in entries:
            try:
                yield key, reader.read(entry, read_value, table, key)
            except VtlnError as error:
                if not permissive or isinstance(error, RefusedError):
                    raise
                log.warning("skipped: %s", error)


def read_matrices(rspecifier: str) -> Iterator[tuple[str, np.ndarray]]:
    """Read a Kaldi table of matrices, one entry at a time. They may be binary, compressed or text.

    Args:
        rspecifier: The table, as Kaldi's programs name it: `ark:feats.ark`, `scp:feats.scp` or `ark:command |`.

    Returns:
        The (key, matrix) pairs in the table's order. A matrix is float32 unless it was stored as double or text.

    Raises:
        VtlnError: During iteration, if the rspecifier is malformed, a file cannot be read, a command fails, a key is
            repeated, or an entry is not a finite matrix.
    """
    return read_table(rspecifier, read_matrix)


def table_name(specifier: PathLike) -> str:
    """Return the rxfilename of a table given as `ark:FILE`, `scp:FILE` or a plain path."""
    name = os.fspath(specifier)
    return parse_rspecifier(name).name if is_rspecifier(name) else name


def read_text_table(specifier: PathLike, allow_empty: bool = False) -> dict[str, str]:
    """Read a table of text values, such as utt2spk."""
    name = table_name(specifier)
    with open_input(name) as stream:
        data = stream.read()
    return parse_map(data, name, allow_empty)


def read_numbers(specifier: PathLike) -> dict[str, float]:
    """Read a table of finite numbers, such as spk2warp."""
    specifier = os.fspath(specifier)
    name = table_name(specifier)
    if is_rspecifier(specifier) and parse_rspecifier(specifier).kind == "scp":
        return dict(read_table(specifier, Reader.real))
    with open_input(name) as stream:
        data = stream.read()
    if _BINARY_NUMBER_ENTRY.match(data):
        return dict(_read_archive(BufferedReader(BytesIO(data)), name, Reader.real))
    return {key: parse_number(value, f"{name}: key {key}") for key, value in parse_map(data, name).items()}


def read_object(name: PathLike, read_value: Callable[[Reader], Value]) -> Value:
    """Read a file that holds one object, such as a matrix or a model."""
    name = os.fspath(name)
    with open_input(name) as stream:
        try:
            return read_value(Reader(_as_plain_text(stream, name)))
        except FormatError as error:
            raise VtlnError(f"{name}: {error}") from error


class TransformTable:
    """Random access by key to transform matrices, which are spooled to a temporary file to save memory."""

    def __init__(self, name: str, spool: BinaryIO, locations: dict[str, ArrayLocation]) -> None:
        self.name = name
        self._spool = spool
        self._locations = locations
        # Cache the last matrix: a speaker's utterances are consecutive, and all use the same transform.
        self._last_key: str | None = None
        self._last_matrix = np.zeros((0, 0), np.float32)

    def __contains__(self, key: str) -> bool:
        return key in self._locations

    def __getitem__(self, key: str) -> np.ndarray:
        if key != self._last_key:
            if key not in self._locations:
                raise VtlnError(f"{self.name}: there is no transform for {key}. Are its keys speakers or utterances?")
            self._last_matrix = read_array(self._spool.fileno(), self._locations[key])
            self._last_key = key
        return self._last_matrix


@contextmanager
def open_transforms(rspecifiers: Sequence[str], outputs: Sequence[str | None] = ()) -> Iterator[TransformTable]:
    """Yield one `TransformTable` with the matrices of all `rspecifiers`. For a repeated key, the last table wins."""
    with tempfile.TemporaryFile() as spool:
        locations = {}
        for rspecifier in rspecifiers:
            for key, matrix in read_table(rspecifier, read_matrix, outputs):
                locations[key] = append_array(spool, matrix.astype(np.float32))
        spool.flush()
        yield TransformTable(" ".join(rspecifiers), spool, locations)


def read_warps(specifier: PathLike) -> dict[str, float]:
    """Read a table such as spk2warp, given as a path or an rspecifier."""
    name = table_name(specifier)
    warps = {key: check_warp(warp, f"{name}: the warp of {key}") for key, warp in read_numbers(specifier).items()}
    require(warps, f"{name}: there are no warps.")
    return warps
