"""`matrix`: the matrix of one warp, from a configuration alone."""

from __future__ import annotations

import os

from ..kaldi.tables.options import read_feature_config
from ..kaldi.tables.streams import file_behind
from ..kaldi.tables.values import encode_array
from ..kaldi.tables.writing import write_object
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import choose, require
from ..warping.functions import make_warp
from ..warping.matrices import warp_matrix
from ..warping.methods import pitz_ney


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
