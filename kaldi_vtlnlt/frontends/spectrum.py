"""Samples to windowed frames and power spectra, as Kaldi does it, for all frames of an utterance at once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..warping.config import FeatureConfig

EPSILON = np.finfo(np.float32).eps


def floored_log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, EPSILON))


def count_frames(samples: int, config: FeatureConfig) -> int:
    """Return Kaldi's number of frames for a signal of `samples` samples.

    With --snip-edges only complete frames count. Otherwise it is the length in frame shifts, rounded.
    """
    if config.snip_edges:
        return max(1 + (samples - config.window_size) // config.window_shift, 0)
    return (samples + config.window_shift // 2) // config.window_shift


@cache
def window_function(config: FeatureConfig) -> np.ndarray:
    phase = 2 * np.pi * np.arange(config.window_size) / (config.window_size - 1)
    hanning = 0.5 - 0.5 * np.cos(phase)
    blackman = config.blackman_coeff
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
    """Return the overlapping frames as a (frames, window size) view. Without --snip-edges, the ends are mirrored."""
    num_frames = count_frames(len(samples), config)
    size = config.window_size
    shift = config.window_shift
    if not num_frames:
        return np.zeros((0, size), np.float32)
    if not config.snip_edges:
        # Each frame is centred on the middle of its shift, so the first one usually starts before the signal.
        first_sample = shift // 2 - size // 2
        padding_before = max(-first_sample, 0)
        padded = np.pad(samples, (padding_before, size), mode="symmetric")
        samples = padded[padding_before + first_sample :]
    return sliding_window_view(samples, size)[::shift][:num_frames]


def cut_frames_in_runs(blocks: Iterable[np.ndarray], config: FeatureConfig, run: int) -> Iterator[np.ndarray]:
    """Cut a long signal into overlapping frames, and yield them in batches of `run` frames, to bound memory.

    `blocks` are consecutive arrays of the signal's samples. The frames are the same as from `cut_frames`. The last
    batch holds all the remaining frames, up to about twice `run`.
    """
    shift = config.window_shift
    margin = config.window_size // shift + 1  # the frames that may touch an edge of the buffer, not of the signal
    held = np.zeros(0, np.float32)
    done = 0  # the number of frames of `held` that were already yielded
    for block in blocks:
        held = np.concatenate([held, block])
        while count_frames(len(held), config) >= done + 2 * run + margin:
            yield cut_frames(held, config)[done : done + run]
            passed = max(done + run - margin, 0)
            held = held[passed * shift :]
            done += run - passed
    yield cut_frames(held, config)[done:]


class Spectra(NamedTuple):
    power: np.ndarray  # (frames, FFT bins)
    log_energy: np.ndarray  # (frames,); zero unless the configuration uses it
    windowed: np.ndarray  # (frames, FFT size): what went into the FFT, with its zero padding


def analyse_frames(frames: np.ndarray, config: FeatureConfig, random: np.random.Generator) -> Spectra:
    """Compute the spectra of (frames, window size) samples by dither, DC removal, pre-emphasis, windowing and FFT.

    The steps and their order are Kaldi's.
    """
    from scipy.fft import rfft

    frames = frames.astype(np.float32)  # a copy: the caller's frames overlap in memory
    if config.dither:
        frames += np.float32(config.dither) * random.standard_normal(frames.shape, np.float32)
    if config.remove_dc_offset:
        frames -= frames.mean(axis=1, keepdims=True)

    # The next two steps write straight into the FFT's zero-padded input, which saves a copy.
    padded = np.zeros((len(frames), config.fft_size), np.float32)
    windowed = padded[:, : config.window_size]
    emphasis = np.float32(config.preemphasis_coefficient)
    windowed[:, 0] = frames[:, 0] * (1 - emphasis)  # the first sample stands in for the one before it
    np.subtract(frames[:, 1:], emphasis * frames[:, :-1], out=windowed[:, 1:])
    windowed *= window_function(config)

    log_energy = np.zeros(len(frames), np.float32)
    if config.use_energy:
        measured = frames if config.raw_energy else windowed
        energy = np.einsum("tn,tn->t", measured, measured)  # each frame's sum of squares
        log_energy = floored_log(np.maximum(energy, config.energy_floor))

    spectrum = rfft(padded)
    return Spectra(power=spectrum.real**2 + spectrum.imag**2, log_energy=log_energy, windowed=padded)
