"""The directory that `estimate`, `search-warps` and `fast-vtn` write. Its files are listed in docs/files.md."""

from __future__ import annotations

import logging
import shlex
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..support.atomic import PathLike, existing_output, staged_directory
from ..support.errors import VtlnError, log, require, warn_about
from ..support.textfile import read_record, write_lines, write_map, write_record
from ..warping.comparison import KNEES, LAYOUT, decode_config, differences, encode_config, filterbank_differences
from ..warping.config import FeatureConfig
from .data.datadir import DataDir
from .data.feature_config import disagreement
from .data.speaker_jobs import concatenate, gather_lines
from .model.expdir import SYSTEM_FILES, copy_system, has_group_means, has_two_models, model_path
from .tables.options import ConfigFile
from .tables.reading import table_name
from .tables.streams import file_behind

RECORD = "estimate.json"
VERSION = 1
LITTLE_SPEECH = 100  # frames
WIDE_INTERVAL = 1.1  # its upper end over its lower: 5% either way

REFINED_TRANSFORMS = "refined_raw_trans.1"

_ARCHIVES = ("trans.1", "raw_trans.1", REFINED_TRANSFORMS, "scores.ark", "means.ark")
_TABLES = ("warp", "frames", "interval")


@dataclass(frozen=True)
class Warps:
    """What an estimation found, keyed by speaker, or by utterance if that was asked for.

    Attributes:
        warps: Each warp, as Kaldi's `--vtln-warp` takes it, so children lie below 1. It is 1 where there was no speech.
        frames: The weighted number of frames that each warp was estimated from; 0 where there was no speech.
        intervals: The lower and upper end of each warp's 90% interval.
    """

    warps: dict[str, float]
    frames: dict[str, float]
    intervals: dict[str, tuple[float, float]]


def staged_results(out_dir: PathLike) -> AbstractContextManager[Path]:
    """Stage a directory to write into, whose files replace any earlier results in `out_dir` when all went well."""
    stale = [*_ARCHIVES, "final.dubm"]
    for unit in ("spk", "utt"):
        stale += [f"{unit}2{table}" for table in _TABLES]
    out = existing_output(out_dir)
    foreign = [name for name in ("feats.scp", "wav.scp", "final.mdl", "final.alimdl") if (out / name).exists()]
    if foreign == ["final.mdl"] and (out / RECORD).exists() and "model" in StoredResults.read(out).record:
        foreign = []
        stale += ["final.mdl", *SYSTEM_FILES]
    require(not foreign, f"{out}: it holds {' and '.join(foreign)}. Write the warps to a directory of their own.")
    return staged_directory(out_dir, last=["trans.1", "num_jobs", RECORD], stale=stale)


def compact(transform: np.ndarray) -> np.ndarray:
    """Square unless there is an offset; Kaldi takes both."""
    return transform if transform[:, -1].any() else transform[:, :-1]


def add_decoding_model(model_dir: PathLike, out: Path, suits_sat: bool) -> dict[str, str]:
    """Copy the one of a SAT system's two models that suits the transforms into the results, as final.mdl.

    Returns the entry of estimate.json that names it. A system with one model needs no copy, and gives no entry.
    """
    if not has_two_models(model_dir):
        return {}
    name = "final.mdl" if suits_sat else "final.alimdl"
    copy_system(model_dir, out, only_model=name)
    return {"model": name}


def decoding_model(model_dir: PathLike, transform_dir: PathLike) -> Path:
    """Name the model of `model_dir` that goes with a directory's transforms. For Kaldi's own that is final.mdl."""
    if not (Path(transform_dir) / RECORD).exists():
        return Path(model_dir) / "final.mdl"
    record = StoredResults.read(transform_dir).record
    changes_nothing = record["warps"] == [1] and not record.get("beyond_warp")
    if record.get("model") == "final.mdl" or (has_group_means(model_dir) and not changes_nothing):
        return Path(model_dir) / "final.mdl"
    # Release 0.1.0 recorded no choice. In doubt, the model for unadapted features is the safer.
    return model_path(model_dir)


