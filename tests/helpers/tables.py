"""Whole Kaldi tables as arrays, for comparisons."""

import numpy as np

from kaldi_vtlnlt import read_matrices


def stacked(rspecifier):
    """The rows of all the matrices, in one."""
    return np.vstack([matrix for _, matrix in read_matrices(rspecifier)])
