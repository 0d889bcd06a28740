"""The `meta.json` of a Montreal Forced Aligner model, which stands in for Kaldi's option files."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...support.atomic import PathLike
from ...support.errors import VtlnError, log
from ...support.textfile import read_lines
from ...warping.comparison import differences
from ...warping.config import FeatureConfig, MfccConfig

META = "meta.json"

# The aligner's names for Kaldi's options.
_MFCC_OPTIONS = {
    "sample_frequency": "sample_frequency",
    "low_frequency": "low_freq",
    "high_frequency": "high_freq",
    "num_mel_bins": "num_mel_bins",
    "num_coefficients": "num_ceps",
    "cepstral_lifter": "cepstral_lifter",
    "use_energy": "use_energy",
}


def read_feature_settings(directory: PathLike) -> dict[str, Any]:
    """The numbers and switches under "features"; none if the directory has no such file."""
    path = Path(directory) / META
    if not path.is_file():
        return {}
    try:
        meta = json.loads("\n".join(read_lines(path)))
    except (ValueError, RecursionError) as error:
        raise VtlnError(f"{path}: not valid JSON: {error}.") from error
    features = meta.get("features") if isinstance(meta, dict) else None
    if not isinstance(features, dict):
        return {}
    return {name: value for name, value in features.items() if isinstance(value, int | float)}


def check_model_features(directory: PathLike, config: FeatureConfig, config_name: str) -> None:
    """Warn if the model says that it was trained on other features. Kaldi's own directories do not say."""
    settings = read_feature_settings(directory)
    options = {option: settings[name] for name, option in _MFCC_OPTIONS.items() if name in settings}
    if not options:
        return
    path = Path(directory) / META
    try:
        trained_on = replace(config if isinstance(config, MfccConfig) else MfccConfig(), **options)
    except VtlnError as error:
        raise VtlnError(f"{path}: {error}") from error
    difference = differences(trained_on, config)
    if difference:
        log.warning("The model was trained on other features. %s and %s disagree: %s.", path, config_name, difference)
