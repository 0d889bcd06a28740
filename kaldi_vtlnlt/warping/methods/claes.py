"""The linearised filterbank warp (Claes et al. 1998; eq. 3 of Panchapagesan 2006)."""

from __future__ import annotations

import numpy as np

from ..config import FeatureConfig
from ..filterbank import interpolation_matrix, mel_filterbank
from ..functions import Warp


def matrix(config: FeatureConfig, warp: Warp) -> np.ndarray:
    """Return the affine warp matrix on cepstra, from the linear map B = H W H^-1 on the filter energies.

    H is the mel filterbank, and W warps the FFT bins. The rows of B are normalised to sum to 1, and the logs of the row
    sums become the offset.
    """
    bank = mel_filterbank(config)  # H: (filters, FFT bins)
    bins = config.fft_frequencies
    sources = warp(bins)
    # H^-1 is zero outside the band, so source frequencies above it are replaced by the last filter's centre.
    is_above_band = sources > np.maximum(bins, config.top_freq) + 1e-6
    sources = np.where(is_above_band, config.filter_centres[-1], sources)
    spectral_warp = interpolation_matrix(bins, sources)  # W: (FFT bins, FFT bins)
    # The pseudo-inverse is chosen for H^-1 because it makes a warp of 1 the identity.
    mixing = bank @ spectral_warp @ np.linalg.pinv(bank)  # B: (filters, filters)
    gains = mixing.sum(axis=1, keepdims=True)
    # The approximation: the log of a weighted mean of energies is taken as the weighted mean of their logs.
    to_log_energies = np.hstack([mixing / gains @ config.dct.T, np.log(gains)])  # (filters, cepstra + 1)
    return config.dct @ to_log_energies
