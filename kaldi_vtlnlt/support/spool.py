"""Arrays parked in a scratch file, to give a stream random access without holding it in memory."""

from __future__ import annotations

import os
import weakref
import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from .atomic import naming


class Slot(NamedTuple):
    """Where an array lies in the file, and what is needed to read it back."""

    offset: int
    shape: tuple[int, ...]
    dtype: str
    checksum: int  # makes a job's signature follow the content


def park(stream: BinaryIO, array: np.ndarray) -> Slot:
    """Append an array to the file. Flush the stream before fetching it."""
    data = array.tobytes()
    slot = Slot(stream.tell(), array.shape, array.dtype.str, zlib.crc32(data))
    stream.write(data)
    return slot


def fetch(descriptor: int, slot: Slot) -> np.ndarray:
    """Read an array back. The file's position stays, so forked workers can share one descriptor."""
    array = np.empty(slot.shape, slot.dtype)
    os.preadv(descriptor, [array], slot.offset)  # type: ignore[list-item]
    return array


def fetch_from(path: str, slot: Slot) -> np.ndarray:
    """Read an array back, for a job that has only the file's name."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        return fetch(descriptor, slot)
    finally:
        os.close(descriptor)


class LongMatrix:
    """A matrix that comes, and is read, in blocks of rows. All but the first wait in a scratch file."""

    def __init__(self, blocks: Iterable[np.ndarray] = ()) -> None:
        self.rows = 0
        self._first: list[np.ndarray] = []
        self._slots: list[Slot] = []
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
            self._slots.append(park(self._file, block))
            self._file.flush()

    def blocks(self) -> Iterator[np.ndarray]:
        yield from self._first
        if self._file:
            for slot in self._slots:
                yield fetch(self._file.fileno(), slot)
