"""Adapting the model's means: by a warp (Panchapagesan 2006, eq. 21 and 25), or by MLLR (Leggetter and Woodland)."""

from __future__ import annotations

import numpy as np

from .gmms import Gmms

_RIDGE = 1e-6  # keeps directions that the data says nothing about at the identity


def transform_means(means: np.ndarray, transform: np.ndarray) -> np.ndarray:
    return means @ transform[:, :-1].T + transform[:, -1]


def gaussian_scores(gmms: Gmms, moments: np.ndarray, transforms: np.ndarray) -> np.ndarray:
    """(transforms, gaussians): each Gaussian's share of eq. 25, up to a constant, from `Alignment.moments`."""
    seen = moments[:, -1] > 1e-6
    sums, counts, precisions = moments[seen, : gmms.dim], moments[seen, -1:], gmms.precisions[seen]
    scores = np.zeros((len(transforms), len(moments)))
    for score, transform in zip(scores, transforms, strict=True):
        means = transform_means(gmms.means[seen], transform)
        score[seen] = (precisions * means * (sums - counts * means / 2)).sum(axis=1)
    return scores


def best_per_class(scores: np.ndarray, counts: np.ndarray, classes: np.ndarray, min_count: float) -> np.ndarray:
    """The best transform of each class, and last the global one, which a class with too few frames takes too.

    `classes` gives each Gaussian's class; -1 is none.
    """
    best = np.full(classes.max() + 2, scores.sum(axis=1).argmax())
    for index in range(len(best) - 1):
        if counts[classes == index].sum() >= max(min_count, 1e-6):
            best[index] = scores[:, classes == index].sum(axis=1).argmax()
    return best


def mllr_transform(gmms: Gmms, moments: np.ndarray) -> np.ndarray:
    """The full (dim, dim + 1) matrix on the means that maximises the likelihood."""
    extended = np.column_stack([gmms.means, np.ones(len(moments))])
    transform = np.eye(gmms.dim, gmms.dim + 1)
    for row in range(gmms.dim):
        quadratic = (extended.T * (moments[:, -1] * gmms.precisions[:, row])) @ extended
        gradient = (gmms.precisions[:, row] * (moments[:, row] - moments[:, -1] * gmms.means[:, row])) @ extended
        transform[row] += np.linalg.solve(quadratic + _RIDGE * np.diag(quadratic.diagonal() + 1e-10), gradient)
    return transform
