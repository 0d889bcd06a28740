"""A function's signature as a command line: positional parameters are the arguments, keyword-only ones the options."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

_TYPES = {"bool": bool, "int": int, "float": float}


class Option(NamedTuple):
    value_type: type  # bool, int, float or str
    default: Any
    required: bool


class CommandSignature(NamedTuple):
    """All names are Python's, with underscores."""

    command: str
    arguments: list[str]
    options: dict[str, Option]

    def usage(self) -> str:
        arguments = " ".join(spell_argument(name) for name in self.arguments)
        return f"usage: kaldi-vtlnlt {self.command} [options] {arguments}"


def spell_argument(name: str) -> str:
    """
    >>> spell_argument("ali_dir")
    '<ali-dir>'
    """
    return f"<{name.replace('_', '-')}>"


def spell_option(name: str) -> str:
    """
    >>> spell_option("min_warp")
    '--min-warp'
    """
    return f"--{name.replace('_', '-')}"


def read_signature(command: str, function: Callable[..., Any]) -> CommandSignature:
    arguments = []
    options = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY:
            required = parameter.default is parameter.empty
            default = None if required else parameter.default
            options[name] = Option(_value_type(parameter), default, required)
        else:
            arguments.append(name)
    return CommandSignature(command, arguments, options)


def _value_type(parameter: inspect.Parameter) -> type:
    """Whatever is no number and no flag, such as a path, is passed on as text."""
    annotation = parameter.annotation
    if not isinstance(annotation, str):  # its module lacks `from __future__ import annotations`
        annotation = inspect.formatannotation(annotation)
    return _TYPES.get(annotation.removesuffix(" | None"), str)
