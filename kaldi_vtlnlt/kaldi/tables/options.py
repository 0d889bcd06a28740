"""Kaldi's option syntax, in configuration files and in files such as `splice_opts`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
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
_WARPING = ("vtln_warp", "vtln_map", "utt2spk")


def parse_bool(text: str, where: str) -> bool:
    if text.lower() not in ("true", "t", "1", "", "false", "f", "0"):
        raise VtlnError(f"{where}: '{text}' is neither true nor false.")
    return text.lower() in ("true", "t", "1", "")


def parse_value(text: str, kind: type, where: str) -> Any:
    parsers = {bool: parse_bool, int: parse_integer, float: parse_number}
    return parsers[kind](text, where) if kind in parsers else text


def read_option_lines(path: PathLike) -> list[str]:
    """The `--name=value` lines of a configuration file, without comments."""
    lines = [option for line in read_lines(path) if (option := line.partition("#")[0].strip())]
    for line in lines:
        if not line.startswith("--"):
            raise VtlnError(f"{path}: '{line}' is not an option. Write one --name=value on each line.")
    return lines


def parse_options(
    words: Iterable[str], defaults: Mapping[str, Any], where: PathLike, ignored: Iterable[str] = ()
) -> dict[str, Any]:
    """`defaults`, updated by the options. As in Kaldi, `_` and `-` are alike, and the last value counts."""
    values = dict(defaults)
    for word in words:
        spelling, _, text = word.partition("=")
        name = spelling.strip().removeprefix("--").lower().replace("-", "_")
        if name in defaults and word.startswith("--"):
            values[name] = parse_value(text.strip(), type(defaults[name]), f"{where}: {spelling}")
        elif name not in (*ignored, *_IGNORED_EVERYWHERE):
            raise VtlnError(f"{where}: unknown or unsupported option {spelling}.")
    return values


def read_opts_file(path: PathLike, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A file that Kaldi's scripts paste onto a command line, such as `cmvn_opts`."""
    words = [word for line in read_lines(path) for word in fields(line.partition("#")[0])]
    return parse_options(words, defaults, path)


def _read_config(path: PathLike, kind: type[Config]) -> Config:
    defaults = {**asdict(kind()), "vtln_warp": 1.0, "vtln_map": "", "utt2spk": ""}
    values = parse_options(read_option_lines(path), defaults, path, _IGNORED)
    warp, warp_map, _ = (values.pop(name) for name in _WARPING)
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
