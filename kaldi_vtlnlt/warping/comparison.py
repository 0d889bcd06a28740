"""Comparison of feature configurations, and their conversion to and from JSON."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from ..support.errors import VtlnError
from .config import FbankConfig, FeatureConfig, MfccConfig, upper_knee

_FILTERBANK = ("sample_frequency", "num_mel_bins", "low_freq", "high_freq")
# The options that define the feature columns. Other options, such as --dither, do not affect a warp matrix.
LAYOUT = (*_FILTERBANK, "num_ceps", "cepstral_lifter", "use_energy", "htk_compat", "use_log_fbank")
# These options do not affect unwarped features, but they change the shape of Kaldi's warp function.
KNEES = ("vtln_low", "vtln_high")
# These options determine the times of the frames.
FRAMING = ("frame_shift", "frame_length", "snip_edges")


def feature_type(config: FeatureConfig) -> str:
    """Return the feature type of a configuration: "mfcc" or "fbank"."""
    return "fbank" if isinstance(config, FbankConfig) else "mfcc"


def format_option(name: str, value: object) -> str:
    """Format an option as a line of a configuration file, such as `--use-energy=false`."""
    return f"--{name.replace('_', '-')}={_format_value(value)}"


def _format_value(value: object) -> str:
    return str(value).lower().removesuffix(".0")


def _resolved_value(config: FeatureConfig, name: str) -> object:
    """Return an option's value, resolving an offset from the Nyquist frequency: -400 and 7600 Hz can be the same."""
    if name == "high_freq":
        return config.top_freq
    if name == "vtln_high":
        return upper_knee(config)
    return getattr(config, name)


def differences(first: FeatureConfig, second: FeatureConfig, options: Sequence[str] = LAYOUT) -> str:
    """Describe how two configurations differ in `options`, as in "--low-freq=20 against 40"; "" if they agree."""
    if feature_type(first) != feature_type(second):
        return f"{feature_type(first)} against {feature_type(second)} features"
    return _list_differences(first, second, options)


def filterbank_differences(first: FeatureConfig, second: FeatureConfig) -> str:
    """Describe how the mel filters of two configurations differ; "" if they agree. The feature types may differ."""
    return _list_differences(first, second, _FILTERBANK)


def _list_differences(first: FeatureConfig, second: FeatureConfig, options: Sequence[str]) -> str:
    found = []
    for name in options:
        if not hasattr(first, name):
            continue  # it belongs to the other type of features
        value = getattr(first, name)
        other = getattr(second, name)
        if value != other and _resolved_value(first, name) != _resolved_value(second, name):
            found.append(f"{format_option(name, value)} against {_format_value(other)}")
    return ", ".join(found)


def encode_config(config: FeatureConfig) -> dict[str, Any]:
    return {"type": feature_type(config), "options": asdict(config)}


def decode_config(entry: Any, where: object) -> FeatureConfig:
    """Rebuild a configuration from the result of `encode_config`. `where` names the JSON file in error messages."""
    try:
        kind = FbankConfig if entry["type"] == "fbank" else MfccConfig
        return kind(**entry["options"])
    except (KeyError, TypeError, VtlnError) as error:
        raise VtlnError(f"{where}: the entry 'features' is damaged: {error}") from error
