"""Jobs on this machine: a single one in this process, several in forked workers, one for each core."""

from __future__ import annotations

import mmap
import select
import struct
from collections.abc import Sequence
from functools import partial

from .job import NumberedJob, execute
from .processes import Worker, count_cores, fork
from .progress import Progress

_REDRAW_SECONDS = 0.1


class _SharedCounters:
    """Counters in memory that forked workers share with their parent. Each has one writer, so no lock is needed."""

    def __init__(self, count: int) -> None:
        memory = mmap.mmap(-1, count * struct.calcsize("q"))  # -1: backed by no file, and filled with zeros
        self._values = memoryview(memory).cast("q")

    def increment(self, index: int) -> None:
        self._values[index] += 1

    def total(self) -> int:
        return sum(self._values)


def run_locally(pending: Sequence[NumberedJob]) -> None:
    num_speakers = sum(len(numbered.job) for numbered in pending)
    with Progress(num_speakers, "speakers") as progress:
        if len(pending) == 1:
            execute(pending[0].job, pending[0].files, progress.advance)
        else:
            _run_in_workers(pending, progress)


def _run_in_workers(pending: Sequence[NumberedJob], progress: Progress) -> None:
    ticks = _SharedCounters(len(pending))
    waiting = list(enumerate(pending))
    running: list[Worker] = []
    try:
        while waiting or running:
            while waiting and len(running) < count_cores():
                index, next_job = waiting.pop(0)
                tick = partial(ticks.increment, index)
                running.append(fork(partial(execute, next_job.job, next_job.files, tick)))
            ended, _, _ = select.select(running, [], [], _REDRAW_SECONDS)
            for worker in ended:
                running.remove(worker)
                worker.reap()
            progress.show(ticks.total())
    finally:
        for worker in running:
            worker.kill()
