"""Index mapping (Cui and Alwan 2005; eq. 4 of Panchapagesan 2006)."""

from __future__ import annotations

import numpy as np

from ..config import FeatureConfig
from ..functions import Warp


def matrix(config: FeatureConfig, warp: Warp) -> np.ndarray:
    """Replace each filter's output by that of the filter nearest to its warped centre."""
    wanted = config.hz_to_position(warp(config.filter_centres))
    nearest = np.abs(wanted[:, None] - config.filter_positions).argmin(axis=1)
    return config.dct @ config.dct.T[nearest]
