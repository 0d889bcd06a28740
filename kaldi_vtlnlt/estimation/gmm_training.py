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


def _split(gmm: Gmms, size: int) -> Gmms:
    """Split the heaviest Gaussians. The directions are seeded, so training is repeatable."""
    heaviest = np.argsort(-gmm.weights, kind="stable")[: size - len(gmm.weights)]
    rows = np.concatenate([np.arange(len(gmm.weights)), heaviest])
    weights, means = gmm.weights.copy(), gmm.means[rows]
    weights[heaviest] /= 2
    step = 0.2 * np.random.default_rng(size).choice([-1, 1], (len(heaviest), gmm.dim)) / gmm.precisions[heaviest] ** 0.5
    means[heaviest] += step
    means[len(weights) :] -= step
    return Gmms(np.array([0, len(rows)]), weights[rows], means, gmm.precisions[rows])


def train_gmm(speakers: Sequence[np.ndarray], size: int) -> Gmms:
    """Fit a mixture to each speaker's (frames, dim) features, growing it from one Gaussian."""
    features = np.concatenate(speakers)
    require(len(features) >= _FRAMES_PER_GAUSSIAN, f"{len(features)} frames of speech are too few to train a GMM.")
    variance, dim = features.var(axis=0, dtype=float).clip(min=1e-10), features.shape[1]
    size = min(size, len(features) // _FRAMES_PER_GAUSSIAN)
    gmm = Gmms(np.array([0, 1]), np.ones(1), features.mean(axis=0, dtype=float)[None], 1 / variance[None])
    while True:
        gmm = _split(gmm, min(2 * len(gmm.weights), size)) if len(gmm.weights) < size else gmm
        for _ in range(_ITERATIONS_PER_SIZE):
            frames = Frames.arrange(Scorer(gmm), features, np.zeros(len(features), np.intp), np.ones(len(features)))
            moments = frames.alignment.moments(frames.features)[0]
            counts = moments[:, -1:] + 1e-6
            means = moments[:, :dim] / counts
            variances = np.maximum(moments[:, dim:-1] / counts - means**2, _VARIANCE_FLOOR * variance)
            gmm = Gmms(gmm.starts, counts[:, 0] / counts.sum(), means, 1 / variances)
        if len(gmm.weights) >= size:
            return gmm
