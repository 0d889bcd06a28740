"""Small SVG charts. They are written directly, so that the report needs nothing beyond the base install."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np
from numpy.typing import ArrayLike

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")

_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 520, 300, 56, 14, 30, 42
_LEGEND_COLUMNS, _LEGEND_ROW = 3, 17


def _ticks(low: float, high: float) -> np.ndarray:
    magnitude = 10 ** np.floor(np.log10((high - low) / 6))
    step = next(size * magnitude for size in (1, 2, 5, 10) if (high - low) / (size * magnitude) <= 8)
    return np.round(np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1) * step, 9) + 0.0


def _span(values: ArrayLike) -> tuple[float, float]:
    low, high = float(np.min(values)), float(np.max(values))
    return (low, high) if high - low > 1e-9 else (low - 0.05, high + 0.05)


def _text(x: float, y: float, content: str, anchor: str = "middle", extra: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {extra}>{escape(content)}</text>'


def points(xs: Iterable[float], ys: Iterable[float]) -> str:
    return " ".join(f"{round(x, 1):g},{round(y, 1):g}" for x, y in zip(xs, ys, strict=True))


class Chart:
    """Axes that span the given values, to draw into."""

    def __init__(self, title: str, x_label: str, y_label: str, xs: ArrayLike, ys: ArrayLike) -> None:
        self._title, self._x_span, self._y_span = title, _span(xs), _span(ys)
        self._legend: list[tuple[str, str]] = []
        middle = (_TOP + _HEIGHT - _BOTTOM) / 2
        self._parts = [
            _text(_LEFT, 17, title, "start", 'font-weight="bold" font-size="14"'),
            _text((_LEFT + _WIDTH - _RIGHT) / 2, _HEIGHT - 8, x_label),
            _text(14, middle, y_label, extra=f'transform="rotate(-90 14 {middle})"'),
        ]
        for tick in _ticks(*self._x_span):
            self._parts.append(_text(float(self._x(tick)), _HEIGHT - _BOTTOM + 16, f"{tick:g}"))
        for tick in _ticks(*self._y_span):
            self._parts.append(_text(_LEFT - 6, float(self._y(tick)) + 4, f"{tick:g}", "end"))
            self.line(self._x_span, [tick, tick], "#e2e2e2", width=1)

    def _x(self, values: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(values), self._x_span, [_LEFT, _WIDTH - _RIGHT])

    def _y(self, values: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(values), self._y_span, [_HEIGHT - _BOTTOM, _TOP])

    def label(self, name: str, colour: str) -> None:
        self._legend.append((name, colour))

    def line(self, xs: ArrayLike, ys: ArrayLike, colour: str, width: float = 2, opacity: float = 1) -> None:
        style = f'fill="none" stroke="{colour}" stroke-width="{width}" opacity="{opacity}"'
        self._parts.append(f'<polyline points="{points(self._x(xs), self._y(ys))}" {style}/>')

    def lines(self, series: Mapping[str, tuple[ArrayLike, ArrayLike]], dots: bool = False) -> None:
        for index, (name, (xs, ys)) in enumerate(series.items()):
            colour = COLOURS[index % len(COLOURS)]
            self.line(xs, ys, colour)
            self.label(name, colour)
            for x, y in zip(self._x(xs), self._y(ys), strict=True) if dots else ():
                self._parts.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3" fill="{colour}"/>')

    def box(self, xs: Sequence[float], ys: Sequence[float], colour: str) -> None:
        (left, right), (bottom, top) = self._x(xs), self._y(ys)
        size = f'width="{right - left:.1f}" height="{bottom - top:.1f}"'
        self._parts.append(f'<rect x="{left:.1f}" y="{top:.1f}" {size} fill="{colour}"/>')

    def svg(self) -> str:
        parts = list(self._parts)
        for index, (name, colour) in enumerate(self._legend):
            x = _LEFT + index % _LEGEND_COLUMNS * (_WIDTH - _LEFT) // _LEGEND_COLUMNS
            y = _HEIGHT + index // _LEGEND_COLUMNS * _LEGEND_ROW
            parts += [
                f'<rect x="{x}" y="{y}" width="11" height="11" fill="{colour}"/>',
                _text(x + 16, y + 10, name, "start"),
            ]
        height = _HEIGHT + -(-len(self._legend) // _LEGEND_COLUMNS) * _LEGEND_ROW
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {height}" width="{_WIDTH}" role="img"'
            f' aria-label="{escape(self._title)}" font-family="sans-serif" font-size="12">'
            f'<rect width="{_WIDTH}" height="{height}" fill="white"/>{"".join(parts)}</svg>'
        )
