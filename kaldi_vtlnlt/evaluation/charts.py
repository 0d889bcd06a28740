"""Small SVG charts, and the report's figures. The SVG is written directly, so no plotting library is needed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..warping.config import FeatureConfig
from ..warping.functions import make_warp
from ..warping.matrices import warp_matrix

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
_GRID_COLOUR = "#e2e2e2"

# In pixels, from the top left. The legend adds its rows below _HEIGHT.
_WIDTH = 520
_HEIGHT = 300
_PLOT_LEFT = 56
_PLOT_RIGHT = _WIDTH - 14
_PLOT_TOP = 30
_PLOT_BOTTOM = _HEIGHT - 42
_LEGEND_ROW_HEIGHT = 17
_LEGEND_COLUMNS = 3

_MAX_TICK_STEPS = 8
_ROUNDING = 1e-9  # values closer than this are equal

CURVE_DEPTH = 4.0  # log-likelihood per frame; curves are clipped this far below their maximum
MAX_CURVES = 150

_DB_PER_LOG_POWER = 10 / np.log(10)
_BIN_WIDTH = 0.02
_BAR_MARGIN = 0.001  # on each side of a bin
_MIN_COUNT_AXIS = 6  # a shorter axis would have ticks at fractions of a speaker
_SPARKLINE_WIDTH = 120  # pixels
_SPARKLINE_HEIGHT = 22
_SPARKLINE_POINTS = 25
_FAINTEST_ENTRY = 0.01  # matrix entries of smaller magnitude are not drawn


class Series(NamedTuple):
    """The points of one line."""

    xs: ArrayLike
    ys: ArrayLike


def nth_colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def points(xs: Iterable[float], ys: Iterable[float]) -> str:
    """Format pixels as the `points` attribute of a polyline."""
    return " ".join(f"{round(x, 1):g},{round(y, 1):g}" for x, y in zip(xs, ys, strict=True))


class Chart:
    """An SVG chart whose axes span the values `xs` and `ys`. Points outside that range are clipped to its edge."""

    def __init__(self, title: str, x_label: str, y_label: str, xs: ArrayLike, ys: ArrayLike) -> None:
        self._title = title
        self._x_span = _span(xs)
        self._y_span = _span(ys)
        self._legend: list[tuple[str, str]] = []  # name and colour
        self._elements: list[str] = []
        self._draw_axes(x_label, y_label)

    def _draw_axes(self, x_label: str, y_label: str) -> None:
        x_middle = (_PLOT_LEFT + _PLOT_RIGHT) / 2
        y_middle = (_PLOT_TOP + _PLOT_BOTTOM) / 2
        self._elements += [
            _text(_PLOT_LEFT, 17, self._title, anchor="start", attributes='font-weight="bold" font-size="14"'),
            _text(x_middle, _HEIGHT - 8, x_label),
            _text(14, y_middle, y_label, attributes=f'transform="rotate(-90 14 {y_middle})"'),
        ]
        for tick in _ticks(self._x_span):
            self._elements.append(_text(float(self._x_pixels(tick)), _PLOT_BOTTOM + 16, f"{tick:g}"))
        for tick in _ticks(self._y_span):
            self._elements.append(_text(_PLOT_LEFT - 6, float(self._y_pixels(tick)) + 4, f"{tick:g}", anchor="end"))
            self.line(self._x_span, [tick, tick], _GRID_COLOUR, width=1)

    def _x_pixels(self, values: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(values), self._x_span, [_PLOT_LEFT, _PLOT_RIGHT])

    def _y_pixels(self, values: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(values), self._y_span, [_PLOT_BOTTOM, _PLOT_TOP])

    def label(self, name: str, colour: str) -> None:
        """Add an entry to the legend."""
        self._legend.append((name, colour))

    def line(self, xs: ArrayLike, ys: ArrayLike, colour: str, width: float = 2, opacity: float = 1) -> None:
        style = f'fill="none" stroke="{colour}" stroke-width="{width}" opacity="{opacity}"'
        self._elements.append(f'<polyline points="{points(self._x_pixels(xs), self._y_pixels(ys))}" {style}/>')

    def lines(self, series: Mapping[str, Series], dots: bool = False) -> None:
        """Draw several lines, each with a colour and its name in the legend."""
        for index, (name, (xs, ys)) in enumerate(series.items()):
            colour = nth_colour(index)
            self.line(xs, ys, colour)
            self.label(name, colour)
            if dots:
                for x, y in zip(self._x_pixels(xs), self._y_pixels(ys), strict=True):
                    self._elements.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3" fill="{colour}"/>')

    def box(self, xs: Sequence[float], ys: Sequence[float], colour: str) -> None:
        """Draw a filled rectangle, from its lower and upper bound on each axis."""
        left, right = self._x_pixels(xs)
        bottom, top = self._y_pixels(ys)
        size = f'width="{right - left:.1f}" height="{bottom - top:.1f}"'
        self._elements.append(f'<rect x="{left:.1f}" y="{top:.1f}" {size} fill="{colour}"/>')

    def svg(self) -> str:
        legend_rows = math.ceil(len(self._legend) / _LEGEND_COLUMNS)
        height = _HEIGHT + legend_rows * _LEGEND_ROW_HEIGHT
        content = "".join(self._elements + self._legend_elements())
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" width="{_WIDTH}" role="img"'
            f' aria-label="{escape(self._title)}" font-family="sans-serif" font-size="12">'
            f'<rect width="{_WIDTH}" height="{height}" fill="white"/>{content}</svg>'
        )

    def _legend_elements(self) -> list[str]:
        elements = []
        for index, (name, colour) in enumerate(self._legend):
            row, column = divmod(index, _LEGEND_COLUMNS)
            x = _PLOT_LEFT + column * (_WIDTH - _PLOT_LEFT) // _LEGEND_COLUMNS
            y = _HEIGHT + row * _LEGEND_ROW_HEIGHT
            elements.append(f'<rect x="{x}" y="{y}" width="11" height="11" fill="{colour}"/>')
            elements.append(_text(x + 16, y + 10, name, anchor="start"))
        return elements


def _span(values: ArrayLike) -> tuple[float, float]:
    """Return the minimum and maximum of `values`, moved slightly apart if they are equal."""
    low, high = float(np.min(values)), float(np.max(values))
    if high - low > _ROUNDING:
        return low, high
    return low - 0.05, high + 0.05


def _ticks(span: tuple[float, float]) -> np.ndarray:
    """Return the tick positions of an axis: the multiples of a round step within the (low, high) `span`."""
    low, high = span
    power_of_ten = 10 ** np.floor(np.log10((high - low) / 6))
    for factor in (1, 2, 5, 10):
        step = factor * power_of_ten
        if (high - low) / step <= _MAX_TICK_STEPS:
            break
    first = np.ceil(low / step - _ROUNDING)
    last = np.floor(high / step + _ROUNDING)
    ticks = np.round(np.arange(first, last + 1) * step, 9)
    return ticks + 0.0  # turns -0.0, which would be shown as "-0", into 0.0


def _text(x: float, y: float, content: str, anchor: str = "middle", attributes: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {attributes}>{escape(content)}</text>'


def histogram(title: str, warps: np.ndarray, groups: Sequence[str]) -> str:
    """Draw a histogram of warps, stacked by group. `groups` has a name for each warp."""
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
    """Return histogram bin edges for `warps`, with bins centred on multiples of `_BIN_WIDTH`.

    There is an empty bin at each end.
    """
    first_bin = np.floor(warps.min() / _BIN_WIDTH) - 1
    last_bin = np.ceil(warps.max() / _BIN_WIDTH) + 1
    edges = (np.arange(first_bin, last_bin + 2) - 0.5) * _BIN_WIDTH
    return edges + 1e-6  # a warp on an edge goes to the lower bin, however it was rounded


def likelihood_curves(grid: np.ndarray, curves: Sequence[np.ndarray]) -> str:
    """Return an SVG chart of log-likelihood against warp. Above `MAX_CURVES` curves, only a subset is drawn."""
    stride = math.ceil(len(curves) / MAX_CURVES)
    shown = curves[::stride]
    title = "Likelihood curves"
    if len(shown) < len(curves):
        title += f" ({len(shown)} of {len(curves)})"
    chart = Chart(title, "warp", "log-likelihood per frame, minus maximum", grid, [-CURVE_DEPTH, 0])
    for curve in shown:
        chart.line(grid, curve - curve.max(), COLOURS[0], width=1, opacity=0.4)
    return chart.svg()


def sparkline(curve: np.ndarray) -> str:
    """Return a small SVG of one speaker's log-likelihood against warp, for a table cell."""
    depths = (curve.max() - curve).clip(max=CURVE_DEPTH)
    xs = np.linspace(0, _SPARKLINE_WIDTH, _SPARKLINE_POINTS)
    depths_at_xs = np.interp(xs, np.linspace(0, _SPARKLINE_WIDTH, len(curve)), depths)
    ys = 1 + (_SPARKLINE_HEIGHT - 2) * depths_at_xs / CURVE_DEPTH  # a pixel stays free above and below
    return f'<svg width="{_SPARKLINE_WIDTH}" height="{_SPARKLINE_HEIGHT}"><polyline points="{points(xs, ys)}"/></svg>'


