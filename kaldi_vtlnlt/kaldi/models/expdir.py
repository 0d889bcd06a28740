"""Experiment and lang directories: where the model, the alignments and the silence phones are."""

from __future__ import annotations

import shutil
from pathlib import Path

import numpy as np

from ...estimation.pipeline import Pipeline
from ...support.atomic import PathLike
from ...support.errors import require
from ...support.textfile import fields, parse_integer, read_lines, read_map
from .model import AcousticModel, read_model
from .pipeline import OPTION_FILES, read_pipeline


def model_path(directory: PathLike) -> Path:
    """A SAT system's final.mdl expects adapted features; its final.alimdl is the one for ours."""
    speaker_independent = Path(directory) / "final.alimdl"
    return speaker_independent if speaker_independent.exists() else Path(directory) / "final.mdl"


def read_system(directory: PathLike, raw_dim: int, path: PathLike | None = None) -> tuple[AcousticModel, Pipeline]:
    """A directory's model, or the one at `path`, and the pipeline that feeds it features of `raw_dim` columns."""
    path = path or model_path(directory)
    model = read_model(path)
    pipeline = read_pipeline(directory, raw_dim)
    require(
        model.gmms.dim == pipeline.dim,
        f"{path}: the model has {model.gmms.dim} dimensions, but features of {raw_dim} columns give {pipeline.dim}"
        f" by the options in {directory}. Is this the model for these features?",
    )
    return model, pipeline


def copy_system(source: PathLike, target: Path) -> None:
    for name in ("final.mdl", "final.alimdl", "final.occs", "tree", "phones.txt", *OPTION_FILES):
        if (Path(source) / name).exists():
            shutil.copyfile(Path(source) / name, target / name)


def numbered_files(directory: PathLike, pattern: str, way_out: str) -> list[Path]:
    """One file for each job, by `num_jobs` if the directory has that.

    `pattern` is a name such as `ali.{}.gz`, and `way_out` is the advice to give if a file is missing.
    """
    directory = Path(directory)
    if (directory / "num_jobs").exists():
        jobs = parse_integer(" ".join(read_lines(directory / "num_jobs")), f"{directory}/num_jobs")
        require(0 < jobs <= 100_000, f"{directory}/num_jobs: {jobs} is no number of jobs.")
    else:
        present = list(directory.glob(pattern.format("[0-9]*")))
        jobs = max(len(present), 1)  # with none, the first is reported missing
    files = [directory / pattern.format(job) for job in range(1, jobs + 1)]
    for file in files:
        require(file.exists(), f"{file}: no such file. {way_out}")
    return files


def alignment_files(directory: PathLike) -> list[Path]:
    return numbered_files(directory, "ali.{}.gz", "Align the data first, or pass posteriors.")


def read_symbols(path: PathLike) -> dict[str, int]:
    """A symbol table such as `words.txt` or `phones.txt`."""
    return {symbol: parse_integer(number, f"{path}: {symbol}") for symbol, number in read_map(path).items()}


def read_integer_rows(path: PathLike) -> list[list[int]]:
    """A file such as `phones/sets.int`, or a colon-separated list."""
    rows = []
    for line in read_lines(path):
        words = fields(line.replace(":", " "))
        rows.append([parse_integer(word, str(path)) for word in words])
    return rows


def silence_phones(lang_dir: PathLike) -> np.ndarray:
    phones = []
    for row in read_integer_rows(Path(lang_dir) / "phones/silence.csl"):
        phones += row
    return np.array(phones)


def _read_phones(path: Path) -> dict[str, int]:
    """Without the disambiguation symbols (#0, #1 and so on), which depend on the lexicon and not on the model."""
    return {name: number for name, number in read_symbols(path).items() if not name.startswith("#")}


def check_same_phones(lang_dir: PathLike, model_dir: PathLike) -> None:
    lang_phones = Path(lang_dir) / "phones.txt"
    model_phones = Path(model_dir) / "phones.txt"
    if lang_phones.exists() and model_phones.exists():
        require(
            _read_phones(lang_phones) == _read_phones(model_phones),
            f"{lang_phones} and {model_phones} differ. Pass the lang directory of this model.",
        )
