"""Maximum-likelihood feature transforms from statistics (Gales 1998), and a prior for them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .gmms import Gmms
from .statistics import Statistics

_MAX_STEPS = 50
_SETTLED = 1e-3  # a step that changes the log-likelihood of a frame by less is the last
# Steps are sized for the curvature without the Jacobian, which at the optimum adds at most as much again.
_STEP_SIZE = 0.75


def ascend(
    start: np.ndarray,
    objective: Callable[[np.ndarray], float],
    direction: Callable[[np.ndarray], np.ndarray],
    count: float,
) -> np.ndarray:
    """Climb the log-likelihood of `count` frames along a preconditioned gradient. A step that falls is halved."""
    point = start
    height = objective(point)
    step_size = _STEP_SIZE
    for _ in range(_MAX_STEPS):
        proposal = point + step_size * direction(point)
        gain = objective(proposal) - height
        if gain > 0:
            point = proposal
            height += gain
        else:
            step_size /= 2
        if abs(gain) < _SETTLED * count:
            break
    return point


def log_determinant(transform: np.ndarray) -> float:
    """log|A| of a transform [A] or [A b]."""
    return float(np.linalg.slogdet(transform[:, : len(transform)])[1])


def log_determinant_gradient(transform: np.ndarray) -> np.ndarray:
    dim = len(transform)
    gradient = np.zeros_like(transform)
    gradient[:, :dim] = np.linalg.inv(transform[:, :dim]).T
    return gradient


def maximise(count: float, linear: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
    """The W that maximises  count log|A| + sum over rows of (w_i . k_i - w_i' G_i w_i / 2).

    `linear` holds the k_i, and W has its shape: (dim, dim + 1) for W = [A b], or (dim, dim) for A alone.
    `quadratic` holds the G_i. Gales updates one row at a time; here all move at once, which suits numpy.
    """
    inverse_quadratic = np.linalg.inv(quadratic)

    def times_rows(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return (matrices @ rows[:, :, None])[:, :, 0]

    def objective(transform: np.ndarray) -> float:
        of_elements = transform * (linear - times_rows(quadratic, transform) / 2)
        return count * log_determinant(transform) + float(of_elements.sum())

    def direction(transform: np.ndarray) -> np.ndarray:
        return times_rows(inverse_quadratic, linear + count * log_determinant_gradient(transform)) - transform

    return ascend(np.eye(*linear.shape), objective, direction, count)


def full_transform(statistics: Statistics) -> np.ndarray:
    """The (dim, dim + 1) fMLLR transform of full statistics."""
    return maximise(statistics.count, statistics.linear, statistics.quadratic)


def model_statistics(gmms: Gmms) -> Statistics:
    """The expected full statistics of one frame drawn from the model, all pdfs being equally likely.

    Their optimum is the identity, so adding n times them is a prior of n frames' weight at the identity.
    """
    probabilities = gmms.weights / gmms.weights.sum()
    weighted_precisions = probabilities[:, None] * gmms.precisions  # (gaussians, dim)
    extended_means = np.column_stack([gmms.means, np.ones(len(probabilities))])  # (gaussians, dim + 1)
    linear = (weighted_precisions * gmms.means).T @ extended_means

    # Under one Gaussian, [x; 1] [x; 1]' is on average the same product of its mean, plus its variances on the diagonal.
    quadratic = np.empty((gmms.dim, gmms.dim + 1, gmms.dim + 1))
    for row in range(gmms.dim):
        quadratic[row] = (extended_means.T * weighted_precisions[:, row]) @ extended_means
    diagonal = np.arange(gmms.dim)
    quadratic[:, diagonal, diagonal] += weighted_precisions.T @ (1 / gmms.precisions)
    return Statistics(count=1.0, linear=linear, quadratic=quadratic, constant=0.0)
