"""Arrays parked in a scratch file, to give a stream random access without holding it in memory."""

from __future__ import annotations

import zlib
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np


class Slot(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: str
    checksum: int  # makes a job's signature follow the content


def park(stream: BinaryIO, array: np.ndarray) -> Slot:
    data = array.tobytes()
    slot = Slot(stream.tell(), array.shape, array.dtype.str, zlib.crc32(data))
    stream.write(data)
    return slot


def fetch(stream: BinaryIO, slot: Slot) -> np.ndarray:
    array = np.empty(slot.shape, slot.dtype)
    stream.seek(slot.offset)
    stream.readinto(array.reshape(-1).view(np.uint8))  # type: ignore[attr-defined]
    return array


def fetch_from(path: Path, slot: Slot) -> np.ndarray:
    with open(path, "rb", buffering=0) as stream:
        return fetch(stream, slot)
