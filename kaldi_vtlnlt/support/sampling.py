"""Deterministic subsampling of a long sequence, to limit the amount of work."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")


def evenly_spaced(items: Sequence[Item], count: int) -> list[Item]:
    """Pick at most `count` items, evenly from first to last.

    >>> evenly_spaced("abcdefg", 3)
    ['a', 'd', 'g']
    """
    positions = np.linspace(0, len(items) - 1, min(count, len(items)))
    return [items[index] for index in positions.round().astype(int)]
