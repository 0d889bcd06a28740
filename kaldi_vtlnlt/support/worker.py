"""One job: what it must offer, the files that record how it went, and running it, here or on a cluster's node.

What a job logs is kept in a file, and shown by the process that started it. On a cluster nobody would see it.
"""

from __future__ import annotations

import json
import logging
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from .atomic import naming, remove
from .errors import VtlnError, describe_os_error, log
from .processes import Switches, exit_when, keep_freed_memory, single_blas_thread
from .spool import SpooledList

Result = TypeVar("Result")

Tick = Callable[[], None]  # a job calls it after each speaker, for the progress bar
Message = tuple[int, str]  # a level of logging, and the text


class Job(Protocol):
    """A picklable piece of work, which holds all it needs except the content of its source files."""

    def __len__(self) -> int:
        """Say how many times `run` ticks."""

    def source_files(self) -> Iterable[str]:
        """List the files that it reads. If one changes, a re-run does not reuse the job's result."""

    def run(self, results: SpooledList[Any], tick: Tick) -> Any:
        """Do the work, append its results, and return a small summary of how it went."""


class JobOutput(NamedTuple):
    results: SpooledList[Any]
    summary: Any


@dataclass(frozen=True)
class JobFiles:
    """Where one job keeps its state. Files are all that a job on a cluster shares with the process that started it."""

    results: Path  # <scratch>/<name>.<number>, which exists only once the job has succeeded

    @property
    def summary(self) -> Path:
        return self._beside("summary")

    @property
    def signature(self) -> Path:
        """A hash of the work that the results came from."""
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
        """The results while they are written. A job of a killed run may still be writing, so the name has the pid."""
        return self._beside(f"{os.getpid()}.partial")

    @property
    def log(self) -> Path:
        """Where `--cmd` puts what the job prints."""
        return self.results.parent / "log" / f"{self.results.name}.log"

    def succeeded(self) -> bool:
        return self.results.is_file()

    def read_output(self) -> JobOutput:
        return JobOutput(SpooledList(self.results), pickle.loads(self.summary.read_bytes()))

    def read_messages(self) -> list[Message]:
        return json.loads(self.messages.read_text()) if self.messages.exists() else []

    def write_error(self, message: str) -> None:
        self.error.write_text(message, "utf-8", "surrogateescape")

    def read_error(self) -> str:
        return self.error.read_text("utf-8", "surrogateescape")

    def _beside(self, suffix: str) -> Path:
        return self.results.with_name(f"{self.results.name}.{suffix}")


@dataclass(frozen=True)
class NumberedJob:
    number: int  # from 1, as Kaldi's JOB
    job: Job
    files: JobFiles


def execute(job: Job, spool: Path, tick: Tick) -> JobOutput:
    """Run a job in this process. Its results stay in memory, or go to the file `spool` if they are many."""
    keep_freed_memory()
    remove(spool)
    results: SpooledList[Any] = SpooledList(spool)
    try:
        with single_blas_thread(), naming(spool):
            return JobOutput(results, job.run(results, tick))
    except OSError as error:
        raise VtlnError(describe_os_error(error)) from error


def execute_for_parent(job: Job, files: JobFiles, tick: Tick) -> bool:
    """Run a job in a worker, and return whether it succeeded. It leaves its results or, on bad input, its error."""
    messages: list[Message] = []
    try:
        with collecting(messages), naming(files.results):
            results, summary = execute(job, files.unfinished, tick)
            results.flush()
            files.summary.write_bytes(pickle.dumps(summary))
    except (VtlnError, OSError) as error:
        remove(files.unfinished)  # first, to make room for the message on a full disk
        files.write_error(describe_os_error(error) if isinstance(error, OSError) else str(error))
        return False
    finally:
        if messages:
            files.messages.write_text(json.dumps(messages))
    files.unfinished.rename(files.results)
    return True


@contextmanager
def collecting(messages: list[Message]) -> Iterator[None]:
    """Append what is logged in this block to `messages`, in place of showing it."""

    def keep(record: logging.LogRecord) -> bool:
        messages.append((record.levelno, record.getMessage()))
        return False

    log.addFilter(keep)
    try:
        yield
    finally:
        log.removeFilter(keep)


def show_messages(messages: Iterable[Message]) -> None:
    """Log the messages of jobs, each text once, so that they do not depend on the number of jobs."""
    for level, text in dict.fromkeys((level, text) for level, text in messages):
        log.log(level, "%s", text)


class StoredJob(NamedTuple):
    job: Job
    switches: Switches
    # The process that waits for it.
    parent_host: str
    parent_pid: int


def main() -> int:
    """Run the job whose file of results is the one argument."""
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
    succeeded = execute_for_parent(stored.job, files, tick=lambda: None)
    show_messages(files.read_messages())  # for the job's log
    if not succeeded:
        print("error:", files.read_error(), file=sys.stderr)
    return 0 if succeeded else 1


def call_in_new_interpreter(function: Callable[[], Result]) -> Result:
    """Call a picklable function in a Python that has imported none of this process's libraries.

    Its messages are logged here as they come, and its `VtlnError` or `OSError` is raised here. `multiprocessing` would
    import the caller's main module again, with the very libraries that are to be avoided.
    """
    import subprocess

    read_end, write_end = os.pipe()
    code = f"import sys; sys.path[:] = {sys.path!a}; from {__name__} import answer_call; answer_call({write_end})"
    with (
        subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, pass_fds=[write_end]) as child,
        open(read_end, "rb") as replies,
    ):
        os.close(write_end)
        try:
            assert child.stdin
            pickle.dump(function, child.stdin)
            child.stdin.close()
            while isinstance(reply := pickle.load(replies), logging.LogRecord):
                if log.isEnabledFor(reply.levelno):
                    log.handle(reply)
        except EOFError:
            raise VtlnError(f"a worker ended with status {child.wait()}, and without a result.") from None
        except BaseException:
            child.terminate()
            raise
    if isinstance(reply, Exception):
        raise reply
    return reply


def answer_call(descriptor: int) -> None:
    """The other side of `call_in_new_interpreter`."""
    from logging.handlers import QueueHandler
    from types import SimpleNamespace

    def send(reply: object) -> None:
        os.write(descriptor, pickle.dumps(reply))

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the caller gets it too, and then sends SIGTERM
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # an exception, so that unfinished outputs are removed
    parent_pid = os.getppid()
    exit_when(lambda: os.getppid() != parent_pid)
    log.addHandler(QueueHandler(SimpleNamespace(put_nowait=send)))
    log.setLevel(logging.INFO)
    try:
        send(pickle.load(sys.stdin.buffer)())
    except (VtlnError, OSError) as error:
        send(error)


def _log_python_warning(message: Warning | str, *where: object, **more: object) -> None:
    """Log a Python warning, so that those of numpy reach the user too."""
    log.warning("%s", message)
