"""Applying a linear or affine transform to features, as `transform-feats` does."""

from __future__ import annotations

import numpy as np

from ..support.errors import VtlnError
from .matrices import MAX_PITCH_COLUMNS


def _passed_through(transform: np.ndarray, columns: int) -> int:
    """How many columns of the features lie beyond a square transform, as appended pitch does."""
    rows, width = transform.shape
    if columns in (width, width - 1):
        return 0
    keeps_dimension = width in (rows, rows + 1)
    if keeps_dimension and 0 < columns - rows <= MAX_PITCH_COLUMNS:
        return int(columns - rows)
    hint = ""
    if rows and columns % rows == 0:
        hint = " Apply it before deltas or splicing, or make it with --delta-order."
    raise VtlnError(f"the features have {columns} columns, but the transform is {rows} x {width}.{hint}")


def apply_transform(transform: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Multiply each frame by a linear or affine transform, as Kaldi's `transform-feats` does.

    Args:
        transform: A (rows, dim) matrix, or a (rows, dim + 1) matrix whose last column is added as an offset.
        features: (frames, dim). If the transform keeps the dimension, up to four further columns, such as
            appended pitch, pass through unchanged. A transform with exactly as many columns as the features
            is always taken as linear.

    Returns:
        (frames, rows), followed by the columns that passed through.

    Example:
        >>> apply_transform(np.array([[2.0, 1.0]]), np.array([[3.0]])).tolist()
        [[7.0]]
    """
    if not len(features):
        return features
    columns = features.shape[1]
    used = columns - _passed_through(transform, columns)
    result: np.ndarray = features[:, :used] @ transform[:, :used].T
    if transform.shape[1] > used:
        result += transform[:, -1]
    if used < columns:
        result = np.hstack([result, features[:, used:]])
    return result
