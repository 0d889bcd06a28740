"""Interpolation of filter energies (Yoma et al. 2013, eq. 3), taken on the log energies."""

from __future__ import annotations

import numpy as np

from ..config import FeatureConfig
from ..filterbank import interpolation_matrix
from ..functions import Warp


def matrix(config: FeatureConfig, warp: Warp) -> np.ndarray:
    """Return the warp matrix on cepstra: inverse DCT, linear interpolation at the warped filter centres, and DCT."""
    centres = config.filter_centres
    return config.dct @ interpolation_matrix(centres, warp(centres)) @ config.dct.T
