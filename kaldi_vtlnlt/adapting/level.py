"""The one warp that suits a network best for a whole group, from its results at a few warps far apart.

Each result is noisy and each warp costs a pass of the recogniser. So the steps are wide, and a parabola finds the
peak between them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .comparison import Tally

GRID = (0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.4)
FIRST_WARPS = (0.9, 1.0)  # most who need a warp are children


def merits(tally: Tally) -> np.ndarray:
    """(warps,), where higher is better: the summed score, or the errors if they clearly prefer another warp."""
    scores = tally.scores.sum(axis=1)
    errors = tally.errors.sum(axis=1)
    change = tally.compare(int(scores.argmax()), int(errors.argmin())).errors
    return np.asarray(-errors if change and change.clearly_falls else scores, float)


def next_warp(tried: Sequence[float], merit: np.ndarray) -> float | None:
    """The warp of the grid beyond the best so far, if that lies at an end of the ascending `tried`."""
    if np.ptp(merit) == 0:
        return None
    best = int(merit.argmax())
    beyond = []
    if best == 0:
        beyond = [warp for warp in reversed(GRID) if warp < tried[0]]
    elif best == len(tried) - 1:
        beyond = [warp for warp in GRID if warp > tried[-1]]
    return beyond[0] if beyond else None


def peak(tried: Sequence[float], merit: np.ndarray) -> float:
    """The top of the parabola through the best warp and its neighbours, over the logarithm of the warp.

    >>> peak([0.8, 0.9, 1.0], -np.log(np.array([0.8, 0.9, 1.0]) / 0.87) ** 2)
    0.87
    """
    if np.ptp(merit) == 0:
        return 1.0
    best = int(merit.argmax())
    if len(tried) < 3:
        return tried[best]
    middle = min(max(best, 1), len(tried) - 2)
    nearest = slice(middle - 1, middle + 2)
    log_warps = np.log(tried[nearest])
    curvature, slope, _ = np.polyfit(log_warps, merit[nearest], 2)
    if curvature >= 0:
        return tried[best]
    top = np.clip(-slope / (2 * curvature), log_warps[0], log_warps[-1])
    return round(float(np.exp(top)), 2)
