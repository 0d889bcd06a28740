"""Tables of feature transforms."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np

from ...support.errors import VtlnError
from ...support.spool import Slot, fetch, park
from .reading import read_table
from .values import read_matrix


class TransformTable:
    """Random access to matrices that wait in a scratch file."""

    def __init__(self, name: str, spool: BinaryIO, slots: dict[str, Slot]) -> None:
        self.name, self._spool, self._slots = name, spool, slots
        self._last: tuple[str, np.ndarray] | None = None

    def __contains__(self, key: str) -> bool:
        return key in self._slots

    def __getitem__(self, key: str) -> np.ndarray:
        if not self._last or self._last[0] != key:
            if key not in self._slots:
                raise VtlnError(f"{self.name}: there is no transform for {key}. Are its keys speakers or utterances?")
            self._last = key, fetch(self._spool.fileno(), self._slots[key])
        return self._last[1]


@contextmanager
def open_transforms(rspecifiers: Sequence[str], outputs: Sequence[str | None] = ()) -> Iterator[TransformTable]:
    with tempfile.TemporaryFile() as spool:
        matrices = (pair for rspecifier in rspecifiers for pair in read_table(rspecifier, read_matrix, outputs))
        slots = {key: park(spool, matrix.astype(np.float32)) for key, matrix in matrices}
        spool.flush()
        yield TransformTable(" ".join(rspecifiers), spool, slots)