def decode_command(out_dir: PathLike, data_dir: PathLike, has_model: bool) -> str:
    """Spell the command with which Kaldi decodes under these results, and with their final.mdl if they have one."""
    out = shlex.quote(str(out_dir))
    model = f" --model {out}/final.mdl" if has_model else ""
    return f"steps/decode.sh{model} --transform-dir {out} <graph-dir> {shlex.quote(str(data_dir))} <decode-dir>"


class JobResults:
    """What the jobs of an estimation left in their directories, for the warps of `grid`."""

    def __init__(self, jobs: Sequence[Path], grid: np.ndarray, per_utterance: bool) -> None:
        self._jobs = jobs
        self._grid = grid
        self._per_utterance = per_utterance
        self.found = Warps(warps={}, frames={}, intervals={})
        for row in gather_lines(jobs, "rows"):
            key, warp, frames, low, high = row.split(" ")
            self.found.warps[key] = float(warp)
            self.found.frames[key] = float(frames)
            self.found.intervals[key] = (float(low), float(high))

    @property
    def transform_files(self) -> list[Path]:
        return [job / "trans.1" for job in self._jobs]

    def write(self, out: Path, config: FeatureConfig, **settings: Any) -> None:
        """Join the jobs' files in a results directory. `settings` become further entries of estimate.json."""
        for name in _ARCHIVES:
            jobs_with_archive = [job for job in self._jobs if (job / name).exists()]
            if jobs_with_archive:
                concatenate(jobs_with_archive, name, out / name)
        found = self.found
        unit = "utt" if self._per_utterance else "spk"
        write_map(out / f"{unit}2warp", {key: f"{warp:g}" for key, warp in found.warps.items()})
        write_map(out / f"{unit}2frames", {key: f"{frames:.10g}" for key, frames in found.frames.items()})
        intervals = {key: f"{low:.3f} {high:.3f}" for key, (low, high) in found.intervals.items()}
        write_map(out / f"{unit}2interval", intervals)
        if (out / "trans.1").exists():
            write_lines(out / "num_jobs", [1])
        content = {
            "per_utterance": self._per_utterance,
            "warps": self._grid.tolist(),
            "features": encode_config(config),
        }
        write_record(out / RECORD, "estimate", VERSION, content | settings)

    def summarise(self, at_edge: str = "see --min-warp and --max-warp") -> None:
        """Log the warps, and warn of those that deserve a look. `at_edge` is the advice for one that ends the grid."""
        found, grid = self.found, self._grid
        noun = "utterances" if self._per_utterance else "speakers"
        estimated = {key: warp for key, warp in found.warps.items() if found.frames[key] > 0}
        silent = [key for key in found.warps if key not in estimated]
        uncertain = [key for key in estimated if found.frames[key] < LITTLE_SPEECH]
        wide = [key for key in estimated if key not in uncertain and is_wide(*found.intervals[key])]
        on_edge = [key for key, warp in estimated.items() if is_on_edge(warp, grid)]
        warn_about(silent, f"{noun} have no speech, and get the identity")
        warn_about(uncertain, f"{noun} have under {LITTLE_SPEECH} frames of speech, so their warps are uncertain")
        warn_about(wide, "warps are uncertain by more than 5%: the speech is short, or two warps compete")
        warn_about(on_edge, f"warps lie on the edge of the grid, {grid[0]:g} to {grid[-1]:g}; {at_edge}")
        if estimated:
            warps = list(estimated.values())
            log.info(
                "Warps for %d %s from %.0f frames: mean %.2f, from %.2f to %.2f.",
                len(warps),
                noun,
                sum(found.frames.values()),
                np.mean(warps),
                min(warps),
                max(warps),
            )


def is_on_edge(warp: float, grid: np.ndarray) -> bool:
    """Tell whether the nearest point of the grid is its first or last."""
    if len(grid) < 2:
        return False
    return bool(warp < grid[:2].mean() or warp > grid[-2:].mean())


def is_wide(low: float, high: float) -> bool:
    return high > WIDE_INTERVAL * low


