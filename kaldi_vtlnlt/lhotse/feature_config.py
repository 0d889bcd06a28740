"""Conversion of a Lhotse extractor's settings to a Kaldi configuration, and checks that cuts match the extractor.

Lhotse's defaults, and so its mel filters, differ from Kaldi's.
"""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
from lhotse.features.base import FEATURE_EXTRACTORS
from lhotse.utils import fastcopy

from ..frontends import FRONTENDS
from ..support.errors import choose, log, require
from ..warping.config import FbankConfig, FeatureConfig, MfccConfig, upper_knee
from ..warping.matrices import WarpFamily
from .extractors import FrontendExtractor
from .tracks import stored_channel

_SAME_AS_IN_KALDI = ("low_freq", "high_freq", "use_energy", "htk_compat")

# Whether each of Lhotse's extractors, by its registered name, computes MFCCs.
IS_MFCC = {
    "kaldi-mfcc": True,
    "kaldi-fbank": False,
    "mfcc": True,
    "fbank": False,
    "kaldifeat-mfcc": True,
    "kaldifeat-fbank": False,
}

_KALDI_STORAGE = "kaldiio"  # `load_kaldi_data_dir` calls whatever it imports "kaldi-fbank"
_MAX_COMPARED_STORES = 10
_COMPARED_SECONDS = 3.0
_MIN_COMPARED_SECONDS = 0.3
_TOLERANCE = 0.03  # in log energy: twice the largest error of Lhotse's lilcom compression


