"""One job: what it must offer, the files that record how it went, and running it in this process."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from .atomic import remove
from .errors import VtlnError, describe_os_error
from .job_messages import messages_kept_in
from .processes import keep_freed_memory, single_blas_thread

Tick = Callable[[], None]  # a job calls it after each speaker, for the progress bar


class Job(Protocol):
    """A picklable piece of work, which holds all it needs except the content of its source files."""

    def __len__(self) -> int:
        """How many times `run` ticks."""

    def source_files(self) -> Iterable[str]:
        """The files that it reads. If one changes, a re-run does not reuse the job's result."""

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
        with single_blas_thread(), messages_kept_in(files.messages):
            job.run(files.unfinished, tick)
        files.unfinished.rename(files.directory)
    except (VtlnError, OSError) as error:
        remove(files.unfinished)  # first, to make room for the message on a full disk
        message = describe_os_error(error) if isinstance(error, OSError) else str(error)
        files.write_error(message)
        return False
    return True
