"""Minimum variance distortionless response spectra: plain, warped, scaled and perceptual (Woelfel et al. 2003).

The MVDR spectrum is a smooth envelope that replaces the power spectrum of each frame:

    windowed frame -> autocorrelation -> linear prediction (`levinson`) -> envelope (`mvdr_spectrum`)

In the warped forms, the autocorrelation is that of the signal on an all-pass frequency axis close to the mel scale, so
that the model spends its order on low frequencies. That warp is fixed, and is not VTLN: the speaker's warp comes
afterwards, in `warp_matrix`. Frequencies called omega are in radians, with the Nyquist frequency at pi.
"""

from __future__ import annotations

from functools import cached_property
from typing import ClassVar

import numpy as np

from ..support.errors import require
from ..warping.config import FeatureConfig, hz_to_mel
from ..warping.filterbank import filter_corners, interpolation_matrix, mel_filterbank, triangles
from ..warping.functions import Warp, all_pass_phase
from .base import Frontend
from .spectrum import EPSILON, Spectra, floored_log

MAX_ORDER = 400
_LOADING = 1e-9  # a noise floor 90 dB down keeps the autocorrelation matrix of any frame invertible


def mel_alpha(sample_frequency: float) -> float:
    """Find the all-pass parameter whose frequency map is closest to the mel scale, by least squares."""
    omega = np.linspace(0, np.pi, 257)
    mel = hz_to_mel(omega / np.pi * sample_frequency / 2) / hz_to_mel(sample_frequency / 2) * np.pi  # from 0 to pi
    alphas = np.arange(0, 0.9, 0.0005)
    maps = all_pass_phase(omega, alphas[:, None])  # (alphas, frequencies)
    errors = ((maps - mel) ** 2).sum(axis=1)
    return float(alphas[errors.argmin()])


