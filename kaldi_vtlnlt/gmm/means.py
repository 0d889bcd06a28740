"""Adapting the model's means: by a warp (Panchapagesan 2006, eq. 21 and 25), by MLLR, or each on its own by MAP."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .likelihood import TiledFrames
from .model import Gmms

NO_CLASS = -1  # of a Gaussian that follows the global warp

_MIN_OCCUPANCY = 1e-6
_RIDGE = 1e-6  # keeps directions that the data says nothing about at the identity


def transform_means(means: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """Apply a (dim, dim + 1) transform to (gaussians, dim) means."""
    return means @ transform[:, :-1].T + transform[:, -1]


def sum_moments(chunks: Iterable[TiledFrames], gmms: Gmms) -> np.ndarray:
    """Sum `TileLayout.moments` over all the frames."""
    total = np.zeros((len(gmms.weights), 2 * gmms.dim + 1))
    for frames in chunks:
        frames.layout.add_moments(total, frames.features)
    return total


def occupancies(moments: np.ndarray) -> np.ndarray:
    """Take the weighted frames of each Gaussian, from `TileLayout.moments`, as (gaussians,)."""
    return moments[:, -1]


def gaussian_scores(gmms: Gmms, moments: np.ndarray, transforms: np.ndarray) -> np.ndarray:
    """Compute the (transforms, gaussians) shares of eq. 25, up to a constant, from `TileLayout.moments`."""
    seen = occupancies(moments) > _MIN_OCCUPANCY
    sums = moments[seen, : gmms.dim]
    counts = occupancies(moments)[seen, None]
    precisions = gmms.precisions[seen]
    scores = np.zeros((len(transforms), len(moments)))
    for index, transform in enumerate(transforms):
        means = transform_means(gmms.means[seen], transform)
        # The terms of  -precision (x - mean)^2 / 2  that depend on the mean, summed over frames.
        scores[index, seen] = (precisions * means * (sums - counts * means / 2)).sum(axis=1)
    return scores


def best_per_class(scores: np.ndarray, counts: np.ndarray, classes: np.ndarray, min_count: float) -> np.ndarray:
    """Choose the best transform of each class, and last the global one, which a class with too few frames takes too.

    `scores` are `gaussian_scores`. `classes` gives each Gaussian's class, or NO_CLASS, so that indexing the result
    with it gives each Gaussian's transform.
    """
    num_classes = classes.max() + 1
    global_best = scores.sum(axis=1).argmax()
    best = np.full(num_classes + 1, global_best)
    for index in range(num_classes):
        members = classes == index
        if counts[members].sum() >= max(min_count, _MIN_OCCUPANCY):
            best[index] = scores[:, members].sum(axis=1).argmax()
    return best


def mllr_transform(gmms: Gmms, moments: np.ndarray) -> np.ndarray:
    """Find the full (dim, dim + 1) matrix on the means that is likeliest (Leggetter and Woodland), from `moments`."""
    counts = occupancies(moments)
    extended_means = np.column_stack([gmms.means, np.ones(len(moments))])  # (gaussians, dim + 1)
    transform = np.eye(gmms.dim, gmms.dim + 1)
    # Each row is a weighted least-squares problem of its own, solved for its change from the identity.
    for row in range(gmms.dim):
        precisions = gmms.precisions[:, row]
        residuals = moments[:, row] - counts * gmms.means[:, row]
        gradient = (precisions * residuals) @ extended_means
        quadratic = (extended_means.T * (counts * precisions)) @ extended_means
        ridge = _RIDGE * np.diag(quadratic.diagonal() + 1e-10)
        transform[row] += np.linalg.solve(quadratic + ridge, gradient)
    return transform


def map_means(gmms: Gmms, moments: np.ndarray, prior_frames: float) -> Gmms:
    """Move each mean towards its frames, from `TileLayout.moments` (Gauvain and Lee 1994).

    The old mean counts as `prior_frames` frames, so a Gaussian that has few of its own hardly moves.
    """
    means = prior_frames * gmms.means
    means += moments[:, : gmms.dim]
    means /= (occupancies(moments) + prior_frames)[:, None]
    return replace(gmms, means=means)
