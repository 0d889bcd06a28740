"""Data that is spooled to a scratch file, so that memory does not grow with the amount of speech."""

from __future__ import annotations

import io
import os
import pickle
import stat
import weakref
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO, Generic, NamedTuple, TypeVar, cast

import numpy as np

from .atomic import naming
from .errors import VtlnError

Value = TypeVar("Value")

_BUFFER_BYTES = 256 * 1024
MAX_IN_MEMORY = 16 * 2**20
_COPY_BYTES = 2**20


class ArrayLocation(NamedTuple):
    """The byte offset, shape and dtype of an array in a spool file."""

    offset: int
    shape: tuple[int, ...]
    dtype: str


def append_array(stream: BinaryIO, array: np.ndarray) -> ArrayLocation:
    """Append an array to a spool file, and return its location. Flush the stream before calling `read_array`."""
    data = array.tobytes()
    location = ArrayLocation(stream.tell(), array.shape, array.dtype.str)
    stream.write(data)
    return location


def read_array(descriptor: int, location: ArrayLocation) -> np.ndarray:
    """Read an array from a spool file. The file position is unchanged, so forked workers can share the descriptor."""
    array = np.empty(location.shape, location.dtype)
    os.preadv(descriptor, [array], location.offset)  # type: ignore[list-item]
    return array


class Spooled(NamedTuple):
    """A reference to a value in a `Spool`. It is small, so that it can be sent to a job in place of the value."""

    path: str
    offset: int
    size: int
    checksum: int  # makes a job's signature depend on the value

    def load(self) -> Any:
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            return pickle.loads(os.pread(descriptor, self.size, self.offset))
        finally:
            os.close(descriptor)


class Spool:
    """A scratch file of pickled values. Any job can load a value through its `Spooled` reference."""

    def __init__(self, path: Path) -> None:
        self._path = str(path)
        path.write_bytes(b"")

    def add(self, values: Iterable[tuple[str, object]]) -> dict[str, Spooled]:
        """Append (key, value) pairs, and return a reference to each value by its key."""
        references = {}
        with naming(self._path), open(self._path, "ab") as stream:
            for key, value in values:
                data = pickle.dumps(value, protocol=5)
                references[key] = Spooled(self._path, stream.tell(), len(data), zlib.crc32(data))
                stream.write(data)
        return references


