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
    path = path or model_path(directory)
    model, pipeline = read_model(path), read_pipeline(directory, raw_dim)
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
    """One file for each job, by `num_jobs` if the directory has that."""
    directory = Path(directory)
    if (directory / "num_jobs").exists():
        jobs = parse_integer(" ".join(read_lines(directory / "num_jobs")), f"{directory}/num_jobs")
        require(0 < jobs <= 100_000, f"{directory}/num_jobs: {jobs} is no number of jobs.")
    else:
        jobs = max(len(list(directory.glob(pattern.format("[0-9]*")))), 1)
    files = [directory / pattern.format(job) for job in range(1, jobs + 1)]
    for file in files:
        require(file.exists(), f"{file}: no such file. {way_out}")
    return files


def alignment_files(directory: PathLike) -> list[Path]:
    return numbered_files(directory, "ali.{}.gz", "Align the data first, or pass posteriors.")


def read_symbols(path: PathLike) -> dict[str, int]:
    return {symbol: parse_integer(number, f"{path}: {symbol}") for symbol, number in read_map(path).items()}


def read_integer_rows(path: PathLike) -> list[list[int]]:
    """A file such as `phones/sets.int`, or a colon-separated list."""
    return [[parse_integer(word, str(path)) for word in fields(line.replace(":", " "))] for line in read_lines(path)]


def silence_phones(lang_dir: PathLike) -> np.ndarray:
    return np.array([phone for row in read_integer_rows(Path(lang_dir) / "phones/silence.csl") for phone in row])


def check_same_phones(lang_dir: PathLike, model_dir: PathLike) -> None:
    paths = [Path(directory) / "phones.txt" for directory in (lang_dir, model_dir)]
    if all(path.exists() for path in paths):
        ours, theirs = ({name: n for name, n in read_symbols(path).items() if name[0] != "#"} for path in paths)
        require(ours == theirs, f"{paths[0]} and {paths[1]} differ. Pass the lang directory of this model.")
