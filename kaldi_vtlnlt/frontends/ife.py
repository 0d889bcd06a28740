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
    """The front end that warps by interpolating between the energies of a fixed, unwarped mel filterbank.

    A warped filter's energy is interpolated between the two filters on either side of its centre. This equals eq. 3 of
    Yoma et al. if a centre moves by less than one filter. For larger moves, eq. 3 would give negative energies.
    """

    @cached_property
    def _bank(self) -> np.ndarray:
        """The unwarped filterbank as (FFT bins, filters)."""
        return np.ascontiguousarray(mel_filterbank(self.config).T, np.float32)

    def keep(self, spectra: Spectra) -> np.ndarray:
        return super().keep(spectra) @ self._bank

    def warp_matrix(self, warp: Warp) -> np.ndarray:
        return interpolation_matrix(self.config.filter_centres, warp(self.config.filter_centres))


def analysis_of_fbank(features: np.ndarray, config: FbankConfig) -> Analysis:
    """Recover each frame's linear filter energies and log energy from stored fbank features.

    `IfeFrontend` can then warp them as if it had computed them from the audio.
    """
    features = features.reshape(-1, config.dim)  # an empty matrix is stored as 0 x 0
    if config.energy_column is None:
        filters = features
        log_energy = np.zeros(len(features), np.float32)
    else:
        filters = np.delete(features, config.energy_column, axis=1)
        log_energy = features[:, config.energy_column]
    if config.use_log_fbank:
        filters = np.exp(filters)
    return Analysis(filters, log_energy)
