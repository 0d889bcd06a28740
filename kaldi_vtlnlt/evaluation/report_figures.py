"""The report's figures, each as the text of an SVG element."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..warping.config import FeatureConfig
from ..warping.functions import make_warp
from ..warping.matrices import warp_matrix
from .charts import COLOURS, Chart, Series, nth_colour, points

CURVE_DEPTH = 4.0  # log-likelihood for each frame; curves are cut off this far below their best
MAX_CURVES = 150

_DB_PER_LOG_POWER = 10 / np.log(10)
_BIN_WIDTH = 0.02
_BAR_MARGIN = 0.001  # on each side of a bin
_MIN_COUNT_AXIS = 6  # a shorter axis would have ticks at fractions of a speaker
_SPARKLINE_WIDTH = 120  # pixels
_SPARKLINE_HEIGHT = 22
_SPARKLINE_POINTS = 25
_FAINTEST_ENTRY = 0.01  # of a matrix; smaller ones are not drawn


def histogram(title: str, warps: np.ndarray, groups: Sequence[str]) -> str:
    """Stacked by group. `groups` has a name for each warp."""
    edges = _bin_edges(warps)
    counts_by_group = {}
    for group in dict.fromkeys(groups):
        counts_by_group[group], _ = np.histogram(warps[np.array(groups) == group], edges)
    totals, _ = np.histogram(warps, edges)
    chart = Chart(title, "warp", "count", edges, [0, max(totals.max(), _MIN_COUNT_AXIS)])
    bottoms = np.zeros(len(totals))
    for index, (group, counts) in enumerate(counts_by_group.items()):
        colour = nth_colour(index)
        chart.label(f"{group} ({counts.sum()})", colour)
        tops = bottoms + counts
        for bar in np.flatnonzero(counts):
            chart.box([edges[bar] + _BAR_MARGIN, edges[bar + 1] - _BAR_MARGIN], [bottoms[bar], tops[bar]], colour)
        bottoms = tops
    return chart.svg()


def _bin_edges(warps: np.ndarray) -> np.ndarray:
    """Of bins that are centred on multiples of their width, with an empty one at each end."""
    first_bin = np.floor(warps.min() / _BIN_WIDTH) - 1
    last_bin = np.ceil(warps.max() / _BIN_WIDTH) + 1
    edges = (np.arange(first_bin, last_bin + 2) - 0.5) * _BIN_WIDTH
    return edges + 1e-6  # a warp on an edge goes to the lower bin, however it was rounded


def likelihood_curves(grid: np.ndarray, curves: Sequence[np.ndarray]) -> str:
    """Each curve has a score for each warp of the grid. Of many curves, an even sample is drawn."""
    stride = math.ceil(len(curves) / MAX_CURVES)
    shown = curves[::stride]
    title = "Likelihood curves"
    if len(shown) < len(curves):
        title += f" ({len(shown)} of {len(curves)})"
    chart = Chart(title, "warp", "log-likelihood a frame, against the best", grid, [-CURVE_DEPTH, 0])
    for curve in shown:
        chart.line(grid, curve - curve.max(), COLOURS[0], width=1, opacity=0.4)
    return chart.svg()


def sparkline(curve: np.ndarray) -> str:
    """One speaker's curve, for a table cell."""
    depths = (curve.max() - curve).clip(max=CURVE_DEPTH)
    xs = np.linspace(0, _SPARKLINE_WIDTH, _SPARKLINE_POINTS)
    depths_at_xs = np.interp(xs, np.linspace(0, _SPARKLINE_WIDTH, len(curve)), depths)
    ys = 1 + (_SPARKLINE_HEIGHT - 2) * depths_at_xs / CURVE_DEPTH  # a pixel stays free above and below
    return f'<svg width="{_SPARKLINE_WIDTH}" height="{_SPARKLINE_HEIGHT}"><polyline points="{points(xs, ys)}"/></svg>'


def mean_spectra(config: FeatureConfig, means: np.ndarray) -> str:
    """From the (3, dim) mean features before, after, and of the model."""
    # Back from features to cepstra, and from those to log mel energies: (3, filters).
    to_cepstra = np.linalg.pinv(config.from_cepstra)
    spectra = _DB_PER_LOG_POWER * means[:, : config.dim] @ to_cepstra.T @ config.dct
    spectra -= spectra.mean(axis=1, keepdims=True)  # the shape matters, not the level
    before, after, model = spectra
    hz = config.filter_centres
    chart = Chart("Mean spectrum of speech, as the model gets it", "Hz", "dB", hz, spectra * 1.05)
    chart.lines({"before": Series(hz, before), "after": Series(hz, after), "model": Series(hz, model)})
    return chart.svg()


def warp_functions(config: FeatureConfig, warp_function: str, warps: np.ndarray) -> str:
    """Those of the lowest, the median and the highest warp, over a grey diagonal."""
    hz = np.linspace(0, config.nyquist, 161)
    chart = Chart(f"Warp function: {warp_function}", "normalised frequency, Hz", "is read from, Hz", hz, hz)
    chart.line(hz, hz, COLOURS[-1], width=1)
    series = {}
    for name, percentile in (("lowest", 0), ("median", 50), ("highest", 100)):
        warp = float(np.percentile(warps, percentile))
        function = make_warp(config, warp, warp_function)
        series[f"{name}, {warp:.2f}"] = Series(hz, function(hz))
    chart.lines(series)
    return chart.svg()


def matrix_image(config: FeatureConfig, method: str, warp_function: str, warp: float) -> str:
    """A square for each entry: its colour is the sign, and its opacity the size."""
    positive_colour, negative_colour = COLOURS[:2]
    matrix = warp_matrix(config, warp, method=method, warp_function=warp_function)[:, : config.dim]
    span = [-0.5, config.dim - 0.5]
    chart = Chart(f"Matrix: {method} at {warp:.2f}", "input coefficient", "output coefficient", span, span)
    for (row, column), value in np.ndenumerate(matrix):
        if abs(value) > _FAINTEST_ENTRY:
            colour = negative_colour if value < 0 else positive_colour
            opacity = round(255 * min(abs(value), 1))
            chart.box([column - 0.5, column + 0.5], [row - 0.5, row + 0.5], f"{colour}{opacity:02x}")
    chart.label("+1 or more", positive_colour)
    chart.label("-1 or less", negative_colour)
    return chart.svg()
