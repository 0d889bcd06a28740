"""Index mapping (Cui and Alwan 2005; eq. 4 of Panchapagesan 2006)."""

from __future__ import annotations

import numpy as np

from ..config import FeatureConfig
from ..functions import Warp


def matrix(config: FeatureConfig, warp: Warp) -> np.ndarray:
    """Return the warp matrix on cepstra that replaces each mel filter by the filter nearest to its warped centre."""
    wanted = config.hz_to_position(warp(config.filter_centres))
    nearest = np.abs(wanted[:, None] - config.filter_positions).argmin(axis=1)
    return config.dct @ config.dct.T[nearest]