def config_of(extractor: Any, sampling_rate: int = 16000) -> FeatureConfig:
    """Return the Kaldi feature configuration that corresponds to a Lhotse extractor, for `warp_matrix`.

    Args:
        extractor: One of Lhotse's MFCC or log filterbank extractors, or one from `make_extractor`. An `MfccConfig`
            or `FbankConfig` is returned as it is.
        sampling_rate: In Hz. Used only for the torchaudio extractors, whose configuration has no sampling rate.

    Returns:
        The `MfccConfig` or `FbankConfig` with the extractor's filters and layout.

    Raises:
        VtlnError: The extractor is of an unsupported type, has no filterbank, or sets `vtln_warp` or `norm_filters`.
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
    # Normalised filters have unequal gains, which a warp matrix would shift along with the spectrum.
    require(
        not settings.get("norm_filters") or settings["torchaudio_compatible_mel_scale"],
        "norm_filters=True is not supported.",
    )
    options = _shared_options(settings, settings.get("sampling_rate", sampling_rate))
    if is_mfcc:
        return MfccConfig(num_ceps=settings["num_ceps"], cepstral_lifter=settings["cepstral_lifter"], **options)
    return FbankConfig(use_log_fbank=settings.get("use_log_fbank", True), **options)


def _flat_settings(extractor: Any) -> dict[str, Any]:
    """Return an extractor's configuration as a flat dict, including kaldifeat's nested frame_opts and mel_opts."""
    settings = asdict(extractor.config)
    settings.update(settings.get("frame_opts", {}))
    settings.update(settings.get("mel_opts", {}))
    return settings


def _shared_options(settings: dict[str, Any], sampling_rate: float) -> dict[str, Any]:
    """Collect the Kaldi options that MFCCs and filterbank features have in common."""
    options = {name: settings[name] for name in _SAME_AS_IN_KALDI if name in settings}
    options["sample_frequency"] = sampling_rate
    # Each family of extractors has its own name for this.
    options["num_mel_bins"] = settings.get("num_filters") or settings.get("num_bins") or settings["num_mel_bins"]

    # Most of Lhotse's extractors have no VTLN cut-offs. Use Kaldi's defaults if they are inside the band.
    nyquist = sampling_rate / 2
    low_freq = settings["low_freq"]
    high_freq = float(settings["high_freq"])
    if high_freq <= 0:  # as in Kaldi, an offset from the Nyquist frequency
        high_freq += nyquist
    options["vtln_low"] = settings.get("vtln_low", 100.0 if low_freq < 100 else low_freq + 80)
    options["vtln_high"] = settings.get("vtln_high", min(nyquist - 500, high_freq - 100))
    return options


def family_of(extractor: Any, method: str, warp_function: str) -> WarpFamily:
    """Return a `WarpFamily`, which gives the matrix of any warp factor, for the features of a Lhotse extractor."""
    return WarpFamily(config_of(extractor), method, warp_function)


def layout_of(config: FeatureConfig) -> dict[str, Any]:
    """Return the options of a feature configuration that a warp matrix depends on, as a JSON-serialisable dict."""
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
    require(columns == family.dim, f"{what} has {columns} features per frame, but the extractor gives {family.dim}.")


class FeatureSource:
    """Describes how the features of Lhotse cuts are made, given a Lhotse extractor or a Kaldi feature configuration.

    It provides the warp matrices for those features (`family`), and checks that a cut's audio or stored features match
    the configuration.
    """

    def __init__(self, extractor: Any, method: str, warp_function: str) -> None:
        if isinstance(extractor, FrontendExtractor):
            require(
                extractor.config.warp == 1,
                f"the extractor has warp={extractor.config.warp:g}, so its features are warped already."
                " Use one with no warp.",
            )
        self.family = family_of(extractor, method, warp_function)
        self.config = self.family.config
        self.extractor: Any = None if isinstance(extractor, FeatureConfig) else extractor
        self._confirmed: dict[str, bool] = {}  # by storage path

    def check_audio(self, cut: Any) -> None:
        """Raise `VtlnError` unless features can be computed from the audio of a `MonoCut` or `MultiCut`."""
        require(cut.has_recording, f"cut {cut.id} has no recording, and its features must be computed from audio here.")
        require(
            self.extractor is not None,
            f"the features of cut {cut.id} must be computed, which needs an extractor, not only its configuration.",
        )
        self._check_rate(cut, cut.recording.sampling_rate)

    def check_stored(self, cut: Any) -> None:
        """Raise `VtlnError` if a cut's stored features have another dimension, sampling rate or type than expected.

        A manifest does not record the mel filters. So for one cut from each of the first few feature archives, features
        are also recomputed from the audio, with a warning if they differ from the stored features.
        """
        features = cut.features
        check_width(self.family, features.num_features, f"cut {cut.id}")
        self._check_rate(cut, features.sampling_rate)
        if features.storage_type == _KALDI_STORAGE:
            return
        self._check_type(cut)
        # The manifest does not record the mel filters, so they can be verified only by recomputing features.
        store = str(features.storage_path)
        if store not in self._confirmed and len(self._confirmed) < _MAX_COMPARED_STORES and self._can_compare(cut):
            self._confirmed[store] = self._compare_with_audio(cut)

    def is_confirmed(self) -> bool:
        """Return whether some stored features were recomputed from their audio, and all of them matched."""
        return bool(self._confirmed) and all(self._confirmed.values())

    def _check_rate(self, cut: Any, rate: int) -> None:
        require(
            rate == self.config.sample_frequency,
            f"cut {cut.id} has a sampling rate of {rate} Hz, but the extractor expects"
            f" {self.config.sample_frequency:g} Hz. Resample the cuts or configure the extractor; if the extractor"
            f" has no sampling rate setting, pass config_of(extractor, {rate}).",
        )

    def _check_type(self, cut: Any) -> None:
        stored = cut.features.type
        is_mfcc = isinstance(self.config, MfccConfig)
        if stored in IS_MFCC and not isinstance(self.extractor, FrontendExtractor):
            fits = IS_MFCC[stored] == is_mfcc  # Lhotse has three interchangeable extractors of each kind
        elif self.extractor is not None and stored in FEATURE_EXTRACTORS:
            fits = stored == self.extractor.name
        else:
            return  # a custom feature type cannot be checked, so trust the given configuration
        given = self.extractor.name if self.extractor is not None else type(self.config).__name__
        require(
            fits, f"cut {cut.id} has features of type '{stored}', not '{given}'. Pass the extractor that made them."
        )

    def _can_compare(self, cut: Any) -> bool:
        if self.extractor is None or not cut.has_recording or cut.duration < _MIN_COMPARED_SECONDS:
            return False
        if cut.features.is_in_memory:
            return False  # these features were cut at a frame boundary, but their audio at a sample
        if getattr(self.extractor.config, "dither", 0) and not isinstance(self.extractor, FrontendExtractor):
            return False  # on Lhotse's scale of samples, dither can drown the speech
        # Do not run a command or download audio merely for this check.
        is_local = all(source.type in ("file", "memory") for source in cut.recording.sources)
        return bool(is_local and cut.recording.sampling_rate == self.config.sample_frequency)

    def _compare_with_audio(self, cut: Any) -> bool:
        """Recompute a cut's first seconds of features, and return whether they match the stored features.

        A mismatch is only a warning, because augmentation also causes one. Unreadable audio returns False silently.
        """
        # From the start of the stored features, as a truncated cut need not begin on one of their frames.
        excerpt = fastcopy(cut, start=cut.features.start, duration=min(cut.features.duration, _COMPARED_SECONDS))
        try:
            samples = cut.recording.load_audio(stored_channel(cut), excerpt.start, excerpt.duration)
        except Exception:  # Lhotse's back ends raise many exception types; features are often kept without their audio
            return False
        computed = np.asarray(self.extractor.extract(samples, cut.recording.sampling_rate))
        stored = excerpt.load_features()
        if computed.shape == stored.shape and self._difference(computed, stored) <= _TOLERANCE:
            return True
        log.warning(
            "the stored features of cut %s (in %s) are not what the extractor computes from its audio. Unless they"
            " were augmented, they come from another configuration or are warped already, and the warps will be wrong.",
            cut.id,
            cut.features.storage_path,
        )
        return False

    def _difference(self, computed: np.ndarray, stored: np.ndarray) -> float:
        """Return the median absolute difference in log filter energy of two feature matrices, on the louder frames.

        A constant gain in each filter is removed first, because no warp matrix depends on it.
        """
        to_energies = self.config.dct.T @ np.linalg.pinv(self.config.from_cepstra)  # (filters, features)
        levels = (computed @ to_energies.T).mean(axis=1)
        is_loud = levels >= np.median(levels)  # floors and dither act on the other frames
        differences = (computed - stored)[is_loud] @ to_energies.T
        return float(np.median(np.abs(differences - np.median(differences, axis=0))))
