"""Folding a linear feature transform into an LDA matrix or CMVN statistics, so that a model takes unwarped features."""

from __future__ import annotations

import numpy as np

# Directions that a transform shrinks to less than this are treated as its null space. Inverting them would give a mean
# so large that Kaldi, which subtracts it in single precision, would round the features away.
_SMALLEST_GAIN = 1e-4


def fold_into_projection(projection: np.ndarray, transform: np.ndarray, num_frames: int) -> np.ndarray:
    """Return one matrix on spliced frames that applies `transform` to each frame, and then `projection` (an LDA).

    `transform` is (dim, dim), and `projection` is (rows, num_frames * dim), perhaps followed by an offset column.
    """
    spliced_dim = num_frames * len(transform)
    folded = projection.astype(np.float64)
    folded[:, :spliced_dim] = folded[:, :spliced_dim] @ np.kron(np.eye(num_frames), transform)
    return folded


def move_cmvn_stats(stats: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """Convert global CMVN statistics that apply after `transform` to equivalent statistics that apply before it.

    Online CMVN starts each speaker from the global mean m. Subtracting n before the transform A is the same as
    subtracting m after it if A n = m. A warp squeezes part of the spectrum, so A is nearly singular where there are as
    many cepstra as filters. n is therefore the ridge solution, which keeps m in the directions that A loses.

    `stats` is Kaldi's (2, dim + 1): sums and the count, then sums of squares. The variances stay as they are.
    """
    count = stats[0, -1]
    mean = stats[0, :-1].astype(np.float64) / count
    left, gains, right = np.linalg.svd(transform)
    inverse_gains = gains / (gains**2 + _SMALLEST_GAIN**2)
    new_mean = mean + right.T @ (inverse_gains * (left.T @ (mean - transform @ mean)))

    moved = stats.astype(np.float64)
    moved[0, :-1] = count * new_mean
    moved[1:, :-1] += count * (new_mean**2 - mean**2)
    return moved
