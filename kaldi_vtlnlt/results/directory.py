"""The directory that `estimate`, `search-warps` and `fast-vtn` write. Its files are listed in docs/files.md."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..estimation.posterior import interval
from ..estimation.search import Estimate
from ..kaldi.data.speaker_jobs import concatenate, gather_lines
from ..kaldi.model.expdir import SYSTEM_FILES, copy_system, has_group_means, has_two_models, model_path
from ..kaldi.tables.writing import ArchiveWriter, open_archive
from ..support.atomic import PathLike, staged_directory
from ..support.errors import log, require, warn_about
from ..support.textfile import read_record, write_lines, write_map, write_record
from ..warping.comparison import decode_config, encode_config
from ..warping.config import FeatureConfig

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
    out = Path(out_dir)
    foreign = [name for name in ("feats.scp", "wav.scp", "final.mdl", "final.alimdl") if (out / name).exists()]
    if foreign == ["final.mdl"] and (out / RECORD).exists() and "model" in StoredResults.read(out).record:
        foreign = []
        stale += ["final.mdl", *SYSTEM_FILES]
    require(not foreign, f"{out}: it holds {' and '.join(foreign)}. Write the warps to a directory of their own.")
    return staged_directory(out_dir, last=["trans.1", "num_jobs", RECORD], stale=stale)


class ResultWriter:
    """One job's share: its archives, and a row "key warp frames low high" for each estimate."""

    def __init__(self, directory: Path, warps: np.ndarray, stack: ExitStack) -> None:
        self._directory = directory
        self._warps = warps
        self._stack = stack
        self._archives: dict[str, ArchiveWriter] = {}
        self.rows: list[str] = []

    def add(self, key: str, estimate: Estimate) -> None:
        low, high = interval(self._warps, estimate.scores / estimate.sharpness, estimate.log_prior)
        self.rows.append(f"{key} {estimate.warp:g} {estimate.frames:.2f} {low:.3f} {high:.3f}")
        self.write("scores.ark", key, estimate.scores / max(estimate.frames, 1e-30))

    def write(self, archive: str, key: str, array: np.ndarray) -> None:
        """Add an entry to an archive, which is made when it is first needed."""
        if archive not in self._archives:
            self._archives[archive] = self._stack.enter_context(open_archive(self._directory / archive))
        self._archives[archive].write(key, array)


@contextmanager
def open_results(directory: Path, warps: np.ndarray) -> Iterator[ResultWriter]:
    with ExitStack() as stack:
        writer = ResultWriter(directory, warps, stack)
        yield writer
    write_lines(directory / "rows", writer.rows)


def best_of(warps: np.ndarray, scores: np.ndarray, count: float) -> Estimate:
    """Make the estimate that a finished curve gives, where no transform goes with it."""
    warp = float(warps[scores.argmax()]) if count > 0 else 1.0
    return Estimate(warp, transform=np.zeros((0, 0)), scores=scores, frames=count)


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
