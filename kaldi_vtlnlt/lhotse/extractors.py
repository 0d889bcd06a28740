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


@dataclass(frozen=True)
class ExtractorConfig:
    """Times are in seconds, and frames are counted Lhotse's way; the other options are Kaldi's."""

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
        options = {k: v for k, v in asdict(self).items() if k not in ("warp", "warp_function", "order", "features")}
        rate = options.pop("sampling_rate")
        for name in ("frame_length", "frame_shift"):
            # Lhotse rounds to whole samples where Kaldi rounds down.
            options[name] = (round(options[name] * rate) + 1e-6) / rate * 1000
        if choose({"mfcc": True, "fbank": False}, self.features, "kind of features"):
            return MfccConfig(sample_frequency=rate, snip_edges=False, **options)
        del options["num_ceps"], options["cepstral_lifter"]
        return FbankConfig(sample_frequency=rate, snip_edges=False, **options)


class FrontendExtractor(FeatureExtractor):  # type: ignore[misc]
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
        # What the frames really have: at 22,050 Hz, 10 ms is no whole number of samples.
        return self._frontend.config.window_shift / self.config.sampling_rate

    def feature_dim(self, sampling_rate: int) -> int:
        return self._frontend.config.dim

    def extract(self, samples: Any, sampling_rate: int) -> np.ndarray:
        """From (1, samples) or (samples,) in Lhotse's range of -1 to 1, which is scaled to Kaldi's."""
        require(
            sampling_rate == self.config.sampling_rate,
            f"the audio is at {sampling_rate} Hz, but the extractor has sampling_rate={self.config.sampling_rate}.",
        )
        channels = np.atleast_2d(np.asarray(samples, np.float32))
        require(channels.shape[:-1] == (1,), f"expected one channel, found audio of shape {channels.shape}.")
        return self._frontend(32768 * channels[0], self.config.warp, zlib.crc32(channels.tobytes()))


def _register(frontend: str) -> type[FrontendExtractor]:
    name = frontend.title().replace("-", "") + "Extractor"
    body = {"name": f"vtlnlt-{frontend}", "frontend": frontend, "__module__": __name__}
    # A name in this module lets pickle send the class to Lhotse's worker processes.
    globals()[name] = register_extractor(type(name, (FrontendExtractor,), body))
    return globals()[name]


_EXTRACTORS = {frontend: _register(frontend) for frontend in FRONTENDS}


def make_extractor(frontend: str = "kaldi", **options: Any) -> FeatureExtractor:
    """A front end as a Lhotse extractor. The options are the fields of its `config`, such as `warp=0.85`."""
    return choose(_EXTRACTORS, frontend, "front end")(ExtractorConfig(**options))
