"""Work split by speaker into jobs, and merged so that the result does not depend on their number."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...audio.faults import AudioFaults, noting_faults
from ...support.atomic import naming, remove
from ...support.errors import VtlnError, require
from ...support.jobs import describe_resumption, run_jobs
from ...support.processes import count_cores
from ...support.textfile import read_lines
from ...support.worker import Tick
from .datadir import Speaker, archives_of

# Goes through the speakers once, and writes what it finds into the directory.
Task = Callable[[Iterable[Speaker], Path], None]

_UTTERANCES_WORTH_A_PROCESS = 50
_FAULTS = "audio_faults.json"  # in the directory of a job that read audio


@dataclass(frozen=True)
class SpeakerJob:
    """A task on some of the speakers, in the form that `run_jobs` takes. Progress is counted in speakers."""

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

        with noting_faults() as faults:
            self.task(counted(), directory)
        if faults.tried or faults.doubts:
            faults.save(directory / _FAULTS)


def split_speakers(speakers: Sequence[Speaker], nj: int | None) -> list[Sequence[Speaker]]:
    """Consecutive runs of speakers with about equally many utterances. By default, one run for each core."""
    require(nj is None or nj >= 1, "--nj must be at least 1.")
    # A speaker counts as one utterance more, so that even one without any is some work.
    work_so_far = np.cumsum([len(speaker.utterances) + 1 for speaker in speakers])
    total_work = int(work_so_far[-1])
    if nj is None:
        nj = min(count_cores(), 1 + total_work // _UTTERANCES_WORTH_A_PROCESS)
    jobs = min(nj, len(speakers))

    runs = []
    start = 0
    for job in range(1, jobs):
        fairest_end = int(np.abs(work_so_far - total_work * job / jobs).argmin()) + 1
        # This job and each later one get at least one speaker.
        later_jobs = jobs - job
        end = min(max(fairest_end, start + 1), len(speakers) - later_jobs)
        runs.append(speakers[start:end])
        start = end
    runs.append(speakers[start:])
    return runs


def run_by_speaker(
    task: Task, speakers: Sequence[Speaker], staging: Path, name: str, nj: int | None, cmd: str | None
) -> list[Path]:
    """Run the task in jobs, and return the directory that each wrote, in the speakers' order."""
    jobs = [SpeakerJob(task, run) for run in split_speakers(speakers, nj)]
    directories = run_jobs(jobs, staging, name, cmd)
    _judge_audio(directories)
    return directories


def _judge_audio(directories: Sequence[Path]) -> None:
    """Decide over all jobs whether too much audio was bad, so that their number does not matter."""
    files = {number: job / _FAULTS for number, job in enumerate(directories, 1) if (job / _FAULTS).exists()}
    faults = AudioFaults.load(files.values())
    if not faults.are_too_many():
        faults.warn()
        return
    # These jobs count as failed, so that a re-run repeats them.
    failed = [number for number, file in files.items() if AudioFaults.load([file]).skipped]
    for number in failed:
        remove(files[number].parent)
    message = faults.describe_failure()
    if len(directories) > 1:
        message += "\n" + describe_resumption(failed, len(directories))
    raise VtlnError(message)


def concatenate(directories: Sequence[Path], name: str, target: Path) -> None:
    """Join the jobs' files of one name, which works for archives and text tables alike."""
    with naming(target), open(target, "wb") as joined:
        for directory in directories:
            with open(directory / name, "rb") as part:
                shutil.copyfileobj(part, joined, 1 << 20)


def gather_lines(directories: Sequence[Path], name: str) -> list[str]:
    """Read the lines of the jobs' files of one name."""
    lines = []
    for directory in directories:
        lines += read_lines(directory / name)
    return lines
