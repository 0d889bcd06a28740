"""One job: what it must offer, the files that record how it went, and running it, here or on a cluster's node.

What a job logs is kept in a file, and shown by the process that started it. On a cluster nobody would see it.
"""

from __future__ import annotations

import json
import logging
import os
import pickle
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

from .atomic import naming, remove
from .errors import VtlnError, describe_os_error, log
from .processes import Switches, exit_when, keep_freed_memory, single_blas_thread

Tick = Callable[[], None]  # a job calls it after each speaker, for the progress bar


class Job(Protocol):
    """A picklable piece of work, which holds all it needs except the content of its source files."""

    def __len__(self) -> int:
        """Say how many times `run` ticks."""

    def source_files(self) -> Iterable[str]:
        """List the files that it reads. If one changes, a re-run does not reuse the job's result."""

    def run(self, directory: Path, tick: Tick) -> None:
        """Do the work, and write its results into `directory`."""


@dataclass(frozen=True)
class JobFiles:
    """Where one job keeps its state. Files are all that a job on a cluster shares with the process that started it."""

    directory: Path  # <scratch>/<name>.<number>: it holds the results, and exists only once the job has succeeded

    @property
    def signature(self) -> Path:
        """Says which work the directory holds."""
        return self._beside("signature")

    @property
    def error(self) -> Path:
        """The message of a failure. A job that was killed leaves none."""
        return self._beside("error")

    @property
    def killed(self) -> Path:
        """An empty file, left by whoever saw the job end by SIGKILL."""
        return self._beside("killed")

    @property
    def messages(self) -> Path:
        """What the job logged, if anything."""
        return self._beside("messages")

    @property
    def pickled(self) -> Path:
        """The job itself, for `--cmd`."""
        return self._beside("job")

    @property
    def unfinished(self) -> Path:
        """The directory while it is filled. It is this process's own, as a job of a killed run may still be writing."""
        return self._beside(f"{os.getpid()}.partial")

    @property
    def log(self) -> Path:
        """Where `--cmd` puts what the job prints."""
        return self.directory.parent / "log" / f"{self.directory.name}.log"

    def succeeded(self) -> bool:
        return self.directory.is_dir()

    def write_error(self, message: str) -> None:
        self.error.write_text(message, "utf-8", "surrogateescape")

    def read_error(self) -> str:
        return self.error.read_text("utf-8", "surrogateescape")

    def _beside(self, suffix: str) -> Path:
        return self.directory.with_name(f"{self.directory.name}.{suffix}")


@dataclass(frozen=True)
class NumberedJob:
    number: int  # from 1, as Kaldi's JOB
    job: Job
    files: JobFiles


def execute(job: Job, files: JobFiles, tick: Tick) -> bool:
    """Run a job, and say whether it succeeded. It leaves its directory or, on bad input, its error file."""
    keep_freed_memory()
    remove(files.unfinished)
    files.unfinished.mkdir()
    try:
        with single_blas_thread(), naming(files.unfinished), messages_kept_in(files.messages):
            job.run(files.unfinished, tick)
        files.unfinished.rename(files.directory)
    except (VtlnError, OSError) as error:
        remove(files.unfinished)  # first, to make room for the message on a full disk
        message = describe_os_error(error) if isinstance(error, OSError) else str(error)
        files.write_error(message)
        return False
    return True


@contextmanager
def messages_kept_in(path: Path) -> Iterator[None]:
    """Write what is logged in this block to a file, in place of showing it."""
    messages = []

    def keep(record: logging.LogRecord) -> bool:
        messages.append((record.levelno, record.getMessage()))
        return False

    log.addFilter(keep)
    try:
        yield
    finally:
        log.removeFilter(keep)
        if messages:
            path.write_text(json.dumps(messages))


def show_messages(paths: Iterable[Path]) -> None:
    """Log what these files hold. What several jobs said alike is said once."""
    shown = set()
    for path in paths:
        if not path.exists():
            continue
        for level, message in json.loads(path.read_text()):
            if message not in shown:
                shown.add(message)
                log.log(level, "%s", message)


class StoredJob(NamedTuple):
    job: Job
    switches: Switches
    # The process that waits for it.
    parent_host: str
    parent_pid: int


def main() -> int:
    """Run the job whose directory is the one argument."""
    files = JobFiles(Path(sys.argv[1]))
    with open(files.pickled, "rb") as stream:
        stored: StoredJob = pickle.load(stream)
    stored.switches.make_current()

    # On the parent's own machine, as with run.pl, do not outlive it. A dead process has no cwd, even as a zombie.
    parent_entry = Path(f"/proc/{stored.parent_pid}/cwd")
    if stored.parent_host == os.uname().nodename and parent_entry.exists():
        exit_when(lambda: not parent_entry.exists())

    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)  # the parent chooses what to show
    warnings.showwarning = _log_python_warning
    succeeded = execute(stored.job, files, tick=lambda: None)
    show_messages([files.messages])  # for the job's log
    if not succeeded:
        print("error:", files.read_error(), file=sys.stderr)
    return 0 if succeeded else 1


def _log_python_warning(message: Warning | str, *where: object, **more: object) -> None:
    """Log a Python warning, so that those of numpy reach the user too."""
    log.warning("%s", message)
