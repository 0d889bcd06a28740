"""Small SVG charts. They are written directly, so that the report needs nothing beyond the base install."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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


class Series(NamedTuple):
    """The points of one line."""

    xs: ArrayLike
    ys: ArrayLike


def nth_colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def points(xs: Iterable[float], ys: Iterable[float]) -> str:
    """Pixels as the `points` attribute of a polyline."""
    return " ".join(f"{round(x, 1):g},{round(y, 1):g}" for x, y in zip(xs, ys, strict=True))


class Chart:
    """Axes that span the given values, to draw into. What lies beyond them is drawn on their edge."""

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
        """Several lines, each with a colour and its name in the legend."""
        for index, (name, (xs, ys)) in enumerate(series.items()):
            colour = nth_colour(index)
            self.line(xs, ys, colour)
            self.label(name, colour)
            if dots:
                for x, y in zip(self._x_pixels(xs), self._y_pixels(ys), strict=True):
                    self._elements.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3" fill="{colour}"/>')

    def box(self, xs: Sequence[float], ys: Sequence[float], colour: str) -> None:
        """A filled rectangle, from its lower and upper bound on each axis."""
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
    """The lowest and the highest value, moved apart if they are equal."""
    low, high = float(np.min(values)), float(np.max(values))
    if high - low > _ROUNDING:
        return low, high
    return low - 0.05, high + 0.05


def _ticks(span: tuple[float, float]) -> np.ndarray:
    """The multiples of a round step that lie in the span."""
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
