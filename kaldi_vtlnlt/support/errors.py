"""The exception for bad input, and helpers for error messages and warnings."""

from __future__ import annotations

import importlib
import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

log = logging.getLogger("kaldi_vtlnlt")

Item = TypeVar("Item")

MAX_QUOTED = 200  # characters of one name, word or cell in a message
MAX_MESSAGE_LINE = 2000

_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f\x7f-\x9f]")


class VtlnError(Exception):
    """Bad input. The message names the file, the key, the cause and the remedy."""

    def __str__(self) -> str:
        return shorten_lines(super().__str__())


class RefusedError(VtlnError):
    """An error that always stops the command, even where bad utterances are otherwise skipped with a warning.

    It is for an action that the user forbade or requested by mistake, such as overwriting an input.
    """


def choose(registry: Mapping[str, Item], name: str, what: str) -> Item:
    """Return `registry[name]`, or raise a `VtlnError` that lists the valid names. `what` is the kind of item."""
    if name not in registry:
        raise VtlnError(f"unknown {what} '{name}'. Choose from: {', '.join(registry)}.")
    return registry[name]


def require(condition: object, message: str) -> None:
    """Raise a `VtlnError` unless the condition holds."""
    if not condition:
        raise VtlnError(message)


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or raise an error that names the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise VtlnError(
            f"cannot import {module} ({error}). Install the '{extra}' extra: pip install '.[{extra}]' in the checkout."
        ) from error


def shorten(text: str, limit: int = MAX_QUOTED) -> str:
    """Prepare the user's text for a message: cut out the middle of a long text, and escape control characters.

    >>> shorten("abcdefghijklmnopqrstuvwxyz", 11)
    'abcd...wxyz'
    """
    if len(text) > limit:
        kept = (limit - 3) // 2
        text = f"{text[:kept]}...{text[-kept:]}"
    return _CONTROL_CHARACTER.sub(lambda match: repr(match[0])[1:-1], text)


def shorten_lines(message: str) -> str:
    """Cut the middle out of each overlong line of an error message, which may quote input of any length.

    The file name at the start of a line and the advice at its end are kept.
    """
    return "\n".join(shorten(line, MAX_MESSAGE_LINE) for line in message.split("\n"))


def abbreviate_keys(keys: Sequence[str], limit: int = 5) -> str:
    """List the first few keys, for a message."""
    shown = ", ".join(map(shorten, keys[:limit]))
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
        return shorten_lines(f"{error.filename}{target}: {error.strerror}")
    return str(error.strerror or error)
