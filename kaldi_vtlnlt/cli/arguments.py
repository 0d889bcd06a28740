"""The words of a command line, read with Kaldi's habits, as the call of a function."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..kaldi.tables.options import parse_bool, parse_value, read_option_lines, split_option
from ..support.errors import VtlnError, require
from ..support.switches import Switches
from .signature import CommandSignature, spell_option


@dataclass
class Call:
    """What a command line asks for."""

    arguments: list[str]
    options: dict[str, Any] = field(default_factory=dict)
    # The standard options, which the function does not see.
    switches: dict[str, bool] = field(default_factory=dict)  # those not given are left to the environment
    verbose: int = 0


class _Setting(NamedTuple):
    """One option as it was written."""

    name: str  # as in Python: min_warp
    text: str  # empty for a bare flag, which means true
    from_file: bool = False


def parse_command_line(signature: CommandSignature, words: Sequence[str]) -> Call:
    arguments, settings = _separate_words(signature, words)
    call = Call(arguments)
    # As in Kaldi, the command line overrides a configuration file, wherever it names it.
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
    """The arguments and the options. An option's value follows `=`, or as in Kaldi's scripts is the next word."""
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
    """The options in the files that `--config` names."""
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
