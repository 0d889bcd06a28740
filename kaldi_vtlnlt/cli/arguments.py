"""A function's signature as a Kaldi-style command line.

Positional parameters are the arguments; keyword-only ones are the options, with their types and defaults.
"""

from __future__ import annotations

import inspect
import os
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from ..kaldi.tables.options import parse_bool, parse_value, read_option_lines
from ..kaldi.tables.streams import ALLOW_COMMANDS
from ..support.errors import VtlnError, log, require

_TYPES = {"bool": bool, "int": int, "float": float}


def _kind(parameter: inspect.Parameter) -> type:
    return _TYPES.get(parameter.annotation.removesuffix(" | None"), str)


def dashed(name: str) -> str:
    return name.replace("_", "-")


def _split(word: str) -> tuple[str, str | None]:
    spelling, equals, text = word.partition("=")
    return spelling.strip()[2:].lower().replace("-", "_"), text.strip() if equals else None


def _sort_words(words: Sequence[str], valued: set[str]) -> tuple[list[str], list[tuple[str, str]]]:
    """The arguments and the options. An option's value follows `=`, or as in Kaldi's scripts is the next word."""
    arguments, options, rest = list[str](), [], iter(words)
    for word in rest:
        if word == "--":
            arguments += rest
        elif word.startswith("--"):
            name, text = _split(word)
            if text is None and name in valued:
                text = next(rest, None)
                require(text is not None, f"{word} needs a value: {word}=VALUE.")
            options.append((name, text or ""))
        else:
            arguments.append(word)
    return arguments, options


def run_command(name: str, module: ModuleType, words: Sequence[str]) -> None:
    parameters = inspect.signature(module.FUNCTION).parameters.values()
    positional = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
    keywords = {each.name: each for each in parameters if each.kind is each.KEYWORD_ONLY}
    usage = " ".join([f"usage: kaldi-vtlnlt {name} [options]", *(f"<{dashed(each)}>" for each in positional)])
    if "--help" in words or "-h" in words:
        from .help_texts import help_page

        print(help_page(usage, module, keywords))
        return
    valued = {"config", "verbose", *(each.name for each in keywords.values() if _kind(each) is not bool)}
    arguments, options = _sort_words(words, valued)
    # As in Kaldi, the command line overrides a configuration file, wherever it names it.
    from_files = [_split(line) for key, path in options if key == "config" for line in read_option_lines(path)]
    values: dict[str, Any] = {}
    for key, text in [*from_files, *options]:
        where = f"--{dashed(key)}"
        if key in keywords:
            values[key] = parse_value(text or "", _kind(keywords[key]), where)
        elif key == "allow_commands":
            os.environ[ALLOW_COMMANDS] = str(parse_bool(text or "", where))
        elif key == "verbose":
            log.setLevel("WARNING" if parse_value(text or "", int, where) < 0 else "INFO")
        elif key not in ("config", "print_args"):
            hint = " Pass a feature configuration with --mfcc-config." if (key, text) in from_files else ""
            raise VtlnError(f"unknown option {where}.{hint} See kaldi-vtlnlt {name} --help.")
    require(
        len(arguments) == len(positional), f"expected {len(positional)} arguments, found {len(arguments)}.\n{usage}"
    )
    require(all(arguments), f"an argument is empty.\n{usage}")
    for key, parameter in keywords.items():
        require(key in values or parameter.default is not parameter.empty, f"--{dashed(key)} is required.")
    result = module.FUNCTION(*arguments, **values)
    if getattr(module, "PRINTS_RESULT", False):
        print(result)
