"""Running another command as a step, whose messages speak of scratch files and of what its own user should do next."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from ..support.errors import log


def only_warnings() -> AbstractContextManager[None]:
    return _from_level(logging.WARNING)


def silently() -> AbstractContextManager[None]:
    """For a step whose caller finds out and says what the user should know."""
    return _from_level(logging.ERROR)


@contextmanager
def _from_level(level: int) -> Iterator[None]:
    old_level = log.level
    log.setLevel(max(level, log.getEffectiveLevel()))
    try:
        yield
    finally:
        log.setLevel(old_level)
