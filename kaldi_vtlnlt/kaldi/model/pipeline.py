"""The option files of an experiment directory, which say how stored features become the model's input."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...estimation.pipeline import Pipeline
from ...support.atomic import PathLike
from ...support.errors import require
from ..tables.options import parse_options, read_option_words
from ..tables.reading import read_object
from ..tables.values import read_matrix
from .aligner_meta import META, read_feature_settings

OPTION_FILES = ("cmvn_opts", "delta_opts", "splice_opts", "final.mat", "lda.mat", META)
MAX_CONTEXT = 100


def _read_options(path: Path, defaults: dict[str, int]) -> dict[str, int]:
    """The options of a file that may be absent. All are small counts, or true or false."""
    values: dict[str, int] = parse_options(read_option_words(path), defaults, path) if path.exists() else defaults
    for option, value in values.items():
        lowest = 1 if option == "delta_window" else 0
        require(lowest <= value <= MAX_CONTEXT, f"{path}: --{option} is out of range.")
    return values


def read_pipeline(directory: PathLike, raw_dim: int, model_dim: int | None = None) -> Pipeline:
    """The pipeline of an experiment directory, by the rules of Kaldi's `steps/`.

    After CMVN, features of `raw_dim` columns are spliced and projected if there is a `final.mat`, and get deltas
    if there is none. Montreal Forced Aligner calls that matrix `lda.mat`. Some of Kaldi's scripts leave another
    matrix under this name, so it counts only if it gives `model_dim` columns.
    """
    directory = Path(directory)
    uses_cmvn = bool(read_feature_settings(directory).get("uses_cmvn", True))
    cmvn = _read_options(directory / "cmvn_opts", {"norm_means": uses_cmvn, "norm_vars": False})
    norm_means = bool(cmvn["norm_means"])
    norm_vars = bool(cmvn["norm_vars"])
    require(norm_means or not norm_vars, f"{directory}/cmvn_opts: --norm-vars needs --norm-means.")

    found = _find_lda(directory, model_dim)
    if found is None:
        deltas = _read_options(directory / "delta_opts", {"delta_order": 2, "delta_window": 2})
        return Pipeline(
            raw_dim, norm_means, norm_vars, delta_order=deltas["delta_order"], delta_window=deltas["delta_window"]
        )

    path, lda = found
    splice = _read_options(directory / "splice_opts", _default_splice(path, lda.shape[1] // raw_dim))
    left = splice["left_context"]
    right = splice["right_context"]
    spliced_frames = left + 1 + right
    spliced_dim = spliced_frames * raw_dim
    require(
        lda.shape[1] in (spliced_dim, spliced_dim + 1),  # linear, or with an offset column
        f"{path} has {lda.shape[1]} columns, but the features have {raw_dim}, spliced over"
        f" {spliced_frames} frames. Is this the model for these features?",
    )
    return Pipeline(raw_dim, norm_means, norm_vars, splice=(left, right), lda=lda)


def _find_lda(directory: Path, model_dim: int | None) -> tuple[Path, np.ndarray] | None:
    for name in ("final.mat", "lda.mat"):
        path = directory / name
        if path.exists():
            lda = read_object(path, read_matrix)
            if name == "final.mat" or model_dim in (None, len(lda)):
                return path, lda
    return None


def _default_splice(lda_path: Path, frames_by_width: int) -> dict[str, int]:
    """The context where `splice_opts` does not give it. `frames_by_width` is what the matrix has columns for."""
    if lda_path.name == "final.mat" or (lda_path.parent / "splice_opts").exists():
        return {"left_context": 4, "right_context": 4}  # as in splice-feats
    # The aligner takes 3 on each side unless told otherwise, and its working directories do not record it.
    context = frames_by_width // 2
    settings = read_feature_settings(lda_path.parent)
    return {f"{side}_context": int(settings.get(f"splice_{side}_context", context)) for side in ("left", "right")}
