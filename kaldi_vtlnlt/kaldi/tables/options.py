"""Kaldi's option syntax, in configuration files and in files such as `splice_opts`."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict
from typing import Any, TypeVar

from ...support.atomic import PathLike
from ...support.errors import VtlnError
from ...support.textfile import fields, parse_integer, parse_number, read_lines
from ...warping.config import FbankConfig, FeatureConfig, MfccConfig

Config = TypeVar("Config", bound=FeatureConfig)

# Options of Kaldi's feature programs that say nothing about the features' frequency axis.
_IGNORED = ("debug_mel", "max_feature_vectors", "output_format", "min_duration", "write_utt2dur", "channel")
_IGNORED_EVERYWHERE = ("verbose", "print_args")

_TRUE = ("true", "t", "1", "")  # a bare --flag is true
_FALSE = ("false", "f", "0")


def parse_bool(text: str, where: str) -> bool:
    if text.lower() in _TRUE:
        return True
    if text.lower() in _FALSE:
        return False
    raise VtlnError(f"{where}: '{text}' is neither true nor false.")


def parse_value(text: str, kind: type, where: str) -> Any:
    """An option's text as a bool, int or float. For any other kind it stays text."""
    if kind is bool:
        return parse_bool(text, where)
    if kind is int:
        return parse_integer(text, where)
    if kind is float:
        return parse_number(text, where)
    return text


def _without_comment(line: str) -> str:
    return line.partition("#")[0]


def read_option_lines(path: PathLike) -> list[str]:
    """The `--name=value` lines of a configuration file, without comments."""
    options = []
    for line in read_lines(path):
        option = _without_comment(line).strip()
        if not option:
            continue
        if not option.startswith("--"):
            raise VtlnError(f"{path}: '{option}' is not an option. Write one --name=value on each line.")
        options.append(option)
    return options


def parse_options(
    words: Iterable[str], defaults: Mapping[str, Any], where: PathLike, ignored: Collection[str] = ()
) -> dict[str, Any]:
    """`defaults`, updated by the options. As in Kaldi, `_` and `-` are alike, and the last value counts."""
    values = dict(defaults)
    for word in words:
        spelling, _, text = word.partition("=")
        name = spelling.strip().removeprefix("--").lower().replace("-", "_")
        if name in defaults and word.startswith("--"):
            values[name] = parse_value(text.strip(), type(defaults[name]), f"{where}: {spelling}")
        elif name not in ignored and name not in _IGNORED_EVERYWHERE:
            raise VtlnError(f"{where}: unknown or unsupported option {spelling}.")
    return values


def read_opts_file(path: PathLike, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A file that Kaldi's scripts paste onto a command line, such as `cmvn_opts`."""
    words = []
    for line in read_lines(path):
        words += fields(_without_comment(line))
    return parse_options(words, defaults, path)


def _read_config(path: PathLike, kind: type[Config]) -> Config:
    # Kaldi's three options for warping are no part of a configuration. They are read only to refuse a warp.
    defaults = asdict(kind()) | {"vtln_warp": 1.0, "vtln_map": "", "utt2spk": ""}
    values = parse_options(read_option_lines(path), defaults, path, _IGNORED)
    warp = values.pop("vtln_warp")
    warp_map = values.pop("vtln_map")
    del values["utt2spk"]
    if warp != 1 or warp_map:
        raise VtlnError(f"{path}: it sets --vtln-warp or --vtln-map, so its features are warped already.")
    try:
        return kind(**values)
    except VtlnError as error:
        raise VtlnError(f"{path}: {error}") from error


def read_mfcc_config(path: PathLike) -> MfccConfig:
    """Read a configuration file of `compute-mfcc-feats`.

    Args:
        path: A file such as `conf/mfcc.conf`, with one `--name=value` on each line. Options that it leaves out
            take Kaldi's defaults. One that sets a warp (`--vtln-warp` or `--vtln-map`) is refused.
    """
    return _read_config(path, MfccConfig)


def read_fbank_config(path: PathLike) -> FbankConfig:
    """Read a configuration file of `compute-fbank-feats`.

    Args:
        path: A file such as `conf/fbank.conf`, with one `--name=value` on each line. Options that it leaves out
            take Kaldi's defaults. One that sets a warp (`--vtln-warp` or `--vtln-map`) is refused.
    """
    return _read_config(path, FbankConfig)


def read_feature_config(mfcc_config: PathLike, fbank_config: PathLike | None) -> tuple[FeatureConfig, str]:
    """The configuration that a command's two options select, and its name for messages."""
    if fbank_config:
        return read_fbank_config(fbank_config), str(fbank_config)
    try:
        return read_mfcc_config(mfcc_config), str(mfcc_config)
    except VtlnError as error:
        if isinstance(error.__cause__, FileNotFoundError):
            raise VtlnError(f"{error} Pass the features' configuration with --mfcc-config.") from error
        raise
