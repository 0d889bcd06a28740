"""Warp functions. Each maps a frequency of the normalised spectrum to its source in the speaker's spectrum, in Hz.

All take a warp factor as in Kaldi's `--vtln-warp`: a low frequency f is read from f / warp, so children's warps are
below 1.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..support.errors import choose, require
from .config import FeatureConfig, upper_knee

# Frequencies of the normalised spectrum -> the frequencies that they are read from.
Warp = Callable[[np.ndarray], np.ndarray]

# Every function below is monotonic over this range.
MIN_WARP, MAX_WARP = 0.5, 2.0
MAX_GRID_POINTS = 1000
# A six-year-old needs about 0.7 on a model of men, and a man needs 1 / 0.7 on a model of six-year-olds.
DEFAULT_MIN_WARP, DEFAULT_MAX_WARP = 0.70, 1.43


def _piecewise_linear(x: np.ndarray, knots: list[float], values: list[float]) -> np.ndarray:
    """Map linearly between the knots, and by the identity outside them."""
    is_outside = (x < knots[0]) | (x > knots[-1])
    return np.where(is_outside, x, np.interp(x, knots, values))


def kaldi(config: FeatureConfig, warp: float, hz: np.ndarray) -> np.ndarray:
    """Return the source frequencies of `hz` under Kaldi's three-piece linear warp.

    The source is f / warp between the VTLN cut-offs, and both band edges stay fixed.
    """
    if warp == 1:
        return hz
    vtln_high = upper_knee(config)
    # The knees move inwards, so that both they and the frequencies that they are read from lie within the cut-offs.
    low = config.vtln_low * max(1, warp)
    high = vtln_high * min(1, warp)
    require(
        config.low_freq < config.vtln_low and low < high and vtln_high < config.top_freq,
        f"--vtln-low={config.vtln_low:g} and --vtln-high={config.vtln_high:g} must lie inside the band from"
        f" {config.low_freq:g} to {config.top_freq:g} Hz. Set them in the feature configuration;"
        " they do not change unwarped features.",
    )
    knots = [config.low_freq, low, high, config.top_freq]
    sources = [config.low_freq, low / warp, high / warp, config.top_freq]
    return _piecewise_linear(hz, knots, sources)


def mel_piecewise(config: FeatureConfig, warp: float, hz: np.ndarray) -> np.ndarray:
    """Return the source frequencies of `hz` under a two-piece linear warp of the mel axis.

    This is eq. 22 of Panchapagesan 2006, with slope p = 1 / warp.
    """
    # The paper gives no knee. Ours is 0.7, or lower if p times the knee would come close to 1.
    knee = min(0.7, 7 / 8 * warp)
    sources = _piecewise_linear(config.hz_to_position(hz), [0, knee, 1], [0, knee / warp, 1])
    return config.position_to_hz(sources)


def mel_linear(config: FeatureConfig, warp: float, hz: np.ndarray) -> np.ndarray:
    """Return the source frequencies of `hz` under a linear warp of the mel axis.

    This is eq. 23 of Panchapagesan 2006, with slope p = 1 / warp.
    """
    return config.position_to_hz(config.hz_to_position(hz) / warp)


def piecewise(config: FeatureConfig, warp: float, hz: np.ndarray) -> np.ndarray:
    """Return the source frequencies of `hz` under a two-piece linear warp with its knee at 7/8 of the band.

    This is eq. 8 of Pitz and Ney 2003, with alpha = warp.
    """
    knee = 7 / 8 * config.nyquist / max(1, warp)
    return _piecewise_linear(hz, [0, warp * knee, config.nyquist], [0, knee, config.nyquist])


def all_pass_phase(omega: np.ndarray, alpha: np.ndarray | float) -> np.ndarray:
    """Map frequencies `omega`, in radians, by a first-order all-pass filter. Negating `alpha` gives the inverse map."""
    return omega + 2 * np.arctan2(alpha * np.sin(omega), 1 - alpha * np.cos(omega))


def bilinear(config: FeatureConfig, warp: float, hz: np.ndarray) -> np.ndarray:
    """Return the source frequencies of `hz` under the bilinear (all-pass) warp whose slope at 0 Hz is 1 / warp."""
    alpha = (1 - warp) / (1 + warp)
    omega = hz / config.nyquist * np.pi
    return all_pass_phase(omega, alpha) * config.nyquist / np.pi


def quadratic(config: FeatureConfig, warp: float, hz: np.ndarray) -> np.ndarray:
    """Return the source frequencies of `hz` under a quadratic warp: where the speaker's spectrum is read for each.

    With frequencies as fractions of the Nyquist frequency, the warp moves a source x to x + (warp - 1) x (1 - x). This
    function is the inverse of that map.
    """
    discriminant = np.maximum(warp**2 + 4 * (1 - warp) * hz / config.nyquist, 0)
    return 2 * hz / (warp + np.sqrt(discriminant))


WARP_FUNCTIONS = {
    "kaldi": kaldi,
    "mel-piecewise": mel_piecewise,
    "mel-linear": mel_linear,
    "piecewise": piecewise,
    "bilinear": bilinear,
    "quadratic": quadratic,
}


def check_warp(warp: float, where: str = "the warp") -> float:
    """Return `warp`, or raise `VtlnError` if it is out of range. `where` names the value in the message."""
    require(
        MIN_WARP <= warp <= MAX_WARP,
        f"{where} is {warp:g}, but must lie between {MIN_WARP:g} and {MAX_WARP:g}"
        " (1 is no warp; children's warps are below 1).",
    )
    return warp


def make_warp(config: FeatureConfig, warp: float, warp_function: str = "kaldi") -> Warp:
    """Return the named warp function with its configuration and warp filled in."""
    function = choose(WARP_FUNCTIONS, warp_function, "warp function")
    return partial(function, config, check_warp(float(warp)))


def warp_grid(min_warp: float, max_warp: float, step: float) -> np.ndarray:
    """List the candidate warps, both ends included.

    >>> warp_grid(0.9, 1.1, 0.1).tolist()
    [0.9, 1.0, 1.1]
    """
    check_warp(min_warp, "--min-warp")
    check_warp(max_warp, "--max-warp")
    require(min_warp <= max_warp, f"the grid is empty: --min-warp={min_warp:g} is above --max-warp={max_warp:g}.")
    require(
        step >= 1e-4 and (max_warp - min_warp) / step <= MAX_GRID_POINTS,
        f"--warp-step is {step:g}, but must be at least 0.0001 and give at most {MAX_GRID_POINTS} steps.",
    )
    num_steps = int((max_warp - min_warp) / step + 1e-6)  # rounding error must not cost the last step
    return np.round(min_warp + step * np.arange(num_steps + 1), 6)
