"""Replacing a command's earlier output, which a record in it lists, and never any other directory."""

from __future__ import annotations

import glob
from collections.abc import Collection
from pathlib import Path

from .errors import require


def refuse_foreign(target: Path, command: str) -> None:
    """For an output with no record of the command. It must be empty, or its files would mix with the new ones."""
    require(
        not any(target.glob("[!.]*")),
        f"{target}: it is not empty, and is no earlier output of {command}. Remove it, or choose another directory.",
    )


def earlier_output(target: Path, recorded: Collection[str] | None, command: str) -> list[str]:
    """The `stale` patterns of `staged_directory`, from the names that `target` records as the command's."""
    if recorded is None:
        refuse_foreign(target, command)
        return []
    return [glob.escape(path.name) for path in target.iterdir() if path.name in recorded]
