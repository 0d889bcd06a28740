"""Triangular filters, and linear interpolation as a matrix."""

from __future__ import annotations

import numpy as np

from ..support.errors import require
from .config import FeatureConfig, hz_to_mel
from .functions import Warp


def filter_corners(config: FeatureConfig) -> np.ndarray:
    """The band edges with all filter centres between them, in Hz."""
    return np.concatenate([[config.low_freq], config.filter_centres, [config.top_freq]])


def triangles(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(filters, points): filter m rises from corner m, peaks at the next and ends at the one after."""
    left, centre, right = corners[:-2, None], corners[1:-1, None], corners[2:, None]
    return np.maximum(0, np.minimum((points - left) / (centre - left), (right - points) / (right - centre)))


def mel_filterbank(config: FeatureConfig, warp: Warp | None = None) -> np.ndarray:
    """Kaldi's (filters, FFT bins) matrix. Regular VTLN moves the corners of its triangles."""
    corners = filter_corners(config)
    bank = triangles(hz_to_mel(warp(corners) if warp else corners), hz_to_mel(config.fft_frequencies))
    bank[:, -1] = 0  # Kaldi never uses the Nyquist bin
    require(
        bank.any(axis=1).all(),
        "a mel filter covers no FFT bin: --num-mel-bins is too large, or the warp moves it out of the band.",
    )
    return bank


def interpolation_matrix(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(wanted, known): linear between the two bracketing points, and the end value beyond the ends."""
    index = np.interp(wanted, known, np.arange(len(known)))
    return np.maximum(0, 1 - np.abs(index[:, None] - np.arange(len(known))))
