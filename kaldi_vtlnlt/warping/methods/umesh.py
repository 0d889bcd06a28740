"""Sinc interpolation through the plain cepstrum (Umesh et al. 2005; eq. 9 of Panchapagesan 2006)."""

from __future__ import annotations

import numpy as np

from ..config import FeatureConfig
from ..functions import Warp


def matrix(config: FeatureConfig, warp: Warp) -> np.ndarray:
    """Return the warp matrix on cepstra, T1 T2^-1 D T2 T1^-1, which sinc-interpolates the log mel spectrum.

    T1 is the DCT of the MFCCs, and D warps type-I cepstra. T2 is the type-I DCT, which places the first filter at 0 and
    the last at pi.
    """
    first, last = config.filter_positions[[0, -1]]

    def plain_cosines(positions: np.ndarray) -> np.ndarray:
        return np.cos(np.pi * np.outer((positions - first) / (last - first), np.arange(config.num_mel_bins)))

    to_plain_cepstra = np.linalg.inv(plain_cosines(config.filter_positions))
    sources = config.hz_to_position(warp(config.filter_centres))
    interpolation = plain_cosines(sources) @ to_plain_cepstra  # (filters, filters)
    return config.dct @ interpolation @ config.dct.T
