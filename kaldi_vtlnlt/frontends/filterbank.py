"""Kaldi's MFCC and fbank, with regular VTLN: the warp moves the filters."""

from __future__ import annotations

import numpy as np

from ..warping.filterbank import mel_filterbank
from ..warping.functions import Warp
from .base import Frontend


class KaldiFrontend(Frontend):
    def warp_matrix(self, warp: Warp) -> np.ndarray:
        return mel_filterbank(self.config, warp)
