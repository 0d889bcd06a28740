"""MFCCs straight from the log power spectrum, with mel and VTN warping in the DCT (Molau et al. 2001)."""

from __future__ import annotations

import numpy as np

from ..warping.config import hz_to_mel
from ..warping.functions import Warp
from .base import Frontend
from .spectrum import Spectra, floored_log

_GRID_STEPS = 1 << 14  # the warp is inverted by interpolation on a grid this fine
_STEP = 1e-4  # Hz, for the derivative


class IntegratedFrontend(Frontend):
    """The front end that computes MFCCs from the log power spectrum with no filterbank (Molau et al. 2001).

    It implements their eq. 4 with the warping function of eq. 8, from 0 Hz to the Nyquist frequency.

    The coefficients are scaled and liftered like Kaldi's MFCCs of the same configuration.
    """

    default_warp_function = "piecewise"  # eq. 7
    has_filterbank = False

    def keep(self, spectra: Spectra) -> np.ndarray:
        return floored_log(spectra.power[:, :-1])

    def warp_matrix(self, warp: Warp) -> np.ndarray:
        config = self.config
        grid = np.linspace(0, config.nyquist, _GRID_STEPS + 1)
        sources = warp(grid)
        hz = config.fft_frequencies[:-1]  # as in `keep`, without the Nyquist bin

        def chi(frequencies: np.ndarray) -> np.ndarray:
            """Map frequencies in Hz through the VTLN warp and then the mel scale, onto an axis from 0 to 1.

            This is eq. 8 of Molau et al. 2001. Their VTLN function, nu, is the inverse of `warp`.
            """
            return hz_to_mel(np.interp(frequencies, sources, grid)) / hz_to_mel(config.nyquist)

        # The DCT is an integral over the warped axis, so each FFT bin is weighted by its width on that axis.
        slopes = (chi(hz + _STEP) - chi(hz)) / _STEP
        widths = slopes * config.sample_frequency / config.fft_size
        # With full weight on the line at 0 Hz, as eq. 4 has it, the signal's level would leak into every coefficient.
        widths[0] /= 2
        return config.num_mel_bins * config.cosines(chi(hz)).T * widths
