"""The report's figures."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..warping.config import FeatureConfig
from ..warping.functions import make_warp
from ..warping.matrices import warp_matrix
from .charts import COLOURS, Chart, points

CURVE_DEPTH = 4.0  # log-likelihood for each frame; curves are cut off this far below their best
MAX_CURVES = 150

_DB = 10 / np.log(10)
_BIN = 0.02


def histogram(title: str, warps: np.ndarray, groups: Sequence[str]) -> str:
    """Stacked by group."""
    edges = (np.arange(np.floor(warps.min() / _BIN) - 1, np.ceil(warps.max() / _BIN) + 3) - 0.5) * _BIN + 1e-6
    counts = {name: np.histogram(warps[np.array(groups) == name], edges)[0] for name in dict.fromkeys(groups)}
    chart = Chart(title, "warp", "count", edges, [0, max(np.sum(list(counts.values()), axis=0).max(), 6)])
    below = np.zeros(len(edges) - 1)
    for index, (name, heights) in enumerate(counts.items()):
        colour = COLOURS[index % len(COLOURS)]
        chart.label(f"{name} ({heights.sum()})", colour)
        for place in np.flatnonzero(heights):
            chart.box(
                [edges[place] + 0.001, edges[place + 1] - 0.001], [below[place], below[place] + heights[place]], colour
            )
        below += heights
    return chart.svg()


def likelihood_curves(grid: np.ndarray, curves: Sequence[np.ndarray]) -> str:
    shown = curves[:: -(-len(curves) // MAX_CURVES)]
    title = "Likelihood curves" + f" ({len(shown)} of {len(curves)})" * (len(shown) < len(curves))
    chart = Chart(title, "warp", "log-likelihood a frame, against the best", grid, [-CURVE_DEPTH, 0])
    for curve in shown:
        chart.line(grid, curve - curve.max(), COLOURS[0], width=1, opacity=0.4)
    return chart.svg()


def sparkline(curve: np.ndarray) -> str:
    """One speaker's curve, for a table cell."""
    xs = np.linspace(0, 120, 25)
    depths = np.interp(xs, np.linspace(0, 120, len(curve)), (curve.max() - curve).clip(max=CURVE_DEPTH))
    return f'<svg width="120" height="22"><polyline points="{points(xs, 1 + 20 * depths / CURVE_DEPTH)}"/></svg>'


def mean_spectra(config: FeatureConfig, means: np.ndarray) -> str:
    """From the (3, dim) mean features before, after, and of the model."""
    spectra = _DB * means[:, : config.dim] @ np.linalg.pinv(config.from_cepstra).T @ config.dct
    spectra -= spectra.mean(axis=1, keepdims=True)
    centres = config.filter_centres
    chart = Chart("Mean spectrum of speech, as the model gets it", "Hz", "dB", centres, spectra * 1.05)
    chart.lines({name: (centres, row) for name, row in zip(("before", "after", "model"), spectra, strict=True)})
    return chart.svg()


def warp_functions(config: FeatureConfig, warp_function: str, warps: np.ndarray) -> str:
    hz = np.linspace(0, config.nyquist, 161)
    chart = Chart(f"Warp function: {warp_function}", "normalised frequency, Hz", "is read from, Hz", hz, hz)
    chart.line(hz, hz, COLOURS[-1], width=1)
    chosen = zip(("lowest", "median", "highest"), np.percentile(warps, [0, 50, 100]), strict=True)
    chart.lines({f"{name}, {warp:.2f}": (hz, make_warp(config, warp, warp_function)(hz)) for name, warp in chosen})
    return chart.svg()


def matrix_image(config: FeatureConfig, method: str, warp_function: str, warp: float) -> str:
    matrix = warp_matrix(config, warp, method=method, warp_function=warp_function)[:, : config.dim]
    span = [-0.5, config.dim - 0.5]
    chart = Chart(f"Matrix: {method} at {warp:.2f}", "input coefficient", "output coefficient", span, span)
    for (row, column), value in np.ndenumerate(matrix):
        colour = f"{COLOURS[int(value < 0)]}{round(255 * min(abs(value), 1)):02x}"
        if abs(value) > 0.01:
            chart.box([column - 0.5, column + 0.5], [row - 0.5, row + 0.5], colour)
    chart.label("+1 or more", COLOURS[0])
    chart.label("-1 or less", COLOURS[1])
    return chart.svg()
