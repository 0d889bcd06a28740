"""Samples to windowed frames and power spectra, as Kaldi does it, for all frames of an utterance at once."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..warping.config import FeatureConfig

EPSILON = np.finfo(np.float32).eps


def floored_log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, EPSILON))


def count_frames(samples: int, config: FeatureConfig) -> int:
    if config.snip_edges:
        return max(1 + (samples - config.window_size) // config.window_shift, 0)
    return (samples + config.window_shift // 2) // config.window_shift


@cache
def window_function(config: FeatureConfig) -> np.ndarray:
    phase = 2 * np.pi * np.arange(config.window_size) / (config.window_size - 1)
    hanning, blackman = 0.5 - 0.5 * np.cos(phase), config.blackman_coeff
    windows = {
        "povey": hanning**0.85,
        "hamming": 0.54 - 0.46 * np.cos(phase),
        "hanning": hanning,
        "sine": np.sin(phase / 2),
        "rectangular": np.ones_like(phase),
        "blackman": blackman - 0.5 * np.cos(phase) + (0.5 - blackman) * np.cos(2 * phase),
    }
    return np.asarray(windows[config.window_type], np.float32)


def cut_frames(samples: np.ndarray, config: FeatureConfig) -> np.ndarray:
    """A (frames, window size) view. Without --snip-edges, the signal is mirrored at both ends."""
    count, size, shift = count_frames(len(samples), config), config.window_size, config.window_shift
    if not count:
        return np.zeros((0, size), np.float32)
    if not config.snip_edges:
        first = shift // 2 - size // 2
        samples = np.pad(samples, (max(-first, 0), size), mode="symmetric")[max(first, 0) :]
    return sliding_window_view(samples, size)[::shift][:count]


class Spectra(NamedTuple):
    power: np.ndarray  # (frames, FFT bins)
    log_energy: np.ndarray  # (frames,); zero unless the configuration uses it
    windowed: np.ndarray  # (frames, FFT size)


def analyse_frames(frames: np.ndarray, config: FeatureConfig, random: np.random.Generator) -> Spectra:
    from scipy.fft import rfft

    frames = frames.astype(np.float32)
    if config.dither:
        frames += np.float32(config.dither) * random.standard_normal(frames.shape, np.float32)
    if config.remove_dc_offset:
        frames -= frames.mean(axis=1, keepdims=True)
    windowed = np.zeros((len(frames), config.fft_size), np.float32)
    emphasis, used = np.float32(config.preemphasis_coefficient), windowed[:, : config.window_size]
    used[:, 0] = frames[:, 0] * (1 - emphasis)
    np.subtract(frames[:, 1:], emphasis * frames[:, :-1], out=used[:, 1:])
    used *= window_function(config)
    log_energy = np.zeros(len(frames), np.float32)
    if config.use_energy:
        measured = frames if config.raw_energy else used
        log_energy = floored_log(np.maximum(np.einsum("tn,tn->t", measured, measured), config.energy_floor))
    spectrum = rfft(windowed)
    return Spectra(spectrum.real**2 + spectrum.imag**2, log_energy, windowed)
