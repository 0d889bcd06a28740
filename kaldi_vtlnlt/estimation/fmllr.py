"""Maximum-likelihood feature transforms from statistics (Gales 1998), and a prior for them."""

from __future__ import annotations

import numpy as np

from ..warping.matrices import as_affine, with_deltas
from .gmms import Gmms
from .statistics import Statistics

_SWEEPS = 5  # enough, because a prior always keeps the optimum near the start


def _maximise(count: float, linear: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
    """Row by row from the identity: count log|A| + sum of (w_i . k_i - w_i' G_i w_i / 2)."""
    dim, inverses = len(linear), np.linalg.inv(quadratic)
    transform, inverse = np.eye(*linear.shape), np.eye(dim)
    unconstrained = np.einsum("ijk,ik->ij", inverses, linear)
    for row in list(range(dim)) * _SWEEPS:
        cofactors = inverse[:, row].copy()
        direction = inverses[row, :, :dim] @ cofactors
        curvature, slope = direction[:dim] @ cofactors, unconstrained[row, :dim] @ cofactors
        step = (np.sqrt(slope**2 + 4 * curvature * count) - slope) / (2 * curvature)
        updated = unconstrained[row] + step * direction
        change = (updated - transform[row])[:dim]
        inverse -= np.outer(cofactors, change @ inverse) / (1 + change @ cofactors)
        transform[row] = updated
    return transform


def full_transform(statistics: Statistics) -> np.ndarray:
    return _maximise(statistics.count, statistics.linear, statistics.quadratic)


def tied_transform(statistics: Statistics, block: int) -> np.ndarray:
    """One matrix for the features and their deltas alike, as any linear change of the spectrum would need."""
    spans = [slice(start, start + block) for start in range(0, len(statistics.linear), block)]
    linear = np.sum([statistics.linear[span, span] for span in spans], axis=0)
    quadratic = np.sum([statistics.quadratic[span, span, span] for span in spans], axis=0)
    return with_deltas(as_affine(_maximise(statistics.count * len(spans), linear, quadratic)), len(spans) - 1)


def model_statistics(gmms: Gmms) -> Statistics:
    """The expected statistics of one frame drawn from the model, all pdfs being equally likely.

    Their optimum is the identity, so adding n times them is a prior of n frames' weight at the identity.
    """
    weighted = (gmms.weights / gmms.weights.sum())[:, None] * gmms.precisions
    means, diagonal = np.column_stack([gmms.means, np.ones(len(weighted))]), np.arange(gmms.dim)
    quadratic = np.array([(means.T * column) @ means for column in weighted.T])
    quadratic[:, diagonal, diagonal] += weighted.T @ (1 / gmms.precisions)
    return Statistics(1.0, (weighted * gmms.means).T @ means, quadratic, 0.0)


def model_moments(gmms: Gmms) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of such a frame."""
    weights = gmms.weights / gmms.weights.sum()
    mean = weights @ gmms.means
    centred = gmms.means - mean
    return mean, (centred.T * weights) @ centred + np.diag(weights @ (1 / gmms.precisions))
