"""`map_speakers`: running a step over speakers, in this process, in forked workers or through Kaldi's `--cmd`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from ...audio.faults import AudioFaults, noting_faults
from ...support.errors import VtlnError, require
from ...support.jobs import Jobs
from ...support.processes import count_cores
from ...support.spool import SpooledList
from ...support.worker import Tick
from .datadir import Speaker, archives_of

Result = TypeVar("Result")

# A step iterates once over some speakers and yields results. Both the step and its results must be picklable.
Step = Callable[[Iterable[Speaker]], Iterable[Result]]

_UTTERANCES_WORTH_A_PROCESS = 50


@dataclass(frozen=True)
class Results(Generic[Result]):
    """Everything that the jobs of `map_speakers` yielded, in speaker order.

    The results can be iterated repeatedly, until the command moves its finished output directory into place.
    """

    parts: Sequence[Iterable[Result]]

    def __iter__(self) -> Iterator[Result]:
        for part in self.parts:
            yield from part


def map_speakers(step: Step[Result], speakers: Sequence[Speaker], jobs: Jobs, name: str) -> Results[Result]:
    """Split the speakers into parallel jobs, call the function `step` on each job's speakers, and collect its results.

    The results do not depend on the number of jobs, and need not fit in memory. Utterances with bad audio are skipped
    with a warning. If the jobs together skip too many, a `VtlnError` is raised.
    """
    outputs = jobs.run([_SpeakerJob(step, run) for run in _split_speakers(speakers, jobs.nj)], name)
    faults = AudioFaults.total(output.summary for output in outputs)
    if faults.are_too_many():
        failed = [number for number, output in enumerate(outputs, 1) if output.summary.skipped]
        for number in failed:
            jobs.discard(name, number)
        which_jobs = f"\n{jobs.describe_failure(failed, len(outputs))}" if len(outputs) > 1 else ""
        raise VtlnError(faults.describe_failure() + which_jobs)
    faults.warn()
    return Results([output.results for output in outputs])


@dataclass(frozen=True)
class _SpeakerJob:
    step: Step[Any]
    speakers: Sequence[Speaker]

    def __len__(self) -> int:
        return len(self.speakers)

    def source_files(self) -> Iterable[str]:
        return archives_of(self.speakers)

    def run(self, results: SpooledList[Any], tick: Tick) -> AudioFaults:
        def counted() -> Iterator[Speaker]:
            for speaker in self.speakers:
                yield speaker
                tick()

        with noting_faults() as faults:
            for result in self.step(counted()):
                results.append(result)
        return faults


def _split_speakers(speakers: Sequence[Speaker], nj: int | None) -> list[Sequence[Speaker]]:
    """Split the speakers into `nj` consecutive groups of similar total size; by default up to one per core."""
    require(nj is None or nj >= 1, "--nj must be at least 1.")
    # Add one to each speaker's utterance count, so that a speaker with no utterances still counts as work.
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
