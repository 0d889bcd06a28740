"""Adaptation of the Gaussian means: by a warp (Panchapagesan 2006, eq. 21 and 25), by MLLR, or by MAP."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .likelihood import TiledFrames
from .model import Gmms

NO_CLASS = -1  # the class of a Gaussian that uses the global warp

_MIN_OCCUPANCY = 1e-6
_RIDGE = 1e-6  # keeps directions that the data says nothing about at the identity


def transform_means(means: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """Apply a (dim, dim + 1) transform to (gaussians, dim) means."""
    return means @ transform[:, :-1].T + transform[:, -1]


def sum_moments(chunks: Iterable[TiledFrames], gmms: Gmms) -> np.ndarray:
    """Sum each Gaussian's first- and second-order statistics and occupancy (`TileLayout.moments`) over all chunks."""
    total = np.zeros((len(gmms.weights), 2 * gmms.dim + 1))
    for frames in chunks:
        frames.layout.add_moments(total, frames.features)
    return total


def occupancies(moments: np.ndarray) -> np.ndarray:
    """Return the (gaussians,) occupancies from the statistics of `TileLayout.moments`."""
    return moments[:, -1]


def gaussian_scores(gmms: Gmms, moments: np.ndarray, transforms: np.ndarray) -> np.ndarray:
    """Return each Gaussian's auxiliary function under each transform of its mean, as (transforms, gaussians).

    These are the terms of Panchapagesan's eq. 25, up to a constant. `moments` comes from `TileLayout.moments`.
    """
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
    """Return the index of the best mean transform for each regression class, and last that of the best global one.

    `scores` is the (transforms, gaussians) auxiliary function, `counts` has the occupancies, and `classes` has each
    Gaussian's class or NO_CLASS. A class with fewer than `min_count` frames gets the global transform. Indexing the
    result with `classes` gives each Gaussian's transform, because NO_CLASS selects the last element.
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
    """Estimate a global (dim, dim + 1) MLLR mean transform (Leggetter and Woodland) from `TileLayout.moments`."""
    counts = occupancies(moments)
    extended_means = np.column_stack([gmms.means, np.ones(len(moments))])  # (gaussians, dim + 1)
    transform = np.eye(gmms.dim, gmms.dim + 1)
    # Each row is a separate weighted least-squares problem, solved for its difference from the identity.
    for row in range(gmms.dim):
        precisions = gmms.precisions[:, row]
        residuals = moments[:, row] - counts * gmms.means[:, row]
        gradient = (precisions * residuals) @ extended_means
        quadratic = (extended_means.T * (counts * precisions)) @ extended_means
        ridge = _RIDGE * np.diag(quadratic.diagonal() + 1e-10)
        transform[row] += np.linalg.solve(quadratic + ridge, gradient)
    return transform


def map_means(gmms: Gmms, moments: np.ndarray, prior_frames: float) -> Gmms:
    """Return `gmms` with MAP-adapted means (Gauvain and Lee 1994), given the statistics of `TileLayout.moments`.

    The old mean has the weight of `prior_frames` frames (tau), so a Gaussian with low occupancy hardly moves.
    """
    means = prior_frames * gmms.means
    means += moments[:, : gmms.dim]
    means /= (occupancies(moments) + prior_frames)[:, None]
    return replace(gmms, means=means)
