"""Parsing of a Kaldi-style command line into the arguments of a Python function.

The function's positional parameters are the arguments, and its keyword-only parameters are the options.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..kaldi.tables.options import parse_bool, parse_value, read_option_lines, split_option
from ..options import spell_option
from ..support.errors import VtlnError, require
from ..support.processes import Switches

_TYPES = {"bool": bool, "int": int, "float": float}


class Option(NamedTuple):
    value_type: type  # bool, int, float or str
    default: Any
    required: bool


class CommandSignature(NamedTuple):
    """A command's positional arguments and options, under their Python names (min_warp, not --min-warp)."""

    command: str
    arguments: list[str]
    options: dict[str, Option]

    def usage(self) -> str:
        required = [f"{spell_option(name)}={name.upper()}" for name, option in self.options.items() if option.required]
        words = ["[options]", *required, *map(spell_argument, self.arguments)]
        return f"usage: kaldi-vtlnlt {self.command} {' '.join(words)}"


@dataclass
class Call:
    """A parsed command line: the arguments and options to call the command's function with."""

    arguments: list[str]
    options: dict[str, Any] = field(default_factory=dict)
    # The standard options, which are not passed to the function.
    switches: dict[str, bool] = field(default_factory=dict)  # a switch not given is read from the environment
    verbose: int = 0


class _Setting(NamedTuple):
    """One option from the command line or a --config file, before its value is converted to its type."""

    name: str  # as in Python: min_warp
    text: str  # empty for a bare flag, which means true
    from_file: bool = False


def parse_command_line(signature: CommandSignature, words: Sequence[str]) -> Call:
    """Parse the words after the command's name. Raises `VtlnError` for a wrong or missing argument or option."""
    arguments, settings = _separate_words(signature, words)
    call = Call(arguments)
    # As in Kaldi, the command line overrides a configuration file, wherever --config appears in it.
    for setting in _read_config_files(settings) + settings:
        _apply_setting(setting, signature, call)
    _check_complete(call, signature)
    return call


def _parse_setting(word: str, from_file: bool = False) -> _Setting:
    name, text = split_option(word)
    return _Setting(name.replace("-", "_"), text, from_file)


def _needs_value(name: str, signature: CommandSignature) -> bool:
    if name in signature.options:
        return signature.options[name].value_type is not bool
    return name in ("config", "verbose")


def _separate_words(signature: CommandSignature, words: Sequence[str]) -> tuple[list[str], list[_Setting]]:
    """Split a command line into positional arguments and options.

    An option is written `--name=value` or, as in Kaldi's scripts, `--name value`.
    """
    arguments = []
    settings = []
    remaining = list(words)
    while remaining:
        word = remaining.pop(0)
        if word == "--":  # no option follows
            arguments.extend(remaining)
            break
        if not word.startswith("--"):
            arguments.append(word)
            continue
        setting = _parse_setting(word)
        if "=" not in word and _needs_value(setting.name, signature):
            require(remaining, f"{word} needs a value: {word}=VALUE.")
            setting = _Setting(setting.name, remaining.pop(0))
        settings.append(setting)
    return arguments, settings


def _read_config_files(settings: Sequence[_Setting]) -> list[_Setting]:
    """Read the options in the files that `--config` names."""
    found = []
    for setting in settings:
        if setting.name == "config":
            for line in read_option_lines(setting.text):
                found.append(_parse_setting(line, from_file=True))
    return found


def _apply_setting(setting: _Setting, signature: CommandSignature, call: Call) -> None:
    spelling = spell_option(setting.name)
    if setting.name in signature.options:
        value_type = signature.options[setting.name].value_type
        call.options[setting.name] = parse_value(setting.text, value_type, spelling)
    elif setting.name in Switches._fields:
        call.switches[setting.name] = parse_bool(setting.text, spelling)
    elif setting.name == "verbose":
        call.verbose = parse_value(setting.text, int, spelling)
    elif setting.name in ("config", "print_args"):
        pass  # the files are read already; Kaldi's scripts pass --print-args to any program
    else:
        # Kaldi's feature programs take mfcc.conf as --config, so users try that here.
        hint = " Pass a feature configuration with --mfcc-config." if setting.from_file else ""
        raise VtlnError(f"unknown option {spelling}.{hint} See kaldi-vtlnlt {signature.command} --help.")


def _check_complete(call: Call, signature: CommandSignature) -> None:
    expected = len(signature.arguments)
    found = len(call.arguments)
    if found != expected:
        raise VtlnError(f"expected {expected} arguments, found {found}.\n{signature.usage()}")
    if "" in call.arguments:
        raise VtlnError(f"an argument is empty.\n{signature.usage()}")
    for name, option in signature.options.items():
        if option.required and name not in call.options:
            raise VtlnError(f"{spell_option(name)} is required.")


def spell_argument(name: str) -> str:
    """Format the name of a positional parameter as it appears in the usage line.

    >>> spell_argument("ali_dir")
    '<ali-dir>'
    """
    return f"<{name.replace('_', '-')}>"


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
    """Return an option's type from its annotation: bool, int or float, and str for all else, such as a path."""
    annotation = parameter.annotation
    if not isinstance(annotation, str):  # its module lacks `from __future__ import annotations`
        annotation = inspect.formatannotation(annotation)
    return _TYPES.get(annotation.removesuffix(" | None"), str)