@dataclass(frozen=True)
class StoredResults:
    """A results directory, opened for reading."""

    path: Path
    record: dict[str, Any]  # the content of estimate.json
    config: FeatureConfig

    @classmethod
    def read(cls, directory: PathLike) -> StoredResults:
        path = Path(directory)
        require((path / RECORD).exists(), f"{path}: there is no {RECORD}. Pass the output directory of estimate.")
        record = read_record(path / RECORD, "estimate", VERSION, ("per_utterance", "warps", "features"))
        return cls(path, record, decode_config(record["features"], path / RECORD))

    def table(self, name: str) -> Path:
        """Return the path of spk2NAME, or of utt2NAME for results by utterance."""
        unit = "utt" if self.record["per_utterance"] else "spk"
        return self.path / f"{unit}2{name}"


def check_same_features(results: StoredResults, data: DataDir) -> None:
    """Refuse a directory whose own record says that the estimate's matrices are for other features."""
    problem = disagreement(data, results.config, str(results.path / RECORD))
    if problem and results.record.get("config_overruled"):
        log.warning("%s Going by the first, as the estimate did.", problem)
    elif problem:
        raise VtlnError(
            f"{problem}\nA warp carries over to other features, but its matrix does not. Estimate on {data.path},"
            f" or pass {results.table('warp')} to make-feats or make-transforms."
        )


def _results_behind(warps: PathLike) -> StoredResults | None:
    """Open the estimation that wrote a table of warps, given as a path or an rspecifier, if it still lies there."""
    file = file_behind(table_name(warps))
    return _results_beside(Path(file), ("spk2warp", "utt2warp")) if file else None


def recorded_warp_function(warps: PathLike) -> str | None:
    """Return the warp function that a table's warps were found with, if it still lies among its results."""
    results = _results_behind(warps)
    return results.record.get("warp_function") if results else None


def check_warp_function(warps: PathLike, warp_function: str) -> None:
    """Warn if a table's warps were found with another warp function, under which they mean other frequencies."""
    results = _results_behind(warps)
    if results and results.record.get("warp_function", warp_function) != warp_function:
        log.warning(
            "%s was estimated with --warp-function=%s (see %s), but is used with %s, under which the same number"
            " is another warp.",
            warps,
            results.record["warp_function"],
            results.path / RECORD,
            warp_function,
        )


def mention_other_features(warps: PathLike, config_file: ConfigFile[FeatureConfig], was_asked: bool) -> None:
    """Say if the warps come from other features. They carry over, so warn only if a default chose the features."""
    results = _results_behind(warps)
    difference = differences(results.config, config_file.config, (*LAYOUT, *KNEES)) if results else ""
    if results and difference:
        log.log(
            logging.INFO if was_asked else logging.WARNING,
            "The warps come from the features of %s, but the matrices are for those of %s: %s.",
            results.path / RECORD,
            config_file.name,
            difference,
        )


def check_gmm(gmm: PathLike, config: FeatureConfig, config_name: str, frontend: str | None) -> None:
    """Refuse a GMM of `fast-vtn` that knows another filterbank. `frontend` is None for stored features.

    The GMM sees plain cepstra, so the lifter, the order of the columns and the type of features do not matter.
    """
    results = _results_beside(Path(gmm), ("final.dubm",))
    if results is None:
        log.warning("%s: no %s lies beside it, so the features that it was trained on cannot be checked.", gmm, RECORD)
        return
    record = results.path / RECORD
    difference = filterbank_differences(results.config, config)
    require(
        not difference,
        f"{gmm} was trained on other features. {record} and {config_name} disagree: {difference}. Pass --train-data.",
    )
    if results.config.use_energy != config.use_energy:
        log.warning("%s and %s disagree in --use-energy, so the GMM fits the level less well.", record, config_name)
    trained_with = results.record.get("frontend", "kaldi")
    if trained_with != (frontend or "kaldi"):
        log.warning("%s was trained with --frontend=%s, but is used with %s.", gmm, trained_with, frontend or "kaldi")


def _results_beside(file: Path, names: tuple[str, ...]) -> StoredResults | None:
    """Open the results that a file lies among, if it has one of the names that an estimation gives it."""
    if file.is_symlink():
        file = file.resolve()
    if file.name in names and (file.parent / RECORD).is_file():
        return StoredResults.read(file.parent)
    return None
