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


def read_pipeline(directory: PathLike, raw_dim: int) -> Pipeline:
    """The pipeline of an experiment directory, by the rules of Kaldi's `steps/`."""
    directory = Path(directory)

    def options(name: str, **defaults: object) -> dict[str, int]:
        path = directory / name
        values = read_opts_file(path, defaults) if path.exists() else defaults
        for option, value in values.items():
            lowest = option == "delta_window"
            require(lowest <= value <= MAX_CONTEXT, f"{path}: --{option} is out of range.")  # type: ignore[operator]
        return values  # type: ignore[return-value]

    cmvn = options("cmvn_opts", norm_means=True, norm_vars=False)
    require(cmvn["norm_means"] or not cmvn["norm_vars"], f"{directory}/cmvn_opts: --norm-vars needs --norm-means.")
    means, variances = bool(cmvn["norm_means"]), bool(cmvn["norm_vars"])
    if not (directory / "final.mat").exists():
        deltas = options("delta_opts", delta_order=2, delta_window=2)
        return Pipeline(raw_dim, means, variances, deltas["delta_order"], deltas["delta_window"])
    left, right = options("splice_opts", left_context=4, right_context=4).values()
    lda = read_object(directory / "final.mat", read_matrix)
    require(
        lda.shape[1] - (left + right + 1) * raw_dim in (0, 1),
        f"{directory}/final.mat has {lda.shape[1]} columns, but the features have {raw_dim}, spliced over"
        f" {left + right + 1} frames. Is this the model for these features?",
    )
    return Pipeline(raw_dim, means, variances, splice=(left, right), lda=lda)
