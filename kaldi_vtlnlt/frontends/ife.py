"""Interpolated filter energies (Yoma et al. 2013, eq. 3 to 8)."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..warping.config import FbankConfig
from ..warping.filterbank import interpolation_matrix, mel_filterbank
from ..warping.functions import Warp
from .base import Analysis, Frontend
from .spectrum import Spectra


class IfeFrontend(Frontend):
    """The filterbank stays put; a warped filter's energy is interpolated between the two that bracket its centre.

    That is eq. 3 while a centre moves less than one filter. Further out, eq. 3 would give negative energies.
    """

    @cached_property
    def _bank(self) -> np.ndarray:
        return np.ascontiguousarray(mel_filterbank(self.config).T, np.float32)

    def keep(self, spectra: Spectra) -> np.ndarray:
        return super().keep(spectra) @ self._bank

    def warp_matrix(self, warp: Warp) -> np.ndarray:
        return interpolation_matrix(self.config.filter_centres, warp(self.config.filter_centres))


def analysis_of_fbank(features: np.ndarray, config: FbankConfig) -> Analysis:
    """What `IfeFrontend.analyse` would give, from stored filterbank features."""
    features, column = features.reshape(-1, config.dim), config.energy_column
    filters = features if column is None else np.delete(features, column, axis=1)
    log_energy = np.zeros(len(features), np.float32) if column is None else features[:, column]
    return Analysis(np.exp(filters) if config.use_log_fbank else filters, log_energy)
