"""`make-transforms`: a table of matrices from a table of warps."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..kaldi.tables.options import read_feature_config
from ..kaldi.tables.reading import table_name
from ..kaldi.tables.streams import file_behind
from ..kaldi.tables.warps import read_warps
from ..kaldi.tables.writing import Wspecifier, write_matrices
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import log
from ..warping.matrices import warp_matrix


def make_transforms(
    warps_rspecifier: PathLike,
    transforms_wspecifier: str,
    *,
    mfcc_config: PathLike = "conf/mfcc.conf",
    fbank_config: PathLike | None = None,
    method: str = "warped-idct",
    warp_function: str = "kaldi",
    delta_order: int = 0,
) -> None:
    """Turn a table of warps into a table of matrices.

    Args:
        warps_rspecifier: An rspecifier or file of warps, such as spk2warp.
        transforms_wspecifier: Where to write the matrices, under the same keys.

    Options:
        mfcc_config: The compute-mfcc-feats configuration of the features.
        fbank_config: The compute-fbank-feats configuration, for log filterbank features in place of MFCCs.
        method: How a warp becomes a matrix.
        warp_function: The shape of the frequency warp.
        delta_order: Repeat the matrix for this many orders of deltas.

    Example:
        kaldi-vtlnlt make-transforms --delta-order=2 ark:spk2warp ark:trans.1
    """
    inputs = [file_behind(table_name(warps_rspecifier)), mfcc_config, fbank_config]
    refuse_overwrite(Wspecifier.parse(transforms_wspecifier).files, inputs)
    config, _ = read_feature_config(mfcc_config, fbank_config)

    @lru_cache(maxsize=256)  # warps come from a grid, so many keys share one
    def matrix_of(warp: float) -> np.ndarray:
        return warp_matrix(config, warp, method=method, warp_function=warp_function, delta_order=delta_order)

    warps = read_warps(warps_rspecifier)
    transforms = ((key, matrix_of(warp)) for key, warp in warps.items())
    count = write_matrices(transforms_wspecifier, transforms)
    log.info("Wrote %d transforms.", count)
