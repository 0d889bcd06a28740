"""`make-lvtln`: Kaldi's `final.lvtln`, with no audio."""

from __future__ import annotations

import os

import numpy as np

from ..kaldi.models.lvtln import write_lvtln
from ..kaldi.tables.options import read_feature_config
from ..kaldi.tables.streams import file_behind
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import require
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid
from ..warping.matrices import warp_matrix


def make_lvtln(
    lvtln_out: PathLike,
    *,
    mfcc_config: PathLike = "conf/mfcc.conf",
    fbank_config: PathLike | None = None,
    method: str = "warped-idct",
    warp_function: str = "kaldi",
    delta_order: int = 2,
    min_warp: float = DEFAULT_MIN_WARP,
    max_warp: float = DEFAULT_MAX_WARP,
    warp_step: float = 0.01,
) -> None:
    """Write a `final.lvtln` for a system of mean-normalised features with deltas."""
    refuse_overwrite([file_behind(os.fspath(lvtln_out))], [mfcc_config, fbank_config])
    config, _ = read_feature_config(mfcc_config, fbank_config)
    warps = warp_grid(min_warp, max_warp, warp_step)
    matrices = np.array(
        [warp_matrix(config, w, method=method, warp_function=warp_function, delta_order=delta_order) for w in warps]
    )
    # Kaldi fits each speaker's offset itself, and cannot take the logarithm of a zero determinant.
    matrices = matrices[:, :, : matrices.shape[1]]
    singular = warps[np.linalg.slogdet(matrices.astype(np.float32))[0] == 0]
    require(not len(singular), f"the matrices of warps {singular} are singular. Narrow the grid.")
    write_lvtln(lvtln_out, warps, matrices)
