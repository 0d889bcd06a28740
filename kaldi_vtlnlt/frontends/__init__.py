"""Front ends, which compute features from audio or from stored filterbank energies."""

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
    frontend_class = choose(FRONTENDS, name, "front end")
    return frontend_class(config, warp_function, order)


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
    """Compute the features of one utterance from its audio, with or without a warp.

    Args:
        samples: One channel at `config.sample_frequency`, on the scale of 16-bit integers (-32768 to 32767).
        config: An `MfccConfig` or `FbankConfig`.
        frontend: How the spectrum is estimated and warped (see `kaldi-vtlnlt list frontends`).
        warp: Kaldi's `--vtln-warp`, from 0.5 to 2. 1 is no warp, and children's warps are below 1.
        warp_function: The frequency warping function (see `kaldi-vtlnlt list warp-functions`). By default "kaldi", or
            "piecewise" for the integrated front end.
        order: The linear prediction order, for the MVDR front ends only. By default 80 for "mvdr", 50 for the warped
            variants and 25 for the perceptual variants.
        seed: The random seed of the dither, so that the same samples give the same features.

    Returns:
        A (frames, `config.dim`) matrix of float32.

    Raises:
        VtlnError: The samples are not a vector of finite values, the front end or warp function is unknown, `warp` or
            `order` is out of range, or the front end does not support the configuration.

    Example:
        >>> from kaldi_vtlnlt import MfccConfig
        >>> extract_features(np.zeros(16000), MfccConfig(), frontend="warped-mvdr", warp=0.85).shape
        (98, 13)
    """
    require(np.ndim(samples) == 1 and np.isfinite(samples).all(), "the samples must be one channel of finite values.")
    extract = make_frontend(frontend, config, warp_function, order)
    return extract(samples, warp, seed)
