"""Run jobs here or through Kaldi's `--cmd`, and on a re-run repeat only those that did not finish."""

from __future__ import annotations

import hashlib
import mmap
import os
import pickle
import select
import shlex
import shutil
import signal
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, Protocol

from .._version import __version__
from .atomic import KEEP, SCRATCH, remove
from .errors import VtlnError, describe_os_error
from .processes import count_cores, exit_when, fork, keep_freed_memory, single_blas_thread
from .progress import Progress

Tick = Callable[[], None]


class Job(Protocol):
    """A picklable piece of work, which holds all it needs except the content of its source files."""

    def __len__(self) -> int:
        """How many times `run` ticks."""

    def source_files(self) -> Iterable[str]: ...

    def run(self, directory: Path, tick: Tick) -> None: ...


def run_jobs(jobs: Sequence[Job], staging: Path, name: str, cmd: str | None = None) -> list[Path]:
    """Run the jobs of a staged output, and return the directory that each filled."""
    scratch = staging / SCRATCH
    directories = [scratch / f"{name}.{number}" for number in range(1, len(jobs) + 1)]
    pending = {}
    for number, (job, directory) in enumerate(zip(jobs, directories, strict=True), 1):
        signature, stored = _signature(job), _beside(directory, "signature")
        if not (directory.is_dir() and stored.exists() and stored.read_text() == signature):
            remove(directory)
            remove(_beside(directory, "error"))
            stored.write_text(signature)
            pending[number] = job
    try:
        if cmd and pending:
            (scratch / KEEP).touch()
            _run_through(cmd, pending, scratch, name)
        elif pending:
            _run_here(pending, scratch, name)
    finally:
        if len(jobs) > 1 and any(directory.is_dir() for directory in directories):
            (scratch / KEEP).touch()
    failed = [number for number in pending if not directories[number - 1].is_dir()]
    if failed:
        raise VtlnError(_describe_failure(failed, directories, cmd))
    if cmd and (scratch / "log").is_dir():
        shutil.copytree(scratch / "log", staging / "log", dirs_exist_ok=True)
    return directories


def _beside(directory: Path, suffix: str) -> Path:
    return directory.with_name(f"{directory.name}.{suffix}")


def _signature(job: Job) -> str:
    digest = hashlib.sha1(pickle.dumps((__version__, os.getcwd(), job)), usedforsecurity=False)
    for source in sorted(set(job.source_files())):
        if os.path.exists(source):
            status = os.stat(source)
            digest.update(f"{status.st_size} {status.st_mtime_ns};".encode())
    return digest.hexdigest()


def _describe_failure(failed: list[int], directories: list[Path], cmd: str | None) -> str:
    explained = [number for number in failed if _beside(directories[number - 1], "error").exists()]
    directory = directories[(explained or failed)[0] - 1]
    cause = _beside(directory, "error").read_text(errors="surrogateescape") if explained else ""
    if len(directories) == 1 and cause and not cmd:
        return cause
    logged = f" Log: {directory.parent / 'log' / directory.name}.log." if cmd else ""
    return (
        f"{cause or 'a job was killed or did not start.'}\n"
        f"Failed: job {', '.join(map(str, failed))} of {len(directories)}.{logged}"
        " Run the same command again to repeat only what failed."
    )


def _execute(job: Job, directory: Path, tick: Tick) -> bool:
    keep_freed_memory()
    unfinished = _beside(directory, f"{os.getpid()}.partial")
    remove(unfinished)
    unfinished.mkdir()
    try:
        with single_blas_thread():
            job.run(unfinished, tick)
        unfinished.rename(directory)
        return True
    except (VtlnError, OSError) as error:
        remove(unfinished)  # first, to make room for the message on a full disk
        message = describe_os_error(error) if isinstance(error, OSError) else str(error)
        _beside(directory, "error").write_text(message, errors="surrogateescape")
        return False


def _ticker(counts: Any, slot: int, then: Tick = lambda: None) -> Tick:
    def tick() -> None:
        counts[slot] += 1
        then()

    return tick


def _run_here(pending: dict[int, Job], scratch: Path, name: str) -> None:
    progress = Progress(sum(map(len, pending.values())), "speakers")
    try:
        if len(pending) > 1:
            _run_in_workers(pending, scratch, name, progress)
        else:
            [(number, job)], counts = pending.items(), [0]
            _execute(job, scratch / f"{name}.{number}", _ticker(counts, 0, lambda: progress.show(counts[0])))
    finally:
        progress.close()


def _run_in_workers(pending: dict[int, Job], scratch: Path, name: str, progress: Progress) -> None:
    counts = memoryview(mmap.mmap(-1, 8 * len(pending))).cast("q")
    waiting, running = list(enumerate(pending.items())), dict[int, int]()
    try:
        while waiting or running:
            while waiting and len(running) < count_cores():
                slot, (number, job) = waiting.pop(0)
                running.update([fork(partial(_execute, job, scratch / f"{name}.{number}", _ticker(counts, slot)))])
            for ended in select.select(list(running), [], [], 0.1)[0]:
                os.waitpid(running.pop(ended), 0)
                os.close(ended)
            progress.show(sum(counts))
    finally:
        for ended, worker in running.items():
            os.kill(worker, signal.SIGKILL)
            os.waitpid(worker, 0)
            os.close(ended)


def _ranges(numbers: Iterable[int]) -> Iterator[tuple[int, int]]:
    for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        members = [number for _, number in run]
        yield members[0], members[-1]


def _run_through(cmd: str, pending: dict[int, Job], scratch: Path, name: str) -> None:
    import subprocess

    # run.pl and its kin paste their arguments into a shell line, and replace JOB wherever it stands.
    relative = os.path.relpath(scratch)
    for path in (relative, sys.executable):
        if "JOB" in path or not all(character.isalnum() or character in "/._-+@:,=" for character in path):
            raise VtlnError(f"{path}: Kaldi's --cmd scripts cannot pass this path. Use one without spaces or symbols.")
    for number, job in pending.items():
        with open(scratch / f"{name}.{number}.job", "wb") as stream:
            pickle.dump((os.uname().nodename, os.getpid(), job), stream)
    worker = [sys.executable, "-m", "kaldi_vtlnlt.support.worker", f"{relative}/{name}.JOB"]
    try:
        launchers = [
            subprocess.Popen(
                [*shlex.split(cmd), f"JOB={first}:{last}", f"{relative}/log/{name}.JOB.log", *worker], stdout=2
            )
            for first, last in _ranges(pending)
        ]
    except (OSError, ValueError) as error:
        raise VtlnError(f"--cmd={cmd}: cannot run it: {error}. Is Kaldi's utils/ on PATH?") from error
    try:
        for launcher in launchers:
            launcher.wait()
    finally:
        for launcher in launchers:
            launcher.terminate()


def run_stored_job(directory: Path) -> bool:
    """The far side of `--cmd`."""
    with open(_beside(directory, "job"), "rb") as stream:
        host, parent, job = pickle.load(stream)
    parent_entry = Path(f"/proc/{parent}/cwd")
    if host == os.uname().nodename and parent_entry.exists():
        exit_when(lambda: not parent_entry.exists())
    succeeded = _execute(job, directory, lambda: None)
    if not succeeded:
        print("error:", _beside(directory, "error").read_text(errors="replace"), file=sys.stderr)
    return succeeded
