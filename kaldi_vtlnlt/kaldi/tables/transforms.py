"""Tables of feature transforms, and applying one as `transform-feats` does."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np

from ...support.errors import VtlnError
from ...support.spool import Slot, fetch, park
from ...warping.matrices import MAX_PITCH_COLUMNS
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


def _passed_through(transform: np.ndarray, columns: int) -> int:
    """How many columns of the features lie beyond a square transform, as appended pitch does."""
    rows, width = transform.shape
    if columns in (width, width - 1):
        return 0
    if width - rows in (0, 1) and 0 < columns - rows <= MAX_PITCH_COLUMNS:
        return int(columns - rows)
    hint = ""
    if rows and columns % rows == 0:
        hint = " Apply it before deltas or splicing, or make it with --delta-order."
    raise VtlnError(f"the features have {columns} columns, but the transform is {rows} x {width}.{hint}")


def apply_transform(transform: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Multiply (frames, dim) features by a matrix, which is affine if it has one column more than they have.

    >>> apply_transform(np.array([[2.0, 1.0]]), np.array([[3.0]])).tolist()
    [[7.0]]
    """
    if not len(features):
        return features
    used = features.shape[1] - _passed_through(transform, features.shape[1])
    result: np.ndarray = features[:, :used] @ transform[:, :used].T
    if transform.shape[1] > used:
        result += transform[:, -1]
    return result if used == features.shape[1] else np.hstack([result, features[:, used:]])
