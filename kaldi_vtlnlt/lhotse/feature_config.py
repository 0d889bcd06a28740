"""The frequency axis of a Lhotse extractor, whose defaults are not Kaldi's."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from ..frontends import FRONTENDS
from ..support.errors import choose, require
from ..warping.config import FbankConfig, FeatureConfig, MfccConfig
from ..warping.matrices import WarpFamily
from .extractors import FrontendExtractor

_IS_MFCC = {
    "kaldi-mfcc": True,
    "kaldi-fbank": False,
    "mfcc": True,
    "fbank": False,
    "kaldifeat-mfcc": True,
    "kaldifeat-fbank": False,
}


def config_of(extractor: Any, sampling_rate: int = 16000) -> FeatureConfig:
    """The `MfccConfig` or `FbankConfig` with the extractor's filters and layout, for `warp_matrix`.

    `sampling_rate` counts only for the torchaudio extractors, which have none of their own.
    """
    if isinstance(extractor, FeatureConfig):
        return extractor
    if isinstance(extractor, FrontendExtractor):
        require(
            FRONTENDS[extractor.frontend].has_filterbank, f"{extractor.name} has no filterbank to derive a matrix from."
        )
        return extractor.config.kaldi_config()
    is_mfcc = choose(_IS_MFCC, extractor.name, "Lhotse extractor")
    own = asdict(extractor.config)
    own |= own.get("frame_opts", {}) | own.get("mel_opts", {})
    require(own.get("vtln_warp", 1) == 1, "the extractor has a vtln_warp, so its features are warped already.")
    # Such filters have unequal gains, and a matrix would move those along with the spectrum.
    require(
        not own.get("norm_filters") or own["torchaudio_compatible_mel_scale"], "norm_filters=True is not supported."
    )
    rate = own.get("sampling_rate", sampling_rate)
    options: dict[str, Any] = {
        name: own[name] for name in ("low_freq", "high_freq", "use_energy", "htk_compat") if name in own
    }
    options |= {
        "sample_frequency": rate,
        "num_mel_bins": own.get("num_filters") or own.get("num_bins") or own["num_mel_bins"],
        # Most of Lhotse's extractors have no VTLN cut-offs. Kaldi's serve wherever they lie inside the band.
        "vtln_low": own.get("vtln_low", 100.0 if own["low_freq"] < 100 else own["low_freq"] + 80),
        "vtln_high": own.get("vtln_high", min(rate / 2 - 500, (own["high_freq"] % (rate / 2) or rate / 2) - 100)),
    }
    if is_mfcc:
        return MfccConfig(num_ceps=own["num_ceps"], cepstral_lifter=own["cepstral_lifter"], **options)
    return FbankConfig(use_log_fbank=own.get("use_log_fbank", True), **options)


def family_of(extractor: Any, method: str, warp_function: str) -> WarpFamily:
    return WarpFamily(config_of(extractor), method, warp_function)


def check_width(family: WarpFamily, columns: int, what: str) -> None:
    require(columns == family.dim, f"{what} has {columns} features a frame, but the extractor gives {family.dim}.")
