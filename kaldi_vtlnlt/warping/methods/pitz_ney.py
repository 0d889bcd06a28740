"""Warping as an integral over the continuous spectrum (Pitz and Ney 2003).

The paper's cepstra are the c_k of log|X|^2 = c_0 + 2 sum c_k cos(k omega), on an axis from 0 Hz to the Nyquist
frequency. `matrix` adapts the paper's eq. 7 to the frequency axis and the scaling of Kaldi's MFCCs.
"""

from __future__ import annotations

import numpy as np

from ..config import FeatureConfig, hz_to_mel, mel_to_hz
from ..functions import Warp

MAX_CEPSTRA = 2048

_POINTS = 8192
_MIDPOINTS = (np.arange(_POINTS) + 0.5) / _POINTS


def _integral(sources: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Return the (rows, columns) matrix from cepstra to warped cepstra (Pitz and Ney, eq. 2), by the midpoint rule.

    Element (n, k) integrates cosine n on the warped axis times cosine k on the original axis. Both axes run from 0 to
    1, and `sources` holds the original frequency of each integration point (`_MIDPOINTS`) of the warped axis.
    """
    outputs = np.cos(np.pi * np.outer(np.arange(rows), _MIDPOINTS))  # (rows, points)
    inputs = np.cos(np.pi * np.outer(sources, np.arange(columns)))  # (points, columns)
    weights = np.where(np.arange(columns) == 0, 1, 2)  # c_0 counts once in the spectrum, the others twice
    return outputs @ inputs * weights / _POINTS


def cepstrum_to_cepstrum(config: FeatureConfig, warp: Warp, columns: int) -> np.ndarray:
    """Return the (cepstra, columns) matrix from linear-frequency cepstra to warped cepstra (Pitz and Ney, eq. 2)."""
    sources = warp(_MIDPOINTS * config.nyquist)
    return _integral(sources / config.nyquist, config.num_cepstra, columns)


def cepstrum_to_mfcc(config: FeatureConfig, warp: Warp, columns: int) -> np.ndarray:
    """Return the (cepstra, columns) matrix from linear-frequency cepstra to warped MFCCs (Pitz and Ney, eq. 4)."""
    sources = warp(mel_to_hz(_MIDPOINTS * hz_to_mel(config.nyquist)))
    return _integral(sources / config.nyquist, config.num_cepstra, columns)


def mfcc_to_mfcc(config: FeatureConfig, warp: Warp, columns: int) -> np.ndarray:
    """Return the (cepstra, columns) matrix from MFCCs to warped MFCCs (Pitz and Ney, eq. 7)."""
    top = hz_to_mel(config.nyquist)
    sources = warp(mel_to_hz(_MIDPOINTS * top))
    return _integral(hz_to_mel(sources) / top, config.num_cepstra, columns)


def matrix(config: FeatureConfig, warp: Warp) -> np.ndarray:
    """Return the warp matrix on cepstra, with the DCT as an integral over the mel axis, not a sum over the filters."""
    sources = config.hz_to_position(warp(config.position_to_hz(_MIDPOINTS)))
    return config.cosines(_MIDPOINTS).T @ config.cosines(sources) * config.num_mel_bins / _POINTS


FORMS = {
    "cepstrum-to-cepstrum": cepstrum_to_cepstrum,
    "cepstrum-to-mfcc": cepstrum_to_mfcc,
    "mfcc-to-mfcc": mfcc_to_mfcc,
}
