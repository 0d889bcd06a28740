"""The directory that `estimate`, `search-warps` and `fast-vtn` write. Its files are listed in docs/files.md."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..estimation.posterior import interval
from ..estimation.search import Estimate
from ..kaldi.data.speaker_jobs import concatenate, gather_lines
from ..kaldi.tables.writing import ArchiveWriter, open_archive
from ..support.atomic import PathLike, staged_directory
from ..support.errors import VtlnError, log, require, warn_about
from ..support.textfile import read_record, write_lines, write_map, write_record
from ..warping.config import FbankConfig, FeatureConfig, MfccConfig

RECORD, VERSION = "estimate.json", 1
LITTLE_SPEECH = 100  # frames

_ARCHIVES = ("trans.1", "raw_trans.1", "scores.ark", "means.ark")
_TABLES = ("warp", "frames", "interval")


@dataclass(frozen=True)
class Warps:
    """What an estimation found, keyed by speaker, or by utterance if that was asked for."""

    warps: dict[str, float]
    frames: dict[str, float]
    intervals: dict[str, tuple[float, float]]


def staged_results(out_dir: PathLike) -> AbstractContextManager[Path]:
    stale = [*_ARCHIVES, "final.dubm", *(f"{unit}2{table}" for unit in ("spk", "utt") for table in _TABLES)]
    out = Path(out_dir)
    foreign = [name for name in ("feats.scp", "wav.scp", "final.mdl") if (out / name).exists()]
    require(not foreign, f"{out}: it holds {' and '.join(foreign)}. Write the warps to a directory of their own.")
    return staged_directory(out_dir, last=["trans.1", "num_jobs", RECORD], stale=stale)


class ResultWriter:
    """One job's share."""

    def __init__(self, directory: Path, warps: np.ndarray, stack: ExitStack) -> None:
        self._directory, self._warps, self._stack = directory, warps, stack
        self._archives: dict[str, ArchiveWriter] = {}
        self.rows: list[str] = []

    def add(self, key: str, estimate: Estimate) -> None:
        low, high = interval(self._warps, estimate.scores / estimate.sharpness, estimate.log_prior)
        self.rows.append(f"{key} {estimate.warp:g} {estimate.frames:.2f} {low:.3f} {high:.3f}")
        self.write("scores.ark", key, estimate.scores / max(estimate.frames, 1e-30))

    def write(self, archive: str, key: str, array: np.ndarray) -> None:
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
    """The estimate that a finished curve gives, where no transform goes with it."""
    return Estimate(float(warps[scores.argmax()]) if count > 0 else 1.0, np.zeros((0, 0)), scores, count)


def compact(transform: np.ndarray) -> np.ndarray:
    """Square unless there is an offset; Kaldi takes both."""
    return transform if transform[:, -1].any() else transform[:, :-1]


def merge_results(
    jobs: Sequence[Path], out: Path, warps: np.ndarray, config: FeatureConfig, per_utterance: bool, **settings: Any
) -> Warps:
    """Join the jobs' files, record how they were made, and warn about what deserves a look."""
    for name in _ARCHIVES:
        if having := [job for job in jobs if (job / name).exists()]:
            concatenate(having, name, out / name)
    rows = {key: values for key, *values in (line.split(" ") for line in gather_lines(jobs, "rows"))}
    found = Warps(
        {key: float(row[0]) for key, row in rows.items()},
        {key: float(row[1]) for key, row in rows.items()},
        {key: (float(row[2]), float(row[3])) for key, row in rows.items()},
    )
    unit, noun = ("utt", "utterances") if per_utterance else ("spk", "speakers")
    write_map(out / f"{unit}2warp", {key: row[0] for key, row in rows.items()})
    write_map(out / f"{unit}2frames", {key: f"{frames:.10g}" for key, frames in found.frames.items()})
    write_map(out / f"{unit}2interval", {key: " ".join(row[2:]) for key, row in rows.items()})
    if (out / "trans.1").exists():
        write_lines(out / "num_jobs", [1])
    features = {"type": "fbank" if isinstance(config, FbankConfig) else "mfcc", "options": asdict(config)}
    content = {"per_utterance": per_utterance, "warps": warps.tolist(), "features": features, **settings}
    write_record(out / RECORD, "estimate", VERSION, content)
    _summarise(found, warps, noun)
    return found


def is_on_edge(warp: float, grid: np.ndarray) -> bool:
    return len(grid) > 1 and bool(warp < grid[:2].mean() or warp > grid[-2:].mean())


def _summarise(found: Warps, grid: np.ndarray, noun: str) -> None:
    spoken = {key: warp for key, warp in found.warps.items() if found.frames[key] > 0}
    warn_about([key for key in found.warps if key not in spoken], f"{noun} have no speech, and get the identity")
    warn_about(
        [key for key in spoken if found.frames[key] < LITTLE_SPEECH],
        f"{noun} have under {LITTLE_SPEECH} frames of speech, so their warps are uncertain",
    )
    warn_about(
        [key for key, warp in spoken.items() if is_on_edge(warp, grid)],
        f"warps lie on the edge of the grid, {grid[0]:g} to {grid[-1]:g}; see --min-warp and --max-warp",
    )
    if values := list(spoken.values()):
        log.info(
            "Warps for %d %s from %.0f frames: mean %.2f, from %.2f to %.2f.",
            *(len(values), noun, sum(found.frames.values()), np.mean(values), min(values), max(values)),
        )


@dataclass(frozen=True)
class StoredResults:
    path: Path
    record: dict[str, Any]
    config: FeatureConfig

    @classmethod
    def read(cls, directory: PathLike) -> StoredResults:
        path = Path(directory)
        require((path / RECORD).exists(), f"{path}: there is no {RECORD}. Pass the output directory of estimate.")
        record = read_record(path / RECORD, "estimate", VERSION, ("per_utterance", "warps", "features"))
        try:
            kind = FbankConfig if record["features"]["type"] == "fbank" else MfccConfig
            return cls(path, record, kind(**record["features"]["options"]))
        except (KeyError, TypeError, VtlnError) as error:
            raise VtlnError(f"{path / RECORD}: the entry 'features' is damaged: {error}") from error

    def table(self, name: str) -> Path:
        return self.path / f"{'utt' if self.record['per_utterance'] else 'spk'}2{name}"