def as_spectra(config: FeatureConfig, features: np.ndarray) -> np.ndarray:
    """Convert (rows, dim) features back to log mel spectra in dB, each with its mean level removed."""
    to_cepstra = np.linalg.pinv(config.from_cepstra)
    spectra = _DB_PER_LOG_POWER * features[:, : config.dim] @ to_cepstra.T @ config.dct
    return spectra - spectra.mean(axis=1, keepdims=True)


def mean_spectra(config: FeatureConfig, means: np.ndarray) -> str:
    """Return an SVG chart that compares the speech's mean spectrum, before and after warping, with the model's.

    `means` has those three mean feature vectors as its rows, in that order.
    """
    spectra = as_spectra(config, means)
    before, after, model = spectra
    hz = config.filter_centres
    chart = Chart("Mean spectrum of speech at the model's input", "Hz", "dB", hz, spectra * 1.05)
    chart.lines({"before": Series(hz, before), "after": Series(hz, after), "model": Series(hz, model)})
    return chart.svg()


def warp_functions(config: FeatureConfig, warp_function: str, warps: np.ndarray) -> str:
    """Return an SVG chart of the warp function at the lowest, median and highest of `warps`, and of the identity."""
    hz = np.linspace(0, config.nyquist, 161)
    chart = Chart(f"Warp function: {warp_function}", "normalised frequency, Hz", "original frequency, Hz", hz, hz)
    chart.line(hz, hz, COLOURS[-1], width=1)
    series = {}
    for name, percentile in (("lowest", 0), ("median", 50), ("highest", 100)):
        warp = float(np.percentile(warps, percentile))
        function = make_warp(config, warp, warp_function)
        series[f"{name}, {warp:.2f}"] = Series(hz, function(hz))
    chart.lines(series)
    return chart.svg()


def matrix_image(config: FeatureConfig, method: str, warp_function: str, warp: float) -> str:
    """Return an SVG image of the warp matrix. Each entry's colour shows its sign, and its opacity its magnitude."""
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