class SpooledList(Generic[Value]):
    """An append-only list of picklable values, which spills to the file `path` when its memory buffer is full."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._buffer = io.BytesIO()

    def append(self, value: Value) -> None:
        pickle.dump(value, self._buffer, protocol=5)
        if self._buffer.tell() > _BUFFER_BYTES:
            self.flush()

    def flush(self) -> None:
        """Write the buffered values to the file, so that a `SpooledList` in another process can read them."""
        with naming(self._path), open(self._path, "ab") as stream:
            stream.write(self._buffer.getvalue())
        self._buffer = io.BytesIO()

    def __iter__(self) -> Iterator[Value]:
        if self._path.exists():
            with open(self._path, "rb", buffering=_BUFFER_BYTES) as stream:
                yield from _unpickle_all(stream)
        yield from _unpickle_all(io.BytesIO(self._buffer.getvalue()))


def _unpickle_all(stream: BinaryIO) -> Iterator[Any]:
    while True:
        try:
            yield pickle.load(stream)
        except EOFError:
            return


class LongMatrix:
    """A matrix that is built and read in blocks of rows. All blocks but the first are kept in a temporary file."""

    def __init__(self, blocks: Iterable[np.ndarray] = ()) -> None:
        self.rows = 0
        self._first: list[np.ndarray] = []
        self._locations: list[ArrayLocation] = []
        self._file: BinaryIO | None = None
        for block in blocks:
            if len(block):
                self._append(block)

    def _append(self, block: np.ndarray) -> None:
        self.rows += len(block)
        if not self._first:
            self._first.append(block)
            return
        import tempfile

        if not self._file:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        with naming(tempfile.gettempdir()):
            self._locations.append(append_array(self._file, block))
            self._file.flush()

    def blocks(self) -> Iterator[np.ndarray]:
        yield from self._first
        if self._file:
            for location in self._locations:
                yield read_array(self._file.fileno(), location)


class LargeBytes:
    """A stand-in for `bytes` too large for memory: it supports `len` and slicing, and reads a file on demand.

    Its content is `header`, such as a corrected audio header, followed by the file's bytes from `start` to `stop`.
    """

    def __init__(self, descriptor: int, start: int, stop: int, header: bytes = b"") -> None:
        self.descriptor = os.dup(descriptor)
        weakref.finalize(self, os.close, self.descriptor)
        self.start = start
        self._stop = stop
        self._header = header

    def __len__(self) -> int:
        return len(self._header) + self._stop - self.start

    def __getitem__(self, span: slice) -> bytes:
        start, stop, _ = span.indices(len(self))
        first = max(start - len(self._header), 0)
        size = max(stop - len(self._header) - first, 0)
        return self._header[start:stop] + os.pread(self.descriptor, size, self.start + first)

    def is_whole_file(self) -> bool:
        return not self._header and len(self) == os.fstat(self.descriptor).st_size


Bytes = bytes | LargeBytes


def read_spooled(stream: IO[bytes], size: int | None = None, already_read: bytes = b"") -> Bytes:
    """Read the next `size` bytes of a stream, or all the rest if `size` is None, without using much memory.

    Up to `MAX_IN_MEMORY` bytes are returned as `bytes`. More are returned as a `LargeBytes`, which refers to the
    stream's file if that is a regular file, and otherwise to a temporary copy. `already_read` is the data that the
    caller has just read from the stream. It is included at the start of the result.
    """
    wanted = 1 << 63 if size is None else size
    if isinstance(getattr(stream, "raw", None), io.FileIO):
        status = os.fstat(stream.fileno())
        if stat.S_ISREG(status.st_mode):
            start = stream.tell()
            stop = min(start + wanted, status.st_size)
            if stop - start > MAX_IN_MEMORY:
                stream.seek(stop)
                return LargeBytes(stream.fileno(), start - len(already_read), stop)

    pieces = [already_read]
    count = 0
    while count <= MAX_IN_MEMORY:
        pieces.append(stream.read(min(wanted - count, _COPY_BYTES)))
        if not pieces[-1]:
            return b"".join(pieces)
        count += len(pieces[-1])
    return _copy_to_file(b"".join(pieces), stream, wanted - count)


def _copy_to_file(start: bytes, stream: IO[bytes], size: int) -> LargeBytes:
    import tempfile

    with tempfile.TemporaryFile(buffering=0) as file:
        piece = start
        while piece:
            try:
                while piece:
                    piece = piece[file.write(piece) :]
            except OSError as error:
                raise VtlnError(
                    f"{tempfile.gettempdir()}: cannot write a temporary file: {error.strerror}. Set TMPDIR elsewhere."
                ) from error
            piece = stream.read(min(size, _COPY_BYTES))
            size -= len(piece)
        return LargeBytes(file.fileno(), 0, file.tell())


def as_whole_file(data: Bytes) -> LargeBytes:
    """Return `data` as a complete file that another program can read, copying it to a temporary file if necessary."""
    if isinstance(data, LargeBytes) and data.is_whole_file():
        return data
    stream = as_stream(data)
    return _copy_to_file(stream.read(1), stream, len(data))


def splice(header: bytes, data: Bytes, start: int, stop: int) -> Bytes:
    """Return `header` followed by `data[start:stop]`. `data` must come from `read_spooled`, with no header added."""
    if isinstance(data, bytes):
        return header + data[start:stop]
    return LargeBytes(data.descriptor, data.start + min(start, stop), data.start + stop, header)


def as_stream(data: Bytes) -> IO[bytes]:
    return io.BytesIO(data) if isinstance(data, bytes) else cast(IO[bytes], _Stream(data))


class _Stream(io.RawIOBase):
    def __init__(self, data: LargeBytes) -> None:
        self._data = data
        self._position = 0

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        piece = self._data[self._position : self._position + len(buffer)]
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: len(self._data)}[whence]
        self._position = max(origin + offset, 0)
        return self._position
