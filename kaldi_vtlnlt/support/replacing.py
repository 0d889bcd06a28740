"""Replacing a command's earlier output, which a record in it lists, and never any other directory."""

from __future__ import annotations

import glob
from collections.abc import Collection
from pathlib import Path

from .errors import require


def earlier_output(target: Path, recorded: Collection[str] | None, command: str) -> list[str]:
    """The `stale` patterns of `staged_directory`, from the names that `target` records as the command's.

    With no record it must be empty: the files of another model would mix with the new one's.
    """
    present = [path.name for path in target.iterdir()] if target.is_dir() else []
    if recorded is not None:
        return [glob.escape(name) for name in present if name in recorded]
    require(
        all(name.startswith(".") for name in present),
        f"{target}: it is not empty, and is no earlier output of {command}. Remove it, or choose another directory.",
    )
    return []
