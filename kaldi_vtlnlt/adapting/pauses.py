"""Where to cut a long recording."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..estimation.fast import find_speech

_PAUSE_FRAMES = 25  # longer than the closure of a stop, so that no word is taken for a pause
_STEADY_RANGE = np.log(4)  # 6 dB; speech varies by more even in noise as loud as itself


def frame_levels(samples: np.ndarray, frame_length: int) -> np.ndarray:
    """(frames,): the log power of consecutive frames."""
    frames = samples[: len(samples) // frame_length * frame_length].reshape(-1, frame_length)
    return np.log1p(frames.var(axis=1))


def is_steady(levels: np.ndarray) -> bool:
    """Whether these `frame_levels` are of silence or hum alone, in which a recogniser may still hear words."""
    quiet, loud = np.percentile(levels, [5, 95])
    return bool(loud - quiet < _STEADY_RANGE)


def cut_at_pauses(levels: np.ndarray, longest: int) -> list[tuple[int, int]]:
    """The first frame and the end of each piece, from the level of each frame.

    Each cut is at the quietest place that leaves a piece of a third of `longest` to all of it, and a third for the
    rest. Pieces without speech are left out.
    """
    if len(levels) <= longest:
        return [(0, len(levels))]
    padded = np.pad(levels, _PAUSE_FRAMES // 2, mode="edge")
    loudness = np.convolve(padded, np.ones(_PAUSE_FRAMES), mode="valid")
    shortest = max(longest // 3, 1)
    cuts = [0]
    while len(levels) - cuts[-1] > longest:
        earliest = cuts[-1] + shortest
        latest = min(cuts[-1] + longest, len(levels) - shortest)
        cuts.append(earliest + int(loudness[earliest : latest + 1].argmin()))
    pieces = list(pairwise([*cuts, len(levels)]))

    is_speech = find_speech(levels)
    return [(start, end) for start, end in pieces if is_speech[start:end].any()] or pieces
