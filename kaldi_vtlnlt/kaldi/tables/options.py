"""Kaldi's option syntax, in configuration files and in files such as `splice_opts`."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, Generic, TypeVar

from ...options import warn_unused
from ...support.atomic import PathLike
from ...support.errors import VtlnError
from ...support.textfile import fields, parse_integer, parse_number, read_lines
from ...warping.config import FbankConfig, FeatureConfig, MfccConfig

Config = TypeVar("Config", bound=FeatureConfig, covariant=True)

DEFAULT_MFCC_CONFIG = "conf/mfcc.conf"  # as in steps/make_mfcc.sh

# Options of Kaldi's feature programs that do not affect the features' frequency axis.
_IGNORED = ("debug_mel", "max_feature_vectors", "output_format", "min_duration", "write_utt2dur")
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
    """Parse an option value as `kind` if that is bool, int or float, else return the text. Errors name `where`."""
    if kind is bool:
        return parse_bool(text, where)
    if kind is int:
        return parse_integer(text, where)
    if kind is float:
        return parse_number(text, where)
    return text


def split_option(option: str) -> tuple[str, str]:
    """Split `--name=value` into name and value. As in Kaldi, the name is lower-cased and `_` becomes `-`.

    >>> split_option("--Num_Ceps = 13")
    ('num-ceps', '13')
    """
    name, _, value = option.partition("=")
    return name.strip().removeprefix("--").lower().replace("_", "-"), value.strip()


def _without_comment(line: str) -> str:
    return line.partition("#")[0]


def read_option_lines(path: PathLike) -> list[str]:
    """Read the `--name=value` lines of a configuration file, without comments."""
    return _options_among(read_lines(path), path)


def _options_among(lines: Iterable[str], path: PathLike) -> list[str]:
    options = []
    for line in lines:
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
    """Parse `--name=value` words, and return a copy of `defaults` updated with their values.

    The keys of `defaults` and `ignored` use underscores (`num_ceps`). If an option is repeated, the last value wins. An
    unknown option raises a `VtlnError` that names the file `where`.
    """
    values = dict(defaults)
    for word in words:
        option, text = split_option(word)
        name = option.replace("-", "_")
        spelling = word.partition("=")[0]  # error messages use the user's spelling
        if name in defaults and word.startswith("--"):
            values[name] = parse_value(text, type(defaults[name]), f"{where}: {spelling}")
        elif name not in ignored and name not in _IGNORED_EVERYWHERE:
            raise VtlnError(f"{where}: unknown or unsupported option {spelling}.")
    return values


def read_option_words(path: PathLike) -> list[str]:
    """Read the options of a file that Kaldi's scripts paste onto a command line, such as `cmvn_opts`."""
    words = []
    for line in read_lines(path):
        words += fields(_without_comment(line))
    return words


@dataclass(frozen=True)
class ConfigFile(Generic[Config]):
    """A configuration file of `compute-mfcc-feats` or `compute-fbank-feats`."""

    config: Config
    name: str  # its path
    channel: int | None  # its --channel, which describes the audio and not the features; None if it sets none
    lines: tuple[str, ...]  # kept for writing copies of the file, because a pipe cannot be read twice

    def chosen_channel(self, option: int | None) -> int | None:
        """Return the audio channel to use: `option`, the command's --channel, if given, and otherwise the file's."""
        return self.channel if option is None else option


def read_config_file(path: PathLike, kind: type[Config]) -> ConfigFile[Config]:
    lines = read_lines(path)
    # Kaldi's three VTLN options are not part of a `FeatureConfig`. They are parsed only to reject a warp.
    defaults = asdict(kind()) | {"vtln_warp": 1.0, "vtln_map": "", "utt2spk": "", "channel": -1}
    values = parse_options(_options_among(lines, path), defaults, path, _IGNORED)
    warp = values.pop("vtln_warp")
    warp_map = values.pop("vtln_map")
    channel = values.pop("channel")
    del values["utt2spk"]
    if warp != 1 or warp_map:
        raise VtlnError(f"{path}: it sets --vtln-warp or --vtln-map, so its features are warped already.")
    if channel < -1:
        raise VtlnError(f"{path}: --channel={channel} is not a valid channel. Channels are numbered from 0.")
    try:
        config = kind(**values)
    except VtlnError as error:
        raise VtlnError(f"{path}: {error}") from error
    return ConfigFile(config, str(path), None if channel == -1 else channel, tuple(lines))


def read_mfcc_config(path: PathLike) -> MfccConfig:
    """Read a configuration file of `compute-mfcc-feats`.

    Args:
        path: A file such as `conf/mfcc.conf`, with one `--name=value` on each line. Omitted options take Kaldi's
            defaults.

    Raises:
        VtlnError: The file cannot be read, has an unknown option or an invalid value, or sets a warp with
            `--vtln-warp` or `--vtln-map`.
    """
    return read_config_file(path, MfccConfig).config


def read_fbank_config(path: PathLike) -> FbankConfig:
    """Read a configuration file of `compute-fbank-feats`.

    Args:
        path: A file such as `conf/fbank.conf`, with one `--name=value` on each line. Omitted options take Kaldi's
            defaults.

    Raises:
        VtlnError: The file cannot be read, has an unknown option or an invalid value, or sets a warp with
            `--vtln-warp` or `--vtln-map`.
    """
    return read_config_file(path, FbankConfig).config


def read_given_config(mfcc_config: PathLike | None, fbank_config: PathLike | None) -> ConfigFile[FeatureConfig]:
    """Read the file given by `--fbank-config`, or else by `--mfcc-config`, which defaults to conf/mfcc.conf."""
    if fbank_config:
        warn_unused("with --fbank-config", mfcc_config=mfcc_config)
        return read_config_file(fbank_config, FbankConfig)
    try:
        return read_config_file(mfcc_config or DEFAULT_MFCC_CONFIG, MfccConfig)
    except VtlnError as error:
        if isinstance(error.__cause__, FileNotFoundError):
            raise VtlnError(f"{error} Pass the features' configuration with --mfcc-config.") from error
        raise
