"""The paper's search for one speaker's warp (Panchapagesan 2006, eq. 24), and what any search returns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..gmm.fmllr import Statistics, accumulate, block_rows
from ..gmm.likelihood import TiledFrames
from ..kaldi.results import WarpEstimate
from .candidates import Candidates
from .posterior import FIXED_POSTERIOR_SHARPNESS, interval

MAX_PASSES = 20
SETTLED = 0.01  # a pass that gains less log-likelihood than this for each frame is the last


@dataclass(frozen=True)
class SearchOptions:
    num_iters: int | None = None  # None: until the warp settles
    logdet_scale: float = 0.0  # the weight of the Jacobian
    fit_offset: bool = False  # give each candidate its best offset


class Estimate(NamedTuple):
    """What was found for one speaker or utterance."""

    warp: float
    transform: np.ndarray  # (dim, dim + 1)
    scores: np.ndarray  # the log-likelihood of all frames at each warp of the grid
    frames: float  # weighted; 0 means that nothing was estimated
    log_prior: np.ndarray | float = 0.0  # of each warp
    sharpness: float = 1.0  # of the scores, against the true likelihood
    refined_static: np.ndarray | None = None  # the part of a refined `transform` that precedes deltas or LDA


def no_estimate(candidates: Candidates) -> Estimate:
    """Return the identity, for a speaker with no speech."""
    identity = np.eye(candidates.dim, candidates.dim + 1)
    return Estimate(warp=1.0, transform=identity, scores=np.zeros(len(candidates.warps)), frames=0.0)


def best_of(warps: np.ndarray, log_likelihoods: np.ndarray, num_frames: float) -> WarpEstimate:
    """Take the peak of a finished log-likelihood curve, for a search that makes no transform."""
    warp = float(warps[log_likelihoods.argmax()]) if num_frames > 0 else 1.0
    return WarpEstimate(warp, interval(warps, log_likelihoods, 0.0), num_frames, log_likelihoods, raw_transform=None)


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
    transform[:, -1] = rows[:, best, -1]  # the fitted offset, if there is one
    return Estimate(
        warp=float(candidates.warps[best]),
        transform=transform,
        scores=scores,
        frames=statistics.count,
        sharpness=FIXED_POSTERIOR_SHARPNESS,
    )


def with_best_offset(chunks: Iterable[TiledFrames], transform: np.ndarray, block: int) -> np.ndarray:
    """Give a transform the offset under which the frames have the highest likelihood."""
    statistics = accumulate(chunks, len(transform), block, transform)
    fitted = transform.copy()
    fitted[:, -1] = statistics.with_best_offsets(block_rows(transform[None], block))[:, 0, -1]
    return fitted


def exact_scores(chunks: Iterable[TiledFrames], transforms: np.ndarray) -> tuple[np.ndarray, float]:
    """Compute the log-likelihood under each transform with its own Gaussian posteriors, and count the frames."""
    scores = np.zeros(len(transforms))
    count = 0.0
    for frames in chunks:
        for index, transform in enumerate(transforms):
            scores[index] += frames.layout.log_likelihood(frames.transformed(transform))
        count += frames.layout.count
    return scores, count


def _has_settled(previous: Estimate, estimate: Estimate, warps: np.ndarray) -> bool:
    """Say whether the new warp is hardly better than the previous one, both being scored on the new statistics."""
    gain = estimate.scores.max() - np.interp(previous.warp, warps, estimate.scores)
    return bool(gain < SETTLED * estimate.frames)


def search_warp(chunks: Iterable[TiledFrames], candidates: Candidates, options: SearchOptions) -> Estimate:
    """Run expectation-maximisation over the grid. `chunks` is gone through once in each pass.

    One pass under-warps, because it finds the Gaussians that suit the unwarped frames. So each further pass takes
    its Gaussian posteriors from the frames as the last pass warped them.
    """

    def run_pass(transform: np.ndarray | None) -> Estimate:
        statistics = accumulate(chunks, candidates.dim, candidates.block, transform)
        return choose_warp(statistics, candidates, options)

    estimate = run_pass(None)
    if not estimate.frames:
        return estimate
    for _ in range(1, options.num_iters or MAX_PASSES):
        previous = estimate
        estimate = run_pass(previous.transform)
        if options.num_iters is None and _has_settled(previous, estimate, candidates.warps):
            break
    return estimate
