"""Each front end as a Lhotse `FeatureExtractor`, registered as `vtlnlt-<front end>`."""

from __future__ import annotations

import zlib
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from lhotse.features.base import FeatureExtractor, register_extractor

from ..frontends import FRONTENDS, make_frontend
from ..support.errors import choose, require
from ..warping.config import FbankConfig, FeatureConfig, MfccConfig
from ..warping.functions import check_warp
from .tracks import CANNOT_MIX, join_tracks

_SAMPLE_SCALE = 32768  # from Lhotse's range of -1 to 1 to Kaldi's 16-bit integers


@dataclass(frozen=True)
class ExtractorConfig:
    """The options of a `vtlnlt-*` Lhotse extractor.

    As in Lhotse, times are in seconds and frames are counted as with --snip-edges=false. The other options are Kaldi's.
    """

    warp: float = 1.0
    warp_function: str | None = None
    order: int | None = None
    features: str = "mfcc"  # or "fbank"
    sampling_rate: int = 16000
    frame_length: float = 0.025
    frame_shift: float = 0.01
    window_type: str = "povey"
    dither: float = 0.0
    num_mel_bins: int = 23
    low_freq: float = 20.0
    high_freq: float = 0.0
    vtln_low: float = 100.0
    vtln_high: float = -500.0
    use_energy: bool = False
    num_ceps: int = 13
    cepstral_lifter: float = 22.0

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> ExtractorConfig:
        return cls(**data)

    def kaldi_config(self) -> FeatureConfig:
        is_mfcc = choose({"mfcc": True, "fbank": False}, self.features, "kind of features")
        options: dict[str, Any] = {
            "sample_frequency": self.sampling_rate,
            "frame_length": self._milliseconds(self.frame_length),
            "frame_shift": self._milliseconds(self.frame_shift),
            "snip_edges": False,  # Lhotse's count of frames
            "window_type": self.window_type,
            "dither": self.dither,
            "num_mel_bins": self.num_mel_bins,
            "low_freq": self.low_freq,
            "high_freq": self.high_freq,
            "vtln_low": self.vtln_low,
            "vtln_high": self.vtln_high,
            "use_energy": self.use_energy,
        }
        if is_mfcc:
            return MfccConfig(num_ceps=self.num_ceps, cepstral_lifter=self.cepstral_lifter, **options)
        return FbankConfig(**options)

    def _milliseconds(self, seconds: float) -> float:
        """Convert a frame length or shift from Lhotse's seconds to Kaldi's milliseconds, keeping its number of samples.

        Lhotse rounds to the nearest sample and Kaldi rounds down, so the result is slightly above a whole sample.
        """
        samples = round(seconds * self.sampling_rate)
        return (samples + 1e-6) / self.sampling_rate * 1000


