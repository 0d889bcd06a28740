"""Triangular filters, and linear interpolation as a matrix."""

from __future__ import annotations

import numpy as np

from ..support.errors import require
from .config import FeatureConfig, hz_to_mel
from .functions import Warp


def filter_corners(config: FeatureConfig) -> np.ndarray:
    """List the band edges with all filter centres between them, in Hz."""
    return np.concatenate([[config.low_freq], config.filter_centres, [config.top_freq]])


def triangles(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the (filters, points) weights of triangular filters.

    Filter m rises from `corners[m]`, peaks at `corners[m + 1]` and ends at `corners[m + 2]`.
    """
    left = corners[:-2, None]
    centre = corners[1:-1, None]
    right = corners[2:, None]
    rising = (points - left) / (centre - left)
    falling = (right - points) / (right - centre)
    return np.maximum(0, np.minimum(rising, falling))


def mel_filterbank(config: FeatureConfig, warp: Warp | None = None) -> np.ndarray:
    """Return Kaldi's (filters, FFT bins) mel filterbank. A `warp` moves the filters' corners, as in regular VTLN."""
    corners = filter_corners(config)
    if warp:
        corners = warp(corners)
    bank = triangles(hz_to_mel(corners), hz_to_mel(config.fft_frequencies))
    bank[:, -1] = 0  # Kaldi never uses the Nyquist bin
    require(
        bank.any(axis=1).all(),
        "a mel filter covers no FFT bin: --num-mel-bins is too large, or the warp moves it out of the band.",
    )
    return bank


def interpolation_matrix(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the (wanted, known) matrix that linearly interpolates values at the points `known` to the points `wanted`.

    A point outside the known range gets the value at the nearest end.
    """
    indices = np.arange(len(known))
    fractional_indices = np.interp(wanted, known, indices)  # 2.25 takes 0.75 of point 2 and 0.25 of point 3
    return np.maximum(0, 1 - np.abs(fractional_indices[:, None] - indices))
