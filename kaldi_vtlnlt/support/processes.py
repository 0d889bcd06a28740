"""Forked worker processes, and process-wide settings: BLAS threads, memory allocation and global options.

Workers are plain forks, because `ProcessPoolExecutor` handles termination badly for our purpose. When the kernel kills
one worker, the executor fails all unfinished jobs and does not report which was killed. On Ctrl-C or SIGTERM it waits
for the running jobs. It also takes 25 ms to start, a tenth of the run time on a small data directory, and importing
joblib takes 80 ms. `multiprocessing.Process` cannot start in a daemonic process, such as a worker of the calling
program's pool.
"""

from __future__ import annotations

import os
import pickle
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from .errors import VtlnError, require

Result = TypeVar("Result")

# These variables take effect only if they are set before numpy is imported.
BLAS_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


KILLED = "was killed, most likely for lack of memory"  # the kernel's OOM killer sends SIGKILL

ALLOW_COMMANDS = "VTLNLT_ALLOW_COMMANDS"
STRICT = "VTLNLT_STRICT"


def require_posix() -> None:
    """Raise a `VtlnError` on a platform without fork, file locks or POSIX signals, such as Windows."""
    require(
        hasattr(os, "fork") and hasattr(signal, "SIGHUP") and sys.modules.get("fcntl", True) is not None,
        "this needs Linux or macOS. On Windows, run it in WSL, which `wsl --install` sets up.",
    )


def count_cores() -> int:
    """Count the cores that this process may use, which a cluster's scheduler or `taskset` can limit."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def single_blas_thread() -> AbstractContextManager[Any]:
    """Return a context manager that limits BLAS to one thread.

    Our matrices are too small to gain from more threads, and one thread keeps the order of summation reproducible.
    """
    if os.environ.get("OPENBLAS_NUM_THREADS") == "1":
        return nullcontext()  # as on the command line, which sets this before numpy loads
    from threadpoolctl import threadpool_limits

    limit: AbstractContextManager[Any] = threadpool_limits(1, user_api="blas")
    return limit


def keep_freed_memory() -> None:
    """Make glibc keep freed memory for reuse, since memory returned to the kernel costs a page fault per 4 kB later.

    This allocates and frees one large block, which raises glibc's mmap and trim thresholds according to the block's
    size. The block is never written to, so allocating it costs nothing.
    """
    bytes(30 * 2**20)  # glibc ignores blocks above 32 MB for this


def exit_when(orphaned: Callable[[], bool]) -> None:
    """Start a thread that exits this process as soon as `orphaned()` returns True.

    Workers need this because a parent that is killed by SIGKILL cannot stop them.
    """

    def watch() -> None:
        while not orphaned():
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@dataclass(eq=False)
class Worker:
    """A forked process. It can be passed to `select.select`, which reports it as readable once it has exited."""

    pid: int
    pipe: int  # the read end of a pipe that the worker holds open and never writes to
    exit_code: int | None = None

    def fileno(self) -> int:
        return self.pipe

    def wait(self) -> int:
        """Wait for the worker to exit, and return its exit code, or minus the signal number if it was killed."""
        if self.exit_code is None:
            _, status = os.waitpid(self.pid, 0)
            self.exit_code = os.waitstatus_to_exitcode(status)
            os.close(self.pipe)
        return self.exit_code

    def kill(self) -> None:
        """Kill the worker and wait for it, unless it has already been waited for."""
        if self.exit_code is None:
            os.kill(self.pid, signal.SIGKILL)
            self.wait()


def fork(work: Callable[[], object]) -> Worker:
    """Start a worker that does `work` and exits."""
    parent_pid = os.getpid()
    read_end, write_end = os.pipe()
    worker_pid = os.fork()
    if worker_pid != 0:
        os.close(write_end)
        return Worker(worker_pid, read_end)

    # Only the worker gets here.
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent reports Ctrl-C, once
        exit_when(lambda: os.getppid() != parent_pid)
        work()
    except Exception:
        sys.excepthook(*sys.exc_info())
    finally:
        os._exit(0)  # never return into the parent's code; the worker reports its outcome through files


@contextmanager
def run_in_background(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Run `work` in a forked worker. Yield a function that waits and returns its result, or raises its error."""
    with tempfile.TemporaryFile() as outcome_file:

        def work_and_store_outcome() -> None:
            try:
                pickle.dump(work(), outcome_file)
            except (VtlnError, OSError) as error:
                pickle.dump(error, outcome_file)
            outcome_file.flush()

        def wait_for_result() -> Result:
            if worker.wait() == -signal.SIGKILL:
                raise VtlnError(f"a worker {KILLED}. Free some memory, and run the command again.")
            outcome_file.seek(0)
            if not outcome_file.peek(1):
                raise VtlnError("a worker ended without a result.")
            outcome = pickle.load(outcome_file)
            if isinstance(outcome, Exception):
                raise outcome
            return outcome

        worker = fork(work_and_store_outcome)
        try:
            yield wait_for_result
        finally:
            worker.kill()


class Switches(NamedTuple):
    """The global options `--allow-commands` and `--strict`, stored in environment variables so workers inherit them."""

    allow_commands: bool  # an entry of an scp file may be a shell command
    strict: bool  # what Kaldi would skip or warn about is an error

    @classmethod
    def current(cls) -> Switches:
        """Read both options from the environment. An unrecognised value forbids commands, or turns `strict` on."""
        return cls(
            allow_commands=os.environ.get(ALLOW_COMMANDS, "true").lower() in ("true", "t", "1"),
            strict=os.environ.get(STRICT, "false").lower() not in ("false", "f", "0", ""),
        )

    def make_current(self) -> None:
        os.environ[ALLOW_COMMANDS] = str(self.allow_commands)
        os.environ[STRICT] = str(self.strict)
