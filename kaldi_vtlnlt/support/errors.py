"""The error that bad input raises, and helpers that word it."""

from __future__ import annotations

import importlib
import logging
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

log = logging.getLogger("kaldi_vtlnlt")

Item = TypeVar("Item")


class VtlnError(Exception):
    """Bad input. The message names the file, the key, the cause and the way out."""


class RefusedError(VtlnError):
    """What the user forbade, or asked for by mistake. Unlike a damaged entry, it is never skipped."""


def choose(registry: Mapping[str, Item], name: str, what: str) -> Item:
    """Look up the entry of a registry, or raise an error that lists the choices."""
    if name not in registry:
        raise VtlnError(f"unknown {what} '{name}'. Choose from: {', '.join(registry)}.")
    return registry[name]


def require(condition: object, message: str) -> None:
    """Raise a `VtlnError` unless the condition holds."""
    if not condition:
        raise VtlnError(message)


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise VtlnError(
            f"cannot import {module} ({error}). Install the '{extra}' extra: pip install '.[{extra}]' in the checkout."
        ) from error


def abbreviate_keys(keys: Sequence[str], limit: int = 5) -> str:
    """List the first few keys, for a message."""
    shown = ", ".join(keys[:limit])
    if len(keys) > limit:
        return f"{shown} and {len(keys) - limit} more"
    return shown


def warn_about(keys: Sequence[str], problem: str) -> None:
    """Log one warning for all the keys that share a problem."""
    if keys:
        log.warning("%s (%d): %s", problem, len(keys), abbreviate_keys(keys))


def describe_os_error(error: OSError) -> str:
    """Name the file and the cause, without Python's `[Errno 2]`."""
    if error.filename:
        target = f" to {error.filename2}" if error.filename2 else ""  # of a copy or a move
        return f"{error.filename}{target}: {error.strerror}"
    return str(error.strerror or error)
