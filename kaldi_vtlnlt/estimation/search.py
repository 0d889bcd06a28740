"""The grid search for one speaker's warp (Panchapagesan 2006, eq. 24)."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .candidates import Candidates
from .likelihood import Frames
from .posterior import FIXED_POSTERIOR_SHARPNESS
from .statistics import Statistics, accumulate

MAX_PASSES = 20
SETTLED = 0.01  # a pass that gains less log-likelihood than this for each frame is the last


@dataclass(frozen=True)
class SearchOptions:
    num_iters: int | None = None  # None: until the warp settles
    logdet_scale: float = 0.0
    fit_offset: bool = False


class Estimate(NamedTuple):
    warp: float
    transform: np.ndarray  # (dim, dim + 1)
    scores: np.ndarray  # the log-likelihood of all frames at each warp of the grid
    frames: float  # weighted; 0 means that nothing was estimated
    log_prior: np.ndarray | float = 0.0  # of each warp
    sharpness: float = 1.0  # of the scores, against the true likelihood


def no_estimate(candidates: Candidates) -> Estimate:
    return Estimate(1.0, np.eye(candidates.dim, candidates.dim + 1), np.zeros(len(candidates.warps)), 0.0)


def choose_warp(statistics: Statistics, candidates: Candidates, options: SearchOptions) -> Estimate:
    """Score every candidate on the statistics, without touching the frames again."""
    if statistics.count <= 0:
        return no_estimate(candidates)
    rows = statistics.with_best_offsets(candidates.rows) if options.fit_offset else candidates.rows
    scores = statistics.score(rows)
    if options.logdet_scale:
        scores += options.logdet_scale * statistics.count * candidates.log_determinants
    best = scores.argmax()
    transform = candidates.transforms[best].copy()
    transform[:, -1] = rows[:, best, -1]
    return Estimate(float(candidates.warps[best]), transform, scores, statistics.count, 0, FIXED_POSTERIOR_SHARPNESS)


def exact_scores(chunks: Iterable[Frames], candidates: Candidates) -> tuple[np.ndarray, float]:
    """The log-likelihood at each warp with its own Gaussian posteriors, and the count: slower, but not local."""
    scores, count = np.zeros(len(candidates.warps)), 0.0
    for frames in chunks:
        scores += [frames.alignment.log_likelihood(frames.transformed(each)) for each in candidates.transforms]
        count += frames.alignment.count
    return scores, count


def search_warp(chunks: Iterable[Frames], candidates: Candidates, options: SearchOptions) -> Estimate:
    """Expectation-maximisation over the grid. `chunks` is gone through once in each pass.

    One pass under-warps, because it finds the Gaussians that suit the unwarped frames. So each further pass takes
    its Gaussian posteriors from the frames as the last pass warped them.
    """
    estimate, transform = no_estimate(candidates), None
    for _ in range(options.num_iters or MAX_PASSES):
        previous = estimate
        estimate = choose_warp(accumulate(chunks, candidates.dim, candidates.block, transform), candidates, options)
        transform = estimate.transform
        gain = estimate.scores.max() - np.interp(previous.warp, candidates.warps, estimate.scores)
        if not estimate.frames or (not options.num_iters and previous.frames and gain < SETTLED * estimate.frames):
            break
    return estimate
