"""Work split by speaker into jobs, and merged so that the result does not depend on their number."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...support.errors import require
from ...support.jobs import Tick, run_jobs
from ...support.processes import count_cores
from ...support.textfile import read_lines
from .datadir import Speaker, archives_of

# Goes through the speakers once, and writes what it finds into the directory.
Task = Callable[[Iterable[Speaker], Path], None]

_UTTERANCES_WORTH_A_PROCESS = 50


@dataclass(frozen=True)
class SpeakerJob:
    task: Task
    speakers: Sequence[Speaker]

    def __len__(self) -> int:
        return len(self.speakers)

    def source_files(self) -> Iterable[str]:
        return archives_of(self.speakers)

    def run(self, directory: Path, tick: Tick) -> None:
        def counted() -> Iterator[Speaker]:
            for speaker in self.speakers:
                yield speaker
                tick()

        self.task(counted(), directory)


def split_speakers(speakers: Sequence[Speaker], nj: int | None) -> list[Sequence[Speaker]]:
    """Consecutive runs of speakers with about equally many utterances. By default, one run for each core."""
    require(nj is None or nj >= 1, "--nj must be at least 1.")
    ends = np.cumsum([len(speaker.utterances) + 1 for speaker in speakers])
    jobs = min(nj or min(count_cores(), 1 + int(ends[-1]) // _UTTERANCES_WORTH_A_PROCESS), len(speakers))
    bounds = [0]
    for job in range(1, jobs):
        even = int(np.abs(ends - ends[-1] * job / jobs).argmin()) + 1
        bounds.append(min(max(even, bounds[-1] + 1), len(speakers) - jobs + job))
    return [speakers[start:end] for start, end in zip(bounds, [*bounds[1:], len(speakers)], strict=True)]


def run_by_speaker(
    task: Task, speakers: Sequence[Speaker], staging: Path, name: str, nj: int | None, cmd: str | None
) -> list[Path]:
    return run_jobs([SpeakerJob(task, part) for part in split_speakers(speakers, nj)], staging, name, cmd)


def concatenate(directories: Sequence[Path], name: str, target: Path) -> None:
    """Join the jobs' files of one name, which works for archives and text tables alike."""
    with open(target, "wb") as joined:
        for directory in directories:
            with open(directory / name, "rb") as part:
                shutil.copyfileobj(part, joined, 1 << 20)


def gather_lines(directories: Sequence[Path], name: str) -> list[str]:
    return [line for directory in directories for line in read_lines(directory / name)]
