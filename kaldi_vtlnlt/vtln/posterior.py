"""Log-likelihood curves over a grid of warps, and the warp's prior, posterior, posterior mean and interval.

The curves are smooth, so the log-likelihood is computed at a few grid points (*nodes*) and interpolated between them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

# Frames are far from independent, so log-likelihoods are scaled by this factor, like an acoustic scale. With it, the
# intervals from two halves of a speaker's data agree as often as their coverage predicts (docs/methods.md).
TEMPERING = 0.03
# A curve made with fixed Gaussian posteriors is about this much sharper than the likelihood itself.
FIXED_POSTERIOR_SHARPNESS = 2.0
COVERAGE = 0.9

_BROAD_DEVIATION = 0.15  # of the log warp: two deviations reach from a man to a small child
_ITERATIONS = 20


class WarpPrior(NamedTuple):
    """A Gaussian prior on the logarithm of the warp factor."""

    mean: float = 0.0
    deviation: float = _BROAD_DEVIATION

    def log_density(self, warps: np.ndarray) -> np.ndarray:
        return -(((np.log(warps) - self.mean) / self.deviation) ** 2) / 2


def posterior(scores: np.ndarray, log_prior: np.ndarray | float) -> np.ndarray:
    """Return the posterior probability of each warp, from log-likelihoods (..., warps) scaled by `TEMPERING`."""
    log_weights = TEMPERING * scores + log_prior
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def nearest_to_mean(warps: np.ndarray, scores: np.ndarray, prior: WarpPrior) -> int:
    """Find the index of the grid point that is nearest to the posterior mean of the log warp."""
    log_warps = np.log(warps)
    mean = posterior(scores, prior.log_density(warps)) @ log_warps
    return int(np.abs(log_warps - mean).argmin())


def learn_prior(warps: np.ndarray, curves: np.ndarray) -> WarpPrior:
    """Fit a prior on the warp to (speakers, warps) log-likelihoods by empirical Bayes.

    One pseudo-speaker with the default variance keeps the prior from becoming too narrow.
    """
    num_speakers = len(curves)
    log_warps = np.log(warps)
    prior = WarpPrior()
    for _ in range(_ITERATIONS):
        speakers_at_warp = posterior(curves, prior.log_density(warps)).sum(axis=0)
        mean = speakers_at_warp @ log_warps / num_speakers
        sum_of_squares = speakers_at_warp @ (log_warps - mean) ** 2
        variance = (sum_of_squares + _BROAD_DEVIATION**2) / (num_speakers + 1)
        prior = WarpPrior(float(mean), float(np.sqrt(variance)))
    return prior


def interval(warps: np.ndarray, scores: np.ndarray, log_prior: np.ndarray | float) -> tuple[float, float]:
    """Return the central 90% credible interval of the warp, given the log-likelihood `scores` of each grid point.

    A grid point's probability is spread uniformly between the midpoints to its neighbours.
    """
    midpoints = (warps[1:] + warps[:-1]) / 2
    cell_edges = np.concatenate([warps[:1], midpoints, warps[-1:]])
    probability_below = np.concatenate([[0], np.cumsum(posterior(scores, log_prior))])
    quantiles = [(1 - COVERAGE) / 2, (1 + COVERAGE) / 2]
    low, high = np.interp(quantiles, probability_below, cell_edges)
    return float(low), float(high)


def nodes_of(warps: np.ndarray, step: float) -> np.ndarray:
    """Choose the indices of grid points that lie about `step` apart in the log warp, both ends included.

    >>> nodes_of(np.array([0.8, 0.85, 0.9, 0.95, 1.0]), step=0.12).tolist()
    [0, 2, 4]
    """
    log_warps = np.log(warps)
    num_nodes = math.ceil((log_warps[-1] - log_warps[0]) / step) + 1
    wanted = np.linspace(log_warps[0], log_warps[-1], max(num_nodes, 3))  # fewer could show no peak
    return np.array(sorted(_nearest(log_warps, wanted)))


def nodes_around(warps: np.ndarray, centre: int, step: float, known: np.ndarray) -> np.ndarray:
    """Return the grid index `centre`, and the indices about `step` below and above it in the log warp.

    Indices in `known`, whose log-likelihoods have already been computed, are left out.
    """
    log_warps = np.log(warps)
    wanted = log_warps[centre] + np.array([-step, 0, step])
    return np.array(sorted(_nearest(log_warps, wanted) - set(known.tolist())), np.intp)


def _nearest(values: np.ndarray, wanted: np.ndarray) -> set[int]:
    return set(np.abs(wanted[:, None] - values).argmin(axis=1).tolist())


def interpolate_curve(warps: np.ndarray, nodes: np.ndarray, node_scores: np.ndarray) -> np.ndarray:
    """Interpolate the log-likelihoods at the grid indices `nodes` to all warps, by a natural cubic spline in log warp.

    That spline is a line plus a sum of |x - node|^3, whose weights are orthogonal to the line. SciPy's
    `CubicSpline` is the same, but its import takes 0.5 s, longer than a small directory takes to estimate.
    """
    if len(nodes) == len(warps):
        return node_scores[np.argsort(nodes)]
    log_warps = np.log(warps)
    cubes = np.abs(log_warps[:, None] - log_warps[nodes]) ** 3
    line = np.column_stack([np.ones(len(warps)), log_warps])
    system = np.block([[cubes[nodes], line[nodes]], [line[nodes].T, np.zeros((2, 2))]])
    weights = np.linalg.solve(system, np.append(node_scores, [0, 0]))
    return np.hstack([cubes, line]) @ weights


def peaks_of(curve: np.ndarray) -> np.ndarray:
    """Return the indices of a curve's local maxima. The first and last points count too.

    >>> peaks_of(np.array([3, 1, 2, 2, 0])).tolist()
    [0, 2]
    """
    padded = np.concatenate([[-np.inf], curve, [-np.inf]])
    return np.flatnonzero((curve > padded[:-2]) & (curve >= padded[2:]))
