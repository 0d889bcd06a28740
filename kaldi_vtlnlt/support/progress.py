"""Progress reporting: a progress bar on a terminal, and otherwise one log line with the estimated time left."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from .errors import log

Item = TypeVar("Item")

_MAIN_PROCESS = os.getpid()  # forked workers inherit this, and so can tell that they are workers
_BAR_FORMAT = "{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} {unit} [{elapsed}<{remaining}]"
_USUAL_TERMINAL = os.terminal_size((80, 24))
_TIMING_SECONDS = 10.0  # wait this long before estimating the time left


def describe_duration(seconds: float) -> str:
    """Format an estimated duration as a rounded phrase.

    >>> [describe_duration(seconds) for seconds in (20, 70, 500, 9000)]
    ['under a minute', 'about a minute', 'about 8 minutes', 'about 2.5 hours']
    """
    if seconds < 50:
        return "under a minute"
    if seconds < 90:
        return "about a minute"
    if seconds < 90 * 60:
        return f"about {seconds / 60:.0f} minutes"
    return f"about {seconds / 3600:.1f} hours"


class Progress:
    """A progress bar for `total` items.

    If standard error is not a terminal, no bar is drawn and tqdm is not imported. A slow step then logs one estimate of
    the time left.

    >>> with Progress(2, "speakers") as progress:
    ...     for speaker in progress.track(["ann", "bob"]):
    ...         pass

    Call `advance` or `show` for work that is not a simple loop.
    """

    def __init__(self, total: int, unit: str) -> None:
        self._done = 0
        self._total = total
        self._start: float | None = time.monotonic()  # None once the time left has been estimated
        self._bar = _open_bar(total, unit) if _owns_terminal() else None

    def show(self, done: int) -> None:
        """Set the total number of finished items to `done`, and update the display."""
        self._done = done
        if self._bar is not None and _owns_terminal():
            self._bar.update(done - self._bar.n)
        elif self._start is not None and done and os.getpid() == _MAIN_PROCESS:
            elapsed = time.monotonic() - self._start
            if elapsed >= _TIMING_SECONDS:
                self._start = None
                left = elapsed * (self._total - done) / done
                if left >= _TIMING_SECONDS:
                    log.info("Time left for this step: %s.", describe_duration(left))

    def advance(self) -> None:
        """Count one more item as finished."""
        self.show(self._done + 1)

    def track(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield `items`, counting each as finished when the loop requests the next."""
        for item in items:
            yield item
            self.advance()

    def close(self) -> None:
        """Erase the bar, so that the next message starts on a clean line."""
        if self._bar is not None and _owns_terminal():
            self._bar.close()

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _owns_terminal() -> bool:
    """Return whether this is the main process and stderr is a terminal. Workers would overwrite the main bar."""
    return os.getpid() == _MAIN_PROCESS and sys.stderr is not None and sys.stderr.isatty()


def _terminal_size() -> os.terminal_size:
    """Return the terminal size, or 80 x 24 if it is unknown or 0, for which tqdm would draw nothing."""
    try:
        size = os.get_terminal_size(sys.stderr.fileno())
    except (OSError, ValueError):
        return _USUAL_TERMINAL
    return size if size.columns and size.lines else _USUAL_TERMINAL


def _open_bar(total: int, unit: str) -> Any:
    from tqdm import tqdm

    # Use a subclass, so that these settings do not affect the tqdm bars of a calling program.
    class ForkSafeBar(tqdm):  # type: ignore[misc]
        # No monitor thread: a worker forked while that thread writes would find standard error locked for good.
        monitor_interval = 0

    # tqdm's default lock is shared among processes, so a worker killed while holding it would block the others.
    ForkSafeBar.set_lock(threading.RLock())
    size = _terminal_size()
    return ForkSafeBar(
        total=total,
        unit=unit,
        bar_format=_BAR_FORMAT,
        ncols=size.columns - 1,  # a full line would wrap
        nrows=size.lines,
        miniters=0,  # redraw at fixed time intervals, even if the count has not changed
        smoothing=0,  # estimate the time left from the mean rate, because items vary widely in size
        leave=False,
    )
