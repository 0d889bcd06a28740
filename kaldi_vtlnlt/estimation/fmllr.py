"""Maximum-likelihood feature transforms from statistics (Gales 1998), and a prior for them."""

from __future__ import annotations

import numpy as np

from ..warping.matrices import as_affine, with_deltas
from .gmms import Gmms
from .statistics import Statistics

_SWEEPS = 5  # enough, because a prior always keeps the optimum near the start


def _maximise(count: float, linear: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
    """The W that maximises  count log|A| + sum over rows of (w_i . k_i - w_i' G_i w_i / 2).

    `linear` holds the k_i, and W has its shape: (dim, dim + 1) for W = [A b], or (dim, dim) for A alone.
    `quadratic` holds the G_i.

    It goes row by row from the identity. With the other rows fixed, |A| is proportional to w_i . c, where c holds
    the row's cofactors. So the best row is  G_i^-1 (k_i + step c),  where  step = count / (w_i . c).
    """
    dim, num_columns = linear.shape
    inverse_quadratic = np.linalg.inv(quadratic)
    best_without_jacobian = np.einsum("ijk,ik->ij", inverse_quadratic, linear)  # G_i^-1 k_i
    transform = np.eye(dim, num_columns)
    inverse = np.eye(dim)  # of A
    for _ in range(_SWEEPS):
        for row in range(dim):
            cofactors = inverse[:, row].copy()  # divided by |A|, which the step makes up for
            direction = inverse_quadratic[row, :, :dim] @ cofactors

            # The step is the positive root of  curvature step^2 + slope step = count.
            curvature = direction[:dim] @ cofactors
            slope = best_without_jacobian[row, :dim] @ cofactors
            step = (np.sqrt(slope**2 + 4 * curvature * count) - slope) / (2 * curvature)
            new_row = best_without_jacobian[row] + step * direction

            # One row has changed, so the Sherman-Morrison formula gives the new inverse.
            change = (new_row - transform[row])[:dim]
            inverse -= np.outer(cofactors, change @ inverse) / (1 + change @ cofactors)
            transform[row] = new_row
    return transform


def full_transform(statistics: Statistics) -> np.ndarray:
    """The (dim, dim + 1) fMLLR transform of full statistics."""
    return _maximise(statistics.count, statistics.linear, statistics.quadratic)


def tied_transform(statistics: Statistics, block: int) -> np.ndarray:
    """One matrix for the features and their deltas alike, as any linear change of the spectrum would need.

    The statistics are full. The result is (dim, dim + 1), with no offset.
    """
    dim = len(statistics.linear)
    blocks = [slice(start, start + block) for start in range(0, dim, block)]
    # The blocks share the matrix, so their statistics add up, and its determinant counts once for each.
    linear = np.sum([statistics.linear[span, span] for span in blocks], axis=0)
    quadratic = np.sum([statistics.quadratic[span, span, span] for span in blocks], axis=0)
    matrix = _maximise(statistics.count * len(blocks), linear, quadratic)
    return with_deltas(as_affine(matrix), len(blocks) - 1)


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


def model_moments(gmms: Gmms) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of one frame drawn from the model, all pdfs being equally likely."""
    probabilities = gmms.weights / gmms.weights.sum()
    mean = probabilities @ gmms.means
    centred = gmms.means - mean
    between_gaussians = (centred.T * probabilities) @ centred
    within_gaussians = np.diag(probabilities @ (1 / gmms.precisions))
    return mean, between_gaussians + within_gaussians
