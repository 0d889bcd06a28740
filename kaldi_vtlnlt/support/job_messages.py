"""What a job logs is kept in a file, and shown by the process that started it. On a cluster nobody would see it."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import log


@contextmanager
def messages_kept_in(path: Path) -> Iterator[None]:
    """Write what is logged meanwhile to a file, in place of showing it."""
    messages = []

    def keep(record: logging.LogRecord) -> bool:
        messages.append((record.levelno, record.getMessage()))
        return False

    log.addFilter(keep)
    try:
        yield
    finally:
        log.removeFilter(keep)
        if messages:
            path.write_text(json.dumps(messages))


def show_messages(paths: Iterable[Path]) -> None:
    """Log what these files hold. What several jobs said alike is said once."""
    shown = set()
    for path in paths:
        if not path.exists():
            continue
        for level, message in json.loads(path.read_text()):
            if message not in shown:
                shown.add(message)
                log.log(level, "%s", message)
