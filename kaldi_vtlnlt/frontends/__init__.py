"""Audio, or filterbank energies, to features."""

from __future__ import annotations

import numpy as np

from ..support.errors import choose, require
from ..warping.config import FeatureConfig
from . import filterbank, ife, integrated, mvdr
from .base import Frontend

FRONTENDS: dict[str, type[Frontend]] = {
    "kaldi": filterbank.KaldiFrontend,
    "ife": ife.IfeFrontend,
    "integrated": integrated.IntegratedFrontend,
    "mvdr": mvdr.MvdrFrontend,
    "warped-mvdr": mvdr.WarpedMvdrFrontend,
    "warped-scaled-mvdr": mvdr.ScaledMvdrFrontend,
    "perceptual-mvdr": mvdr.PerceptualMvdrFrontend,
    "perceptual-scaled-mvdr": mvdr.ScaledPerceptualMvdrFrontend,
}


def make_frontend(name: str, config: FeatureConfig, warp_function: str | None, order: int | None) -> Frontend:
    return choose(FRONTENDS, name, "front end")(config, warp_function, order)


def extract_features(
    samples: np.ndarray,
    config: FeatureConfig,
    *,
    frontend: str = "kaldi",
    warp: float = 1.0,
    warp_function: str | None = None,
    order: int | None = None,
    seed: int = 0,
) -> np.ndarray:
    """(frames, dim) features of one channel of samples on the scale of 16-bit integers. `seed` fixes the dither.

    >>> from kaldi_vtlnlt import MfccConfig
    >>> extract_features(np.zeros(16000), MfccConfig(), frontend="warped-mvdr", warp=0.85).shape
    (98, 13)
    """
    require(np.ndim(samples) == 1 and np.isfinite(samples).all(), "the samples must be one channel of finite values.")
    return make_frontend(frontend, config, warp_function, order)(samples, warp, seed)
