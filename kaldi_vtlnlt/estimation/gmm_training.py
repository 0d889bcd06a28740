"""Training one diagonal GMM by splitting and expectation-maximisation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..support.errors import require
from .gmms import Gmms
from .likelihood import Frames, Scorer

_ITERATIONS_PER_SIZE = 4
_FRAMES_PER_GAUSSIAN = 50
_VARIANCE_FLOOR = 0.01  # of the overall variance
_SPLIT_DISTANCE = 0.2  # standard deviations that each half of a split Gaussian moves


def train_gmm(speakers: Sequence[np.ndarray], size: int) -> Gmms:
    """Fit a mixture to the (frames, dim) features of all speakers, doubling it from one Gaussian.

    It ends with fewer than `size` Gaussians if there are too few frames for that many.
    """
    features = np.concatenate(speakers)
    require(len(features) >= _FRAMES_PER_GAUSSIAN, f"{len(features)} frames of speech are too few to train a GMM.")
    size = min(size, len(features) // _FRAMES_PER_GAUSSIAN)
    mean = features.mean(axis=0, dtype=float)
    variance = features.var(axis=0, dtype=float).clip(min=1e-10)
    gmm = _mixture(weights=np.ones(1), means=mean[None], precisions=1 / variance[None])
    while True:
        if len(gmm.weights) < size:
            gmm = _split(gmm, min(2 * len(gmm.weights), size))
        for _ in range(_ITERATIONS_PER_SIZE):
            gmm = _reestimate(gmm, features, _VARIANCE_FLOOR * variance)
        if len(gmm.weights) >= size:
            return gmm


def _mixture(weights: np.ndarray, means: np.ndarray, precisions: np.ndarray) -> Gmms:
    """A model of one pdf, which owns all the Gaussians."""
    return Gmms(np.array([0, len(weights)]), weights, means, precisions)


def _split(gmm: Gmms, size: int) -> Gmms:
    """Grow to `size` Gaussians by splitting the heaviest. One half keeps its row, and the other is appended."""
    old_size = len(gmm.weights)
    heaviest = np.argsort(-gmm.weights, kind="stable")[: size - old_size]
    parents = np.concatenate([np.arange(old_size), heaviest])  # (size,): the old row behind each new one

    weights = gmm.weights.copy()
    weights[heaviest] /= 2

    # The halves move apart. The directions are seeded, so training is repeatable.
    signs = np.random.default_rng(size).choice([-1, 1], (len(heaviest), gmm.dim))
    step = _SPLIT_DISTANCE * signs / gmm.precisions[heaviest] ** 0.5
    means = gmm.means[parents]
    means[heaviest] += step
    means[old_size:] -= step
    return _mixture(weights[parents], means, gmm.precisions[parents])


def _reestimate(gmm: Gmms, features: np.ndarray, variance_floor: np.ndarray) -> Gmms:
    """One iteration of expectation-maximisation on (frames, dim) features."""
    pdfs = np.zeros(len(features), np.intp)
    frame_weights = np.ones(len(features))
    frames = Frames.arrange(Scorer(gmm), features, pdfs, frame_weights)
    moments, _ = frames.alignment.moments(frames.features)
    sums = moments[:, : gmm.dim]
    sums_of_squares = moments[:, gmm.dim : -1]
    occupancies = moments[:, -1:] + 1e-6  # (gaussians, 1); never zero, even for a Gaussian with no frames

    means = sums / occupancies
    variances = np.maximum(sums_of_squares / occupancies - means**2, variance_floor)
    return _mixture(occupancies[:, 0] / occupancies.sum(), means, 1 / variances)
