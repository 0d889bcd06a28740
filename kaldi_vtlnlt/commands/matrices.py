"""`matrix`, `make-transforms` and `make-lvtln`: warp matrices computed from a feature configuration, with no audio."""

from __future__ import annotations

import os
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from ..frontends import FRONTENDS
from ..kaldi.model.lvtln import write_lvtln, write_origin
from ..kaldi.results import check_warp_function, mention_other_features
from ..kaldi.tables.options import read_given_config
from ..kaldi.tables.reading import read_warps, table_name
from ..kaldi.tables.streams import file_behind
from ..kaldi.tables.values import encode_array
from ..kaldi.tables.writing import Wspecifier, write_matrices, write_object
from ..options import with_shared_options
from ..support.atomic import PathLike, is_special, refuse_overwrite
from ..support.errors import choose, log, require
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, WARP_FUNCTIONS, make_warp, warp_grid
from ..warping.matrices import warp_matrix
from ..warping.methods import METHODS, pitz_ney


@with_shared_options
def write_matrix(
    matrix_out: PathLike,
    *,
    warp: float,
    mfcc_config: PathLike | None = None,
    fbank_config: PathLike | None = None,
    method: str = "warped-idct",
    warp_function: str = "kaldi",
    delta_order: int = 0,
    pitz_ney_form: str | None = None,
    num_input_ceps: int | None = None,
    binary: bool = True,
) -> None:
    """Write the feature transform matrix for one warp factor.

    Args:
        matrix_out: The file to write, or - for the standard output.

    Options:
        warp: The warp factor, as in Kaldi's --vtln-warp. Children's warps are below 1.
        {config}
        {matrix}
        {delta_order}
        binary: Write Kaldi's binary format; false writes text.

    Options for the pitz-ney method:
        pitz_ney_form: Write a matrix as defined by Pitz and Ney (2003): cepstrum-to-cepstrum, cepstrum-to-mfcc or
            mfcc-to-mfcc.
        num_input_ceps: The number of input cepstra (columns) for `pitz_ney_form`. By default the matrix is square.

    Raises:
        VtlnError: The configuration is missing or invalid, the options are invalid or conflict, or the output would
            overwrite the configuration.

    Example:
        kaldi-vtlnlt matrix --mfcc-config=conf/mfcc.conf --warp=0.85 --binary=false -
    """
    config_file = read_given_config(mfcc_config, fbank_config)
    config = config_file.config
    refuse_overwrite([file_behind(os.fspath(matrix_out))], [config_file.name, mfcc_config])
    require(pitz_ney_form or num_input_ceps is None, "--num-input-ceps needs --pitz-ney-form.")
    if pitz_ney_form:
        require(method == "pitz-ney" and not delta_order, "--pitz-ney-form needs --method=pitz-ney, and no deltas.")
        columns = config.num_cepstra if num_input_ceps is None else num_input_ceps
        require(
            1 <= columns <= pitz_ney.MAX_CEPSTRA, f"--num-input-ceps must lie between 1 and {pitz_ney.MAX_CEPSTRA}."
        )
        make_matrix = choose(pitz_ney.FORMS, pitz_ney_form, "form")
        matrix = make_matrix(config, make_warp(config, warp, warp_function), columns)
    else:
        matrix = warp_matrix(config, warp, method=method, warp_function=warp_function, delta_order=delta_order)
    write_object(matrix_out, encode_array(matrix, binary), binary)


@with_shared_options
def make_transforms(
    warps_rspecifier: PathLike,
    transforms_wspecifier: str,
    *,
    mfcc_config: PathLike | None = None,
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
        {config}
        {matrix}
        {delta_order}

    Raises:
        VtlnError: An input is missing or malformed, a warp is out of range or was estimated with another warp function,
            an option is invalid, or the output would overwrite an input.

    Example:
        kaldi-vtlnlt make-transforms --delta-order=2 ark:spk2warp ark:trans.1
    """
    config_file = read_given_config(mfcc_config, fbank_config)
    config = config_file.config
    inputs = [file_behind(table_name(warps_rspecifier)), config_file.name, mfcc_config]
    refuse_overwrite(Wspecifier.parse(transforms_wspecifier).files, inputs)
    check_warp_function(warps_rspecifier, warp_function)
    mention_other_features(warps_rspecifier, config_file, was_asked=bool(mfcc_config or fbank_config))

    @lru_cache(maxsize=256)  # warps come from a grid, so many keys share one
    def matrix_of(warp: float) -> np.ndarray:
        return warp_matrix(config, warp, method=method, warp_function=warp_function, delta_order=delta_order)

    warps = read_warps(warps_rspecifier)
    transforms = ((key, matrix_of(warp)) for key, warp in warps.items())
    count = write_matrices(transforms_wspecifier, transforms)
    log.info("Wrote %d transforms.", count)


@with_shared_options
def make_lvtln(
    lvtln_out: PathLike,
    *,
    mfcc_config: PathLike | None = None,
    fbank_config: PathLike | None = None,
    method: str = "warped-idct",
    warp_function: str = "kaldi",
    delta_order: int = 2,
    min_warp: float = DEFAULT_MIN_WARP,
    max_warp: float = DEFAULT_MAX_WARP,
    warp_step: float = 0.01,
) -> None:
    """Write a final.lvtln for Kaldi's LVTLN tools, with no audio.

    It is for systems on mean-normalised features with deltas.

    Args:
        lvtln_out: The file to write. It holds one matrix for each warp of the grid. The feature configuration is
            recorded in a second file, with .json appended to the name.

    Options:
        {config}
        {matrix}
        {delta_order}
        {grid}

    Raises:
        VtlnError: The configuration is missing or invalid, an option is invalid, a matrix of the grid is singular, or
            the output would overwrite the configuration.

    Example:
        kaldi-vtlnlt make-lvtln --mfcc-config=conf/mfcc.conf exp/lvtln/final.lvtln
    """
    config_file = read_given_config(mfcc_config, fbank_config)
    config = config_file.config
    file = file_behind(os.fspath(lvtln_out))
    refuse_overwrite([file], [config_file.name, mfcc_config])
    warps = warp_grid(min_warp, max_warp, warp_step)
    linear_parts = []
    for warp in warps:
        matrix = warp_matrix(config, warp, method=method, warp_function=warp_function, delta_order=delta_order)
        linear_parts.append(matrix[:, : len(matrix)])  # with no offset: Kaldi estimates an offset for each speaker
    matrices = np.array(linear_parts)  # (warps, dim, dim)

    # Kaldi takes the logarithm of each determinant, of the matrix as it is stored in single precision.
    determinant_signs, _ = np.linalg.slogdet(matrices.astype(np.float32))
    singular = warps[determinant_signs == 0]
    require(not len(singular), f"the matrices of warps {singular} are singular. Narrow the grid.")
    write_lvtln(lvtln_out, warps, matrices)
    if file and not is_special(file):
        write_origin(file, config, method, warp_function)


def list_choices(registry: str) -> str:
    """List the available methods, warp-functions or frontends.

    Args:
        registry: Which names to list: methods, warp-functions or frontends.

    Returns:
        The names, one on each line.

    Raises:
        VtlnError: `registry` is not one of the three names.

    Example:
        kaldi-vtlnlt list methods
    """
    registries: dict[str, Iterable[str]] = {
        "methods": METHODS,
        "warp-functions": WARP_FUNCTIONS,
        "frontends": FRONTENDS,
    }
    return "\n".join(choose(registries, registry, "registry"))
