"""The linearised filterbank warp (Claes et al. 1998; eq. 3 of Panchapagesan 2006)."""

from __future__ import annotations

import numpy as np

from ..config import FeatureConfig
from ..filterbank import interpolation_matrix, mel_filterbank
from ..functions import Warp


def matrix(config: FeatureConfig, warp: Warp) -> np.ndarray:
    """B = H W H^-1 with its rows normalised; the logs of the row sums become the offset."""
    bank, bins = mel_filterbank(config), config.fft_frequencies
    # H^-1 knows nothing outside the band, so what a warp reads there is taken from the outermost filters.
    sources, centres = warp(bins), config.filter_centres
    sources = np.where(sources > np.maximum(bins, config.top_freq) + 1e-6, centres[-1], sources)
    spectral_warp = interpolation_matrix(bins, sources)
    # The pseudo-inverse is the one choice of H^-1 that leaves a warp of 1 the identity.
    mixing = bank @ spectral_warp @ np.linalg.pinv(bank)
    gains = mixing.sum(axis=1, keepdims=True)
    return config.dct @ np.hstack([mixing / gains @ config.dct.T, np.log(gains)])