class FrontendExtractor(FeatureExtractor):  # type: ignore[misc]
    """The base of the registered extractors. A subclass sets Lhotse's `name`, and `frontend`."""

    config_type = ExtractorConfig
    frontend: str

    def __init__(self, config: ExtractorConfig | None = None) -> None:
        super().__init__(config)
        check_warp(self.config.warp)
        self._frontend = make_frontend(
            self.frontend, self.config.kaldi_config(), self.config.warp_function, self.config.order
        )

    @property
    def frame_shift(self) -> float:
        # The actual shift, not the configured value: at 22,050 Hz, 10 ms is not a whole number of samples.
        return self._frontend.config.window_shift / self.config.sampling_rate

    def feature_dim(self, sampling_rate: int) -> int:
        return self._frontend.config.dim

    def extract(self, samples: Any, sampling_rate: int) -> np.ndarray:
        """Compute the features of one channel.

        Args:
            samples: (1, samples) or (samples,) in Lhotse's range of -1 to 1, which is scaled to Kaldi's.
            sampling_rate: The sampling rate of the audio, in Hz. It must equal the extractor's.

        Returns:
            An array of (frames, features).

        Raises:
            VtlnError: The sampling rate is not the extractor's, or the audio has several channels.
        """
        require(
            sampling_rate == self.config.sampling_rate,
            f"the audio is at {sampling_rate} Hz, but the extractor has sampling_rate={self.config.sampling_rate}.",
        )
        channels = np.atleast_2d(np.asarray(samples, np.float32))
        require(channels.shape[:-1] == (1,), f"expected one channel, found audio of shape {channels.shape}.")
        dither_seed = zlib.crc32(channels.tobytes())  # the same audio always gives the same features
        return self._frontend(_SAMPLE_SCALE * channels[0], self.config.warp, dither_seed)

    def extract_batch(self, samples: Any, sampling_rate: int, lengths: Any = None) -> Any:
        """Compute the features of several signals, each as `extract` would.

        Args:
            samples: A list of signals, or an array or tensor of (batch, samples).
            sampling_rate: The sampling rate of the audio, in Hz.
            lengths: The number of samples of each signal, if they are padded.

        Returns:
            The features of each signal: stacked if they are equally long, and a list otherwise.

        Raises:
            VtlnError: The sampling rate is not the extractor's, or a signal has several channels.
        """
        if lengths is not None:
            # Trim the audio. Lhotse would trim the features instead, whose last frames would include padding.
            samples = [np.asarray(signal)[..., : int(length)] for signal, length in zip(samples, lengths, strict=True)]
        return super().extract_batch(samples, sampling_rate)

    # Lhotse pads and appends stored features by mixing them. It calls the next three methods on an extractor that it
    # makes from the name alone, so they cannot know the configuration.

    @staticmethod
    def mix(features_a: np.ndarray, features_b: np.ndarray, energy_scaling_factor_b: float) -> np.ndarray:
        """Combine two feature tracks that do not overlap in time, as Lhotse does to pad or append cuts.

        Raises:
            VtlnError: The tracks overlap, or the second track is to be scaled.
        """
        return join_tracks(features_a, features_b, energy_scaling_factor_b)

    @staticmethod
    def compute_energy(features: np.ndarray) -> float:
        """Return the total energy of log filterbank features, from which Lhotse computes a gain for mixing.

        The value is meaningless for MFCCs, but harmless, because `mix` rejects any gain other than 1.
        """
        return float(np.exp(features, dtype=np.float64).sum())

    @staticmethod
    def scale(features: np.ndarray, energy_scaling_factor: float) -> np.ndarray:
        """Return the features unchanged.

        Raises:
            VtlnError: The scaling factor is not 1. Stored features of these extractors cannot be scaled.
        """
        require(energy_scaling_factor == 1, CANNOT_MIX)
        return features


def _register(frontend: str) -> type[FrontendExtractor]:
    """Create and register the extractor class of a front end, such as `WarpedMvdrExtractor`.

    Lhotse identifies an extractor by its class, so each front end needs a separate class.
    """
    class_name = frontend.title().replace("-", "") + "Extractor"
    attributes = {"name": f"vtlnlt-{frontend}", "frontend": frontend, "__module__": __name__}
    extractor_class = type(class_name, (FrontendExtractor,), attributes)
    register_extractor(extractor_class)
    # A name in this module lets pickle send the class to Lhotse's worker processes.
    globals()[class_name] = extractor_class
    return extractor_class


_EXTRACTORS = {frontend: _register(frontend) for frontend in FRONTENDS}


def make_extractor(frontend: str = "kaldi", **options: Any) -> FeatureExtractor:
    """Make a Lhotse extractor of a front end.

    Args:
        frontend: The front end (see `kaldi-vtlnlt list frontends`).
        **options: The fields of the extractor's `config`. `warp` is Kaldi's --vtln-warp, and `warp_function` the
            frequency warping function; `order` is the linear prediction order of an MVDR front end; `features` is
            "mfcc" or "fbank"; `sampling_rate` is in Hz, and `frame_length` and `frame_shift` in seconds. The rest are
            Kaldi's: `window_type`, `dither`, `num_mel_bins`, `low_freq`, `high_freq`, `vtln_low`, `vtln_high`,
            `use_energy`, `num_ceps` and `cepstral_lifter`.

    Returns:
        The extractor, which is registered in Lhotse as `vtlnlt-<front end>`.

    Raises:
        VtlnError: The front end is unknown, or an option has an invalid value.
        TypeError: An option's name is unknown.
    """
    extractor_class = choose(_EXTRACTORS, frontend, "front end")
    return extractor_class(ExtractorConfig(**options))
