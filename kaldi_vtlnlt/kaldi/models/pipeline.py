"""The option files of an experiment directory, which say how stored features become the model's input."""

from __future__ import annotations

from pathlib import Path

from ...estimation.pipeline import Pipeline
from ...support.atomic import PathLike
from ...support.errors import require
from ..tables.options import read_opts_file
from ..tables.reading import read_object
from ..tables.values import read_matrix

OPTION_FILES = ("cmvn_opts", "delta_opts", "splice_opts", "final.mat")
MAX_CONTEXT = 100


def _read_options(path: Path, defaults: dict[str, int]) -> dict[str, int]:
    """The options of a file that may be absent. All are small counts, or true or false."""
    if not path.exists():
        return defaults
    values: dict[str, int] = read_opts_file(path, defaults)
    for option, value in values.items():
        lowest = 1 if option == "delta_window" else 0
        require(lowest <= value <= MAX_CONTEXT, f"{path}: --{option} is out of range.")
    return values


def read_pipeline(directory: PathLike, raw_dim: int) -> Pipeline:
    """The pipeline of an experiment directory, by the rules of Kaldi's `steps/`.

    After CMVN, features of `raw_dim` columns are spliced and projected if there is a `final.mat`, and get deltas
    if there is none.
    """
    directory = Path(directory)
    cmvn = _read_options(directory / "cmvn_opts", {"norm_means": True, "norm_vars": False})
    norm_means = bool(cmvn["norm_means"])
    norm_vars = bool(cmvn["norm_vars"])
    require(norm_means or not norm_vars, f"{directory}/cmvn_opts: --norm-vars needs --norm-means.")

    if not (directory / "final.mat").exists():
        deltas = _read_options(directory / "delta_opts", {"delta_order": 2, "delta_window": 2})
        return Pipeline(
            raw_dim, norm_means, norm_vars, delta_order=deltas["delta_order"], delta_window=deltas["delta_window"]
        )

    splice = _read_options(directory / "splice_opts", {"left_context": 4, "right_context": 4})
    left = splice["left_context"]
    right = splice["right_context"]
    spliced_frames = left + 1 + right
    spliced_dim = spliced_frames * raw_dim
    lda = read_object(directory / "final.mat", read_matrix)
    require(
        lda.shape[1] in (spliced_dim, spliced_dim + 1),  # linear, or with an offset column
        f"{directory}/final.mat has {lda.shape[1]} columns, but the features have {raw_dim}, spliced over"
        f" {spliced_frames} frames. Is this the model for these features?",
    )
    return Pipeline(raw_dim, norm_means, norm_vars, splice=(left, right), lda=lda)
