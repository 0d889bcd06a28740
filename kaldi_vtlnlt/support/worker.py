"""A single job: its interface, the files that record its outcome, and running it locally or on a cluster node.

A job's log messages are saved to a file and shown by the parent process, because nobody would see them on a node.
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
Message = tuple[int, str]  # the logging level and the text


class Job(Protocol):
    """A picklable unit of work, which contains everything it needs except the contents of its source files."""

    def __len__(self) -> int:
        """Return the job's number of progress-bar steps: how often `run` calls its progress callback, `tick`."""

    def source_files(self) -> Iterable[str]:
        """Return the files that the job reads. If any of them changes, a re-run does not reuse the job's result."""

    def run(self, results: SpooledList[Any], tick: Tick) -> Any:
        """Do the work, appending to `results` and calling `tick` to report progress. Return a small summary."""


class JobOutput(NamedTuple):
    results: SpooledList[Any]
    summary: Any


@dataclass(frozen=True)
class JobFiles:
    """The paths of one job's state files. A job on a cluster communicates with its parent only through files."""

    results: Path  # <scratch>/<name>.<number>, which exists only once the job has succeeded

    @property
    def summary(self) -> Path:
        return self._beside("summary")

    @property
    def signature(self) -> Path:
        """The file with a hash of the job and its inputs, which shows whether its results can be reused."""
        return self._beside("signature")

    @property
    def error(self) -> Path:
        """The file with the error message of a failed job. A killed job does not write it."""
        return self._beside("error")

    @property
    def killed(self) -> Path:
        """An empty marker file, created by the parent process or shell if the job was killed by SIGKILL."""
        return self._beside("killed")

    @property
    def messages(self) -> Path:
        """The JSON file with the job's log messages, which exists only if there are any."""
        return self._beside("messages")

    @property
    def pickled(self) -> Path:
        """The file with the pickled job, which a worker started through `--cmd` loads."""
        return self._beside("job")

    @property
    def unfinished(self) -> Path:
        """The temporary results file. Its name includes the PID, as a job of a killed run may still be writing."""
        return self._beside(f"{os.getpid()}.partial")

    @property
    def log(self) -> Path:
        """The log file to which the `--cmd` script redirects the job's output."""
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
    """Run a job in this process. Its results stay in memory, or spill to the file `spool` if they are large."""
    keep_freed_memory()
    remove(spool)
    results: SpooledList[Any] = SpooledList(spool)
    try:
        with single_blas_thread(), naming(spool):
            return JobOutput(results, job.run(results, tick))
    except OSError as error:
        raise VtlnError(describe_os_error(error)) from error


def execute_for_parent(job: Job, files: JobFiles, tick: Tick) -> bool:
    """Run a job in a worker process, write its results or error message to `files`, and return True on success."""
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
    """Append the messages logged within the block to `messages`, instead of showing them."""

    def keep(record: logging.LogRecord) -> bool:
        messages.append((record.levelno, record.getMessage()))
        return False

    log.addFilter(keep)
    try:
        yield
    finally:
        log.removeFilter(keep)


def show_messages(messages: Iterable[Message]) -> None:
    """Log the messages collected from jobs, without duplicates, so the log does not depend on the number of jobs."""
    for level, text in dict.fromkeys((level, text) for level, text in messages):
        log.log(level, "%s", text)


class StoredJob(NamedTuple):
    job: Job
    switches: Switches
    # The process that waits for the job.
    parent_host: str
    parent_pid: int


def main() -> int:
    """Run one pickled job in a process that run.pl, queue.pl or slurm.pl started, and return the exit status.

    The only command-line argument is the path of the job's results file, from which its other paths are derived.
    """
    files = JobFiles(Path(sys.argv[1]))
    with open(files.pickled, "rb") as stream:
        stored: StoredJob = pickle.load(stream)
    stored.switches.make_current()

    # If the parent is on the same machine, as with run.pl, exit when it dies. A dead process has no cwd entry in /proc,
    # even as a zombie.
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
    """Call a picklable function in a fresh Python process, free of this process's imports, and return its result.

    The function's log messages are forwarded as they occur, and its `VtlnError` or `OSError` is re-raised here.
    `multiprocessing` is unsuitable: it would re-import the caller's main module, and with it the libraries to avoid.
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
    """Call the function pickled on stdin, and reply on `descriptor`: the child side of `call_in_new_interpreter`."""
    from logging.handlers import QueueHandler
    from types import SimpleNamespace

    def send(reply: object) -> None:
        os.write(descriptor, pickle.dumps(reply))

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent also gets Ctrl-C, and then sends SIGTERM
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
    """Send a Python warning to the package's logger, so that numpy's warnings in a job reach the user too."""
    log.warning("%s", message)
