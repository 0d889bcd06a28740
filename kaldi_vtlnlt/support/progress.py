"""A one-line progress display, shown on terminals only."""

from __future__ import annotations

import sys
import time


class Progress:
    def __init__(self, total: int, unit: str) -> None:
        self._total, self._unit = total, unit
        self._enabled = sys.stderr is not None and sys.stderr.isatty()
        self._shown_at = 0.0

    def show(self, done: int) -> None:
        if self._enabled and time.monotonic() - self._shown_at > 0.1:
            self._shown_at = time.monotonic()
            bar = "#" * (30 * done // max(self._total, 1))
            print(f"\r[{bar:<30}] {done}/{self._total} {self._unit}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._enabled:
            print("\r\033[K", end="", file=sys.stderr, flush=True)
