"""The warped inverse DCT (Panchapagesan 2006, eq. 15 and 17)."""

from __future__ import annotations

import numpy as np

from ..config import FeatureConfig
from ..functions import Warp


def matrix(config: FeatureConfig, warp: Warp) -> np.ndarray:
    """Evaluate the cosine-interpolated log mel spectrum at the warped filter centres, and take its DCT."""
    return config.dct @ config.cosines(config.hz_to_position(warp(config.filter_centres)))
