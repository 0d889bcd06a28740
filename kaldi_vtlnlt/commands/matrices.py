"""Matrices from a configuration alone: `matrix`, `make-transforms` and `make-lvtln`."""

from __future__ import annotations

import os
from functools import lru_cache

import numpy as np

from ..kaldi.models.lvtln import write_lvtln
from ..kaldi.tables.options import read_feature_config
from ..kaldi.tables.reading import read_numbers, table_name
from ..kaldi.tables.streams import file_behind
from ..kaldi.tables.values import encode_array
from ..kaldi.tables.writing import Wspecifier, write_matrices, write_object
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import choose, log, require
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, check_warp, make_warp, warp_grid
from ..warping.matrices import warp_matrix
from ..warping.methods import pitz_ney


def read_warps(specifier: PathLike) -> dict[str, float]:
    """A table such as spk2warp, given as a path or an rspecifier."""
    name = table_name(specifier)
    warps = {key: check_warp(warp, f"{name}: the warp of {key}") for key, warp in read_numbers(specifier).items()}
    require(warps, f"{name}: there are no warps.")
    return warps


def write_matrix(
    matrix_out: PathLike,
    *,
    warp: float,
    mfcc_config: PathLike = "conf/mfcc.conf",
    fbank_config: PathLike | None = None,
    method: str = "warped-idct",
    warp_function: str = "kaldi",
    delta_order: int = 0,
    pitz_ney_form: str | None = None,
    num_input_ceps: int | None = None,
    binary: bool = True,
) -> None:
    """Write the matrix of one warp."""
    refuse_overwrite([file_behind(os.fspath(matrix_out))], [mfcc_config, fbank_config])
    config, _ = read_feature_config(mfcc_config, fbank_config)
    require(pitz_ney_form or num_input_ceps is None, "--num-input-ceps goes with --pitz-ney-form.")
    if pitz_ney_form:
        require(method == "pitz-ney" and not delta_order, "--pitz-ney-form needs --method=pitz-ney, and no deltas.")
        columns = config.num_cepstra if num_input_ceps is None else num_input_ceps
        require(
            1 <= columns <= pitz_ney.MAX_CEPSTRA, f"--num-input-ceps must lie between 1 and {pitz_ney.MAX_CEPSTRA}."
        )
        matrix = choose(pitz_ney.FORMS, pitz_ney_form, "form")(config, make_warp(config, warp, warp_function), columns)
    else:
        matrix = warp_matrix(config, warp, method=method, warp_function=warp_function, delta_order=delta_order)
    write_object(matrix_out, encode_array(matrix, binary), binary)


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
    """Turn a table of warps into a table of matrices."""
    inputs = [file_behind(table_name(warps_rspecifier)), mfcc_config, fbank_config]
    refuse_overwrite(Wspecifier.parse(transforms_wspecifier).files, inputs)
    config, _ = read_feature_config(mfcc_config, fbank_config)

    @lru_cache(maxsize=256)
    def matrix(warp: float) -> np.ndarray:
        return warp_matrix(config, warp, method=method, warp_function=warp_function, delta_order=delta_order)

    warps = read_warps(warps_rspecifier)
    log.info("Wrote %d transforms.", write_matrices(transforms_wspecifier, ((k, matrix(w)) for k, w in warps.items())))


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
