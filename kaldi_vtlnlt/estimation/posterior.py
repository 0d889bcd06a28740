"""From likelihood curves to posteriors over the warp: priors, means and intervals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# Frames are far from independent, so a log-likelihood counts for only this much. With it, the intervals from
# halves of a speaker's data agree as often as they should (docs/methods.md).
TEMPERING = 0.03
# A curve made with fixed Gaussian posteriors is about this much sharper than the likelihood itself.
FIXED_POSTERIOR_SHARPNESS = 2.0
COVERAGE = 0.9

_BROAD_DEVIATION = 0.15  # of the log warp: two deviations reach from a man to a small child
_ITERATIONS = 20


class WarpPrior(NamedTuple):
    """A Gaussian on the logarithm of the warp."""

    mean: float = 0.0
    deviation: float = _BROAD_DEVIATION

    def log_density(self, warps: np.ndarray) -> np.ndarray:
        return -(((np.log(warps) - self.mean) / self.deviation) ** 2) / 2


def posterior(scores: np.ndarray, log_prior: np.ndarray | float) -> np.ndarray:
    """Probabilities over the last axis, from log-likelihood curves."""
    log_weights = TEMPERING * scores + log_prior
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def nearest_to_mean(warps: np.ndarray, scores: np.ndarray, prior: WarpPrior) -> int:
    """The index of the grid point that is nearest to the posterior mean of the log warp."""
    log_warps = np.log(warps)
    mean = posterior(scores, prior.log_density(warps)) @ log_warps
    return int(np.abs(log_warps - mean).argmin())


def learn_prior(warps: np.ndarray, curves: np.ndarray) -> WarpPrior:
    """Empirical Bayes on (speakers, warps) curves, with one imagined speaker who keeps the prior broad."""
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
    """The central 90% of the posterior, with each grid point spread over its cell."""
    midpoints = (warps[1:] + warps[:-1]) / 2
    cell_edges = np.concatenate([warps[:1], midpoints, warps[-1:]])
    probability_below = np.concatenate([[0], np.cumsum(posterior(scores, log_prior))])
    quantiles = [(1 - COVERAGE) / 2, (1 + COVERAGE) / 2]
    low, high = np.interp(quantiles, probability_below, cell_edges)
    return float(low), float(high)
