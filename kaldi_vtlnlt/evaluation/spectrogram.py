"""A spectrogram above tiers of labelled intervals, as Praat shows them, in one SVG element."""

from __future__ import annotations

import base64
import struct
import zlib
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from .charts import nth_colour

# A broadband spectrogram, with Praat's default window and step.
_WINDOW_SECONDS = 0.005
_STEP_SECONDS = 0.002
_DYNAMIC_RANGE_DB = 55.0
_FFT_SIZE = 256
_TICK_SECONDS = 0.25
_TICK_HZ = 2000

# In pixels.
_WIDTH = 1060
_LEFT = 56
_TOP = 8
_IMAGE_HEIGHT = 200
_TIER_HEIGHT = 28
_AXIS_HEIGHT = 22


class Interval(NamedTuple):
    start: float  # seconds
    end: float
    label: str


def draw_spectrogram(
    samples: np.ndarray, rate: int, start: float, tiers: Mapping[str, Sequence[Interval]], offset: float = 0.0
) -> str:
    """Return an SVG of the spectrogram of `samples`, above the `tiers` of labelled intervals.

    `start` is the time of the first sample on the tiers' time scale. `offset` is added to the time axis labels.
    """
    end = start + len(samples) / rate
    bottom = _TOP + _IMAGE_HEIGHT
    axis = bottom + len(tiers) * _TIER_HEIGHT

    def x_of(time: float) -> str:
        return f"{np.interp(time, [start, end], [_LEFT, _WIDTH]):.1f}"

    image = base64.b64encode(_encode_png(_shades(samples, rate))).decode()
    parts = [
        f'<image x="{_LEFT}" y="{_TOP}" width="{_WIDTH - _LEFT}" height="{_IMAGE_HEIGHT}" preserveAspectRatio="none"'
        f' href="data:image/png;base64,{image}"/>'
    ]
    for hz in range(_TICK_HZ, rate // 2 + 1, _TICK_HZ):
        parts.append(_text(str(_LEFT - 6), bottom + 4 - _IMAGE_HEIGHT * hz * 2 // rate, f"{hz // 1000} kHz", "end"))
    for row, (name, intervals) in enumerate(tiers.items()):
        top, colour = bottom + row * _TIER_HEIGHT, nth_colour(len(tiers) - 1 - row)
        shown = [interval for interval in intervals if interval.end > start and interval.start < end]
        times = sorted({time for interval in shown for time in interval[:2] if start <= time <= end})
        in_tier = "".join(f"M{x_of(time)} {top}v{_TIER_HEIGHT}" for time in times)
        in_image = "".join(f"M{x_of(time)} {_TOP}V{bottom}" for time in times)
        dashes = "none" if row == len(tiers) - 1 else "4 4"
        parts.append(f'<path d="M{_LEFT} {top + _TIER_HEIGHT}H{_WIDTH}" stroke="#999"/>')
        parts.append(f'<path d="{in_tier}" stroke="{colour}" stroke-width="2"/>')
        parts.append(f'<path d="{in_image}" stroke="{colour}" stroke-dasharray="{dashes}"/>')
        parts.append(_text(str(_LEFT - 6), top + 18, name, "end", colour))
        for first, last, label in shown:
            parts.append(_text(x_of((max(first, start) + min(last, end)) / 2), top + 18, label))
    for tick in np.arange(np.ceil((start + offset) / _TICK_SECONDS), (end + offset - 0.05) / _TICK_SECONDS):
        parts.append(_text(x_of(tick * _TICK_SECONDS - offset), axis + 16, f"{tick * _TICK_SECONDS:.2f} s"))
    return (
        f'<svg viewBox="0 0 {_WIDTH} {axis + _AXIS_HEIGHT}" font-size="12" role="img"'
        f' aria-label="Spectrogram with phone boundaries">{"".join(parts)}</svg>'
    )


def _text(x: str, y: int, text: str, anchor: str = "middle", colour: str = "#1c1c1c") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}" fill="{colour}">{escape(text)}</text>'


def _shades(samples: np.ndarray, rate: int) -> np.ndarray:
    """Compute the spectrogram of `samples` as a greyscale image of shape (frequencies, times).

    The top row is the highest frequency, and black (0) is the most energy.
    """
    half = round(_WINDOW_SECONDS * rate)  # a Gaussian window is twice its effective length
    emphasised = np.pad(np.diff(samples, prepend=samples[:1]), half)
    frames = np.lib.stride_tricks.sliding_window_view(emphasised, 2 * half)[:: round(_STEP_SECONDS * rate)]
    window = np.exp(-48 * np.linspace(-0.5, 0.5, 2 * half) ** 2)
    decibels = 20 * np.log10(np.abs(np.fft.rfft(frames * window, max(_FFT_SIZE, 2 * half))) + 1e-3)
    return np.asarray(255 * np.minimum((decibels.max() - decibels.T[::-1]) / _DYNAMIC_RANGE_DB, 1), np.uint8)


def _encode_png(shades: np.ndarray) -> bytes:
    def chunk(kind: bytes, content: bytes) -> bytes:
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))

    header = struct.pack(">IIBBBBB", shades.shape[1], shades.shape[0], 8, 0, 0, 0, 0)  # 8 bits of grey
    rows = np.pad(shades, ((0, 0), (1, 0))).tobytes()  # each starts with its filter type, 0 for none
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
