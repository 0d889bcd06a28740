"""The frequency axis of a Lhotse extractor, whose defaults are not Kaldi's."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from ..frontends import FRONTENDS
from ..support.errors import choose, require
from ..warping.config import FbankConfig, FeatureConfig, MfccConfig, upper_knee
from ..warping.matrices import WarpFamily
from .extractors import FrontendExtractor

_SAME_AS_IN_KALDI = ("low_freq", "high_freq", "use_energy", "htk_compat")

# By the names under which Lhotse registers its extractors.
IS_MFCC = {
    "kaldi-mfcc": True,
    "kaldi-fbank": False,
    "mfcc": True,
    "fbank": False,
    "kaldifeat-mfcc": True,
    "kaldifeat-fbank": False,
}


def config_of(extractor: Any, sampling_rate: int = 16000) -> FeatureConfig:
    """Describe a Lhotse extractor in Kaldi's terms, for `warp_matrix`.

    Args:
        extractor: One of Lhotse's MFCC or log filterbank extractors, or one from `make_extractor`. An `MfccConfig`
            or `FbankConfig` is returned as it is.
        sampling_rate: In Hz. It counts only for the torchaudio extractors, which have none of their own.

    Returns:
        The `MfccConfig` or `FbankConfig` with the extractor's filters and layout.
    """
    if isinstance(extractor, FeatureConfig):
        return extractor
    if isinstance(extractor, FrontendExtractor):
        require(
            FRONTENDS[extractor.frontend].has_filterbank, f"{extractor.name} has no filterbank to derive a matrix from."
        )
        return extractor.config.kaldi_config()
    is_mfcc = choose(IS_MFCC, extractor.name, "Lhotse extractor")
    settings = _flat_settings(extractor)
    require(settings.get("vtln_warp", 1) == 1, "the extractor has a vtln_warp, so its features are warped already.")
    # Such filters have unequal gains, and a matrix would move those along with the spectrum.
    require(
        not settings.get("norm_filters") or settings["torchaudio_compatible_mel_scale"],
        "norm_filters=True is not supported.",
    )
    options = _shared_options(settings, settings.get("sampling_rate", sampling_rate))
    if is_mfcc:
        return MfccConfig(num_ceps=settings["num_ceps"], cepstral_lifter=settings["cepstral_lifter"], **options)
    return FbankConfig(use_log_fbank=settings.get("use_log_fbank", True), **options)


def _flat_settings(extractor: Any) -> dict[str, Any]:
    """The fields of an extractor's configuration, with those that the kaldifeat extractors keep in groups."""
    settings = asdict(extractor.config)
    settings.update(settings.get("frame_opts", {}))
    settings.update(settings.get("mel_opts", {}))
    return settings


def _shared_options(settings: dict[str, Any], sampling_rate: float) -> dict[str, Any]:
    """The Kaldi options that MFCCs and filterbank features have in common."""
    options = {name: settings[name] for name in _SAME_AS_IN_KALDI if name in settings}
    options["sample_frequency"] = sampling_rate
    # Each family of extractors has its own name for this.
    options["num_mel_bins"] = settings.get("num_filters") or settings.get("num_bins") or settings["num_mel_bins"]

    # Most of Lhotse's extractors have no VTLN cut-offs. Kaldi's serve wherever they lie inside the band.
    nyquist = sampling_rate / 2
    low_freq = settings["low_freq"]
    high_freq = float(settings["high_freq"])
    if high_freq <= 0:  # as in Kaldi, an offset from the Nyquist frequency
        high_freq += nyquist
    options["vtln_low"] = settings.get("vtln_low", 100.0 if low_freq < 100 else low_freq + 80)
    options["vtln_high"] = settings.get("vtln_high", min(nyquist - 500, high_freq - 100))
    return options


def family_of(extractor: Any, method: str, warp_function: str) -> WarpFamily:
    """The matrices that warp the features of an extractor."""
    return WarpFamily(config_of(extractor), method, warp_function)


def layout_of(config: FeatureConfig) -> dict[str, Any]:
    """All of a configuration that a warp matrix depends on, as plain values."""
    return {
        "kind": "mfcc" if isinstance(config, MfccConfig) else "fbank",
        "dim": config.dim,
        "sample_frequency": float(config.sample_frequency),
        "num_mel_bins": int(config.num_mel_bins),
        "low_freq": float(config.low_freq),
        "high_freq": float(config.top_freq),
        "vtln_low": float(config.vtln_low),
        "vtln_high": float(upper_knee(config)),
        "cepstral_lifter": float(config.cepstral_lifter) if isinstance(config, MfccConfig) else 0.0,
        "use_energy": bool(config.use_energy),
        "htk_compat": bool(config.htk_compat),
    }


def check_width(family: WarpFamily, columns: int, what: str) -> None:
    require(columns == family.dim, f"{what} has {columns} features a frame, but the extractor gives {family.dim}.")
