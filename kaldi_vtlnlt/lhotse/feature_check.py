"""Whether the features of a cut are those that a warp matrix was made for."""

from __future__ import annotations

from typing import Any

import numpy as np
from lhotse.features.base import FEATURE_EXTRACTORS
from lhotse.utils import fastcopy

from ..support.errors import log, require
from ..warping.config import FeatureConfig, MfccConfig
from .extractors import FrontendExtractor
from .feature_config import IS_MFCC, check_width, family_of
from .tracks import stored_channel

_KALDI_STORAGE = "kaldiio"  # `load_kaldi_data_dir` calls whatever it imports "kaldi-fbank"
_MAX_COMPARED_STORES = 10
_COMPARED_SECONDS = 3.0
_MIN_COMPARED_SECONDS = 0.3
_TOLERANCE = 0.03  # in log energy: twice the largest error of Lhotse's lilcom compression


class FeatureSource:
    """An extractor, or only its configuration, with the matrices for its features and the checks that they fit."""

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
        """Before features are computed from the audio of a `MonoCut` or `MultiCut`."""
        require(cut.has_recording, f"cut {cut.id} has no recording, and its features must be computed from audio here.")
        require(
            self.extractor is not None,
            f"the features of cut {cut.id} must be computed, which takes an extractor and not only its configuration.",
        )
        self._check_rate(cut, cut.recording.sampling_rate)

    def check_stored(self, cut: Any) -> None:
        """Before the stored features of a `MonoCut` or `MultiCut` are used."""
        features = cut.features
        check_width(self.family, features.num_features, f"cut {cut.id}")
        self._check_rate(cut, features.sampling_rate)
        if features.storage_type == _KALDI_STORAGE:
            return
        self._check_type(cut)
        # The manifest says nothing of the filters. Only the audio can show that they are the extractor's.
        store = str(features.storage_path)
        if store not in self._confirmed and len(self._confirmed) < _MAX_COMPARED_STORES and self._can_compare(cut):
            self._confirmed[store] = self._compare_with_audio(cut)

    def is_confirmed(self) -> bool:
        """Whether stored features have been compared with their audio, and all were the extractor's."""
        return bool(self._confirmed) and all(self._confirmed.values())

    def _check_rate(self, cut: Any, rate: int) -> None:
        require(
            rate == self.config.sample_frequency,
            f"cut {cut.id} has a sampling rate of {rate} Hz, but the extractor one of"
            f" {self.config.sample_frequency:g} Hz. Resample the cuts or configure the extractor; for one with no rate"
            f" of its own, pass config_of(extractor, {rate}).",
        )

    def _check_type(self, cut: Any) -> None:
        stored = cut.features.type
        is_mfcc = isinstance(self.config, MfccConfig)
        if stored in IS_MFCC and not isinstance(self.extractor, FrontendExtractor):
            fits = IS_MFCC[stored] == is_mfcc  # Lhotse has three interchangeable extractors of each kind
        elif self.extractor is not None and stored in FEATURE_EXTRACTORS:
            fits = stored == self.extractor.name
        else:
            return  # of the user's own making, who vouches for the configuration
        given = self.extractor.name if self.extractor is not None else type(self.config).__name__
        require(
            fits, f"cut {cut.id} has features of type '{stored}', not '{given}'. Pass the extractor that made them."
        )

    def _can_compare(self, cut: Any) -> bool:
        if self.extractor is None or not cut.has_recording or cut.duration < _MIN_COMPARED_SECONDS:
            return False
        if cut.features.is_in_memory:
            return False  # these were cut out at a frame, and their audio at a sample
        if getattr(self.extractor.config, "dither", 0) and not isinstance(self.extractor, FrontendExtractor):
            return False  # on Lhotse's scale of samples, dither can drown the speech
        # A check is no reason to run a command or to download.
        is_local = all(source.type in ("file", "memory") for source in cut.recording.sources)
        return bool(is_local and cut.recording.sampling_rate == self.config.sample_frequency)

    def _compare_with_audio(self, cut: Any) -> bool:
        """Compute the first seconds again. A difference is only a warning, as augmentation gives one too."""
        # From the start of the stored features, as a truncated cut need not begin on one of their frames.
        piece = fastcopy(cut, start=cut.features.start, duration=min(cut.features.duration, _COMPARED_SECONDS))
        try:
            samples = cut.recording.load_audio(stored_channel(cut), piece.start, piece.duration)
        except Exception:  # Lhotse's back ends raise all kinds; features are often kept without their audio
            return False
        computed = np.asarray(self.extractor.extract(samples, cut.recording.sampling_rate))
        stored = piece.load_features()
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
        """The typical difference of the log filter energies, apart from fixed gains, which no matrix depends on."""
        to_energies = self.config.dct.T @ np.linalg.pinv(self.config.from_cepstra)  # (filters, features)
        levels = (computed @ to_energies.T).mean(axis=1)
        is_loud = levels >= np.median(levels)  # floors and dither act on the other frames
        differences = (computed - stored)[is_loud] @ to_energies.T
        return float(np.median(np.abs(differences - np.median(differences, axis=0))))
