"""The EM search for one speaker's warp (Panchapagesan 2006, eq. 24), and the result type of all warp searches."""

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
CONVERGED_GAIN = 0.01  # EM stops when a pass gains less log-likelihood per frame than this


@dataclass(frozen=True)
class SearchOptions:
    num_iters: int | None = None  # None: until convergence
    logdet_scale: float = 0.0  # the weight of the Jacobian
    fit_offset: bool = False  # fit a maximum-likelihood offset for each candidate transform


class Estimate(NamedTuple):
    """The warp and transform estimated for one speaker or utterance, with the log-likelihood at each warp."""

    warp: float
    transform: np.ndarray  # (dim, dim + 1)
    scores: np.ndarray  # the log-likelihood of all frames at each warp of the grid
    frames: float  # weighted; 0 means that nothing was estimated
    log_prior: np.ndarray | float = 0.0  # of each warp
    sharpness: float = 1.0  # how many times sharper `scores` is than the true log-likelihood
    refined_static: np.ndarray | None = None  # with fMLLR, the part of `transform` before deltas or LDA


def no_estimate(candidates: Candidates) -> Estimate:
    """Return the estimate for a speaker with no speech: a warp of 1 and the identity transform."""
    identity = np.eye(candidates.dim, candidates.dim + 1)
    return Estimate(warp=1.0, transform=identity, scores=np.zeros(len(candidates.warps)), frames=0.0)


def best_of(warps: np.ndarray, log_likelihoods: np.ndarray, num_frames: float) -> WarpEstimate:
    """Return the maximum-likelihood warp and its interval, with no transform. With no frames, the warp is 1."""
    warp = float(warps[log_likelihoods.argmax()]) if num_frames > 0 else 1.0
    return WarpEstimate(warp, interval(warps, log_likelihoods, 0.0), num_frames, log_likelihoods, raw_transform=None)


def choose_warp(statistics: Statistics, candidates: Candidates, options: SearchOptions) -> Estimate:
    """Return the candidate warp that maximises the auxiliary function of a speaker's fMLLR statistics."""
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
    """Return a copy of an affine transform with its offset re-estimated by maximum likelihood on the frames."""
    statistics = accumulate(chunks, len(transform), block, transform)
    fitted = transform.copy()
    fitted[:, -1] = statistics.with_best_offsets(block_rows(transform[None], block))[:, 0, -1]
    return fitted


def exact_scores(chunks: Iterable[TiledFrames], transforms: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the frames' total GMM log-likelihood under each transform, and the weighted number of frames.

    Unlike in `choose_warp`, the Gaussian posteriors are not held fixed across the transforms.
    """
    scores = np.zeros(len(transforms))
    count = 0.0
    for frames in chunks:
        for index, transform in enumerate(transforms):
            scores[index] += frames.layout.log_likelihood(frames.transformed(transform))
        count += frames.layout.count
    return scores, count


def _has_converged(previous: Estimate, estimate: Estimate, warps: np.ndarray) -> bool:
    """Return whether the new warp gains less than `CONVERGED_GAIN` per frame over the previous warp.

    Both warps are evaluated on the new statistics.
    """
    gain = estimate.scores.max() - np.interp(previous.warp, warps, estimate.scores)
    return bool(gain < CONVERGED_GAIN * estimate.frames)


def search_warp(chunks: Iterable[TiledFrames], candidates: Candidates, options: SearchOptions) -> Estimate:
    """Estimate a speaker's warp by EM over the grid of candidates. `chunks` is iterated once in each pass.

    A single pass underestimates the warping, because its Gaussian posteriors come from the unwarped frames. Each
    further pass therefore computes the posteriors from the frames as warped by the previous pass.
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
        if options.num_iters is None and _has_converged(previous, estimate, candidates.warps):
            break
    return estimate