def autocorrelation_matrix(fft_size: int, order: int, alpha: float) -> np.ndarray:
    """Return the (FFT bins, order + 1) matrix from a power spectrum to its autocorrelation on a warped frequency axis.

    The axis is warped by a first-order all-pass filter with coefficient `alpha`, so lag m is the signal's correlation
    with itself after m such filters. Each bin is weighted by the slope of the frequency map, which preserves the power
    density. That weighting is the correction of Matsumoto's warped linear prediction.
    """
    omega = np.linspace(0, np.pi, fft_size // 2 + 1)
    slopes = (1 - alpha**2) / (1 + alpha**2 - 2 * alpha * np.cos(omega))
    # An inverse DFT over half the spectrum: each bin but the two at its ends also represents its mirror image.
    weights = slopes * 2 / fft_size
    weights[[0, -1]] /= 2
    return weights[:, None] * np.cos(np.outer(all_pass_phase(omega, alpha), np.arange(order + 1)))


def levinson(autocorrelation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Run the Levinson-Durbin recursion, for all frames at once.

    Args:
        autocorrelation: (order + 1, frames). With frames last, each step works on whole rows.

    Returns:
        The (order + 1, frames) coefficients of the prediction error filter, of which the first is 1, and the
        (frames,) power of the prediction error.
    """
    coefficients = np.zeros_like(autocorrelation)
    coefficients[0] = 1
    error = autocorrelation[0].copy()
    for order in range(1, len(autocorrelation)):
        # The correlation at this lag that the current filter does not predict: the sum over k of a[k] r[order - k].
        residual = np.einsum("kt,kt->t", coefficients[:order], autocorrelation[order:0:-1])
        reflection = -residual / error
        coefficients[1 : order + 1] += reflection * coefficients[order - 1 :: -1]  # a[k] += reflection a[order - k]
        error *= 1 - reflection**2
    return coefficients, error


def mvdr_spectrum(autocorrelation: np.ndarray, points: int) -> np.ndarray:
    """Compute each frame's MVDR spectrum 1 / (s^H R^-1 s) without inverting R, by Musicus's algorithm (eq. 2).

    R is the autocorrelation matrix, and s the steering vector of a frequency.

    From the prediction coefficients a of order M and their error,

        mu[k] = sum over i from 0 to M - k of (M + 1 - k - 2 i) a[i] a[i + k]
        spectrum(omega) = error / (mu[0] + 2 sum over k from 1 to M of mu[k] cos(k omega))

    Args:
        autocorrelation: (frames, M + 1).
        points: The number of evenly spaced frequencies from 0 to pi.

    Returns:
        (frames, points).
    """
    coefficients, error = levinson(np.ascontiguousarray(autocorrelation.T))
    lags = np.arange(len(coefficients))
    times_index = lags[:, None] * coefficients  # i a[i]
    mu = np.empty_like(coefficients)  # (M + 1, frames)
    for lag in lags:
        terms = len(coefficients) - lag  # M + 1 - k
        weighted = terms * coefficients[:terms] - 2 * times_index[:terms]
        mu[lag] = np.einsum("it,it->t", weighted, coefficients[lag:])

    omega = np.linspace(0, np.pi, points)
    cosines = np.where(lags == 0, 1, 2)[:, None] * np.cos(np.outer(lags, omega))  # (M + 1, points)
    return error[:, None] / np.maximum(mu.T @ cosines, 1e-12)


class MvdrFrontend(Frontend):
    """The MVDR envelope in place of the power spectrum, followed by the mel filterbank."""

    default_order = 80
    is_warped: ClassVar[bool] = False  # the envelope lies on the all-pass axis
    is_scaled: ClassVar[bool] = False  # its highest peak is set to that of the power spectrum

    def __init__(self, config: FeatureConfig, warp_function: str | None = None, order: int | None = None) -> None:
        super().__init__(config, warp_function, order)
        highest = min(MAX_ORDER, config.window_size - 1)
        require(1 <= self.order <= highest, f"--order is {self.order}, but must lie between 1 and {highest}.")
        self.alpha = mel_alpha(config.sample_frequency) if self.is_warped else 0.0
        self.points = config.fft_size // 2 + 1
        # The all-pass chain delays low frequencies most; the FFT must be long enough for that not to wrap around.
        reach = config.window_size + 1.5 * self.order * (1 + self.alpha) / (1 - self.alpha)
        self._long_fft = 1 << int(reach).bit_length()  # the next power of two

    @cached_property
    def _to_autocorrelation(self) -> np.ndarray:
        return autocorrelation_matrix(self._long_fft, self.order, self.alpha)

    def envelope(self, spectra: Spectra) -> np.ndarray:
        """Compute each frame's MVDR spectral envelope at `self.points` frequencies, as (frames, points).

        The frequencies are evenly spaced: on the mel-like all-pass axis in the warped front ends, otherwise in Hz.
        """
        from scipy.fft import rfft

        spectrum = rfft(spectra.windowed[:, : self.config.window_size], self._long_fft)
        power = (spectrum.real**2 + spectrum.imag**2).astype(float)
        autocorrelation = power @ self._to_autocorrelation  # (frames, order + 1)
        autocorrelation[:, 0] = autocorrelation[:, 0] * (1 + _LOADING) + EPSILON
        envelope = mvdr_spectrum(autocorrelation, self.points)
        if self.is_scaled:  # section 3: peaks suffer least from noise
            envelope *= spectra.power.max(axis=1, keepdims=True) / envelope.max(axis=1, keepdims=True)
        return envelope

    def keep(self, spectra: Spectra) -> np.ndarray:
        return super().keep(spectra._replace(power=self.envelope(spectra)))

    def warp_matrix(self, warp: Warp) -> np.ndarray:
        return mel_filterbank(self.config, warp)


class WarpedMvdrFrontend(MvdrFrontend):
    """The MVDR front end whose envelope and filterbank are both on the mel-like, all-pass-warped frequency axis."""

    default_order = 50
    is_warped = True

    def _on_warped_axis(self, hz: np.ndarray) -> np.ndarray:
        return all_pass_phase(hz / self.config.nyquist * np.pi, self.alpha)

    def warp_matrix(self, warp: Warp) -> np.ndarray:
        """Return the (filters, points) filterbank: the VTLN-warped mel filters, mapped onto the all-pass axis."""
        corners = self._on_warped_axis(warp(filter_corners(self.config)))
        bank = triangles(corners, np.linspace(0, np.pi, self.points))
        require(bank.any(axis=1).all(), "a filter covers no point of the spectrum: --num-mel-bins is too large.")
        return bank / bank.sum(axis=1, keepdims=True)


class ScaledMvdrFrontend(WarpedMvdrFrontend):
    """The warped MVDR front end, with each frame's envelope scaled to the highest peak of its power spectrum."""

    is_scaled = True


class PerceptualMvdrFrontend(WarpedMvdrFrontend):
    """The warped MVDR front end without a filterbank: cepstra are the DCT of the log spectral envelope.

    Only the envelope between --low-freq and --high-freq is used.
    """

    default_order = 25
    has_filterbank = False

    def keep(self, spectra: Spectra) -> np.ndarray:
        return floored_log(self.envelope(spectra))

    def warp_matrix(self, warp: Warp) -> np.ndarray:
        """Return the (cepstra, points) matrix that warps the log envelope by resampling, and takes its DCT."""
        config = self.config
        # The DCT's samples are evenly spaced over the band on the all-pass axis. The speaker's warp needs them in Hz.
        positions = (np.arange(self.points) + 0.5) / self.points
        low, high = self._on_warped_axis(np.array([config.low_freq, config.top_freq]))
        hz = all_pass_phase(low + (high - low) * positions, -self.alpha) / np.pi * config.nyquist

        sources = self._on_warped_axis(warp(hz))
        resampling = interpolation_matrix(np.linspace(0, np.pi, self.points), sources)  # (points, points)
        dct = config.num_mel_bins / self.points * config.cosines(positions).T  # scaled like a DCT of the filters
        return dct @ resampling


class ScaledPerceptualMvdrFrontend(PerceptualMvdrFrontend):
    """The perceptual front end, with its envelope scaled to the highest peak of the power spectrum."""

    is_scaled = True
