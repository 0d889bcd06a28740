"""Jobs through Kaldi's `--cmd`: run.pl, queue.pl or slurm.pl starts `worker.py` on each pickled job."""

from __future__ import annotations

import os
import pickle
import shlex
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from .errors import VtlnError
from .job import Job, JobFiles, NumberedJob, execute
from .processes import exit_when

_SHELL_SAFE_SYMBOLS = "/._-+@:,="


class _StoredJob(NamedTuple):
    job: Job
    # The process that waits for it.
    parent_host: str
    parent_pid: int


def run_through_cmd(cmd: str, pending: Sequence[NumberedJob], scratch: Path, name: str) -> None:
    import subprocess  # here, to spare the start-up of runs without --cmd

    relative_scratch = os.path.relpath(scratch)
    _check_passable(relative_scratch)
    _check_passable(sys.executable)
    for each in pending:
        with open(each.files.pickled, "wb") as stream:
            pickle.dump(_StoredJob(each.job, os.uname().nodename, os.getpid()), stream)

    # The script puts each job's number in place of JOB.
    files = JobFiles(Path(relative_scratch) / f"{name}.JOB")
    worker = [sys.executable, "-m", "kaldi_vtlnlt.support.worker", str(files.directory)]
    launchers = []
    try:
        # It takes one range of numbers, and a re-run may have gaps between the jobs that are left.
        for first, last in _consecutive_ranges(each.number for each in pending):
            try:
                command = [*shlex.split(cmd), f"JOB={first}:{last}", str(files.log), *worker]
                launchers.append(subprocess.Popen(command, stdout=2))  # our standard output is for data only
            except (OSError, ValueError) as error:
                raise VtlnError(f"--cmd={cmd}: cannot run it: {error}. Is Kaldi's utils/ on PATH?") from error
        for launcher in launchers:
            launcher.wait()
    finally:
        for launcher in launchers:
            launcher.terminate()


def _check_passable(path: str) -> None:
    """run.pl and its kin paste their arguments into a shell line, and replace JOB wherever it stands."""
    is_plain = all(character.isalnum() or character in _SHELL_SAFE_SYMBOLS for character in path)
    if "JOB" in path or not is_plain:
        raise VtlnError(f"{path}: Kaldi's --cmd scripts cannot pass this path. Use one without spaces or symbols.")


def _consecutive_ranges(numbers: Iterable[int]) -> list[tuple[int, int]]:
    """The first and last number of each unbroken run.

    >>> _consecutive_ranges([1, 2, 3, 5, 7, 8])
    [(1, 3), (5, 5), (7, 8)]
    """
    runs: list[list[int]] = []
    for number in numbers:
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return [(run[0], run[-1]) for run in runs]


def run_stored_job(directory: Path) -> bool:
    """The far side of `--cmd`. Says whether the job succeeded."""
    files = JobFiles(directory)
    with open(files.pickled, "rb") as stream:
        stored: _StoredJob = pickle.load(stream)

    # On the parent's own machine, as with run.pl, do not outlive it. A dead process has no cwd, even as a zombie.
    parent_entry = Path(f"/proc/{stored.parent_pid}/cwd")
    if stored.parent_host == os.uname().nodename and parent_entry.exists():
        exit_when(lambda: not parent_entry.exists())

    succeeded = execute(stored.job, files, tick=lambda: None)
    if not succeeded:
        print("error:", files.error.read_text(errors="replace"), file=sys.stderr)
    return succeeded
