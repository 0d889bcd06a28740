"""Worker processes, and the settings that make one fast.

Workers are plain forks: multiprocessing would add a tenth to the run time of a small directory.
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
from typing import Any, TypeVar

from .errors import VtlnError

Result = TypeVar("Result")


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def single_blas_thread() -> AbstractContextManager[Any]:
    """Our matrices are too small for threads to pay, and one thread keeps sums in one order."""
    if os.environ.get("OPENBLAS_NUM_THREADS") == "1":
        return nullcontext()
    from threadpoolctl import threadpool_limits

    limit: AbstractContextManager[Any] = threadpool_limits(1, user_api="blas")
    return limit


def keep_freed_memory() -> None:
    """Stop glibc from handing each large temporary back to the kernel, which costs a page fault for every 4 kB.

    Freeing one large block raises its thresholds to that size. The block is never touched, so it is free.
    """
    bytes(30 << 20)


def exit_when(orphaned: Callable[[], bool]) -> None:
    """A parent that gets SIGKILL cannot stop its workers, so they watch it."""

    def watch() -> None:
        while not orphaned():
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def fork(work: Callable[[], object]) -> tuple[int, int]:
    """Start a worker. Returns a descriptor that becomes readable when it ends, and its process id."""
    parent, (ended, alive) = os.getpid(), os.pipe()
    if worker := os.fork():
        os.close(alive)
        return ended, worker
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent reports Ctrl-C, once
        exit_when(lambda: os.getppid() != parent)
        work()
    except Exception:
        sys.excepthook(*sys.exc_info())
    finally:
        os._exit(0)  # never return into the parent's code; what the work left behind says how it went


@contextmanager
def meanwhile(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Do `work` in a worker. Gives a function that waits for its result, or raises its error."""
    with tempfile.TemporaryFile() as outcome:

        def report() -> None:
            try:
                pickle.dump(work(), outcome)
            except (VtlnError, OSError) as error:
                pickle.dump(error, outcome)
            outcome.flush()

        def result() -> Result:
            os.read(ended, 1)
            outcome.seek(0)
            value = pickle.load(outcome) if outcome.peek(1) else VtlnError("a worker was killed.")
            if isinstance(value, Exception):
                raise value
            return value

        ended, worker = fork(report)
        try:
            yield result
        finally:
            os.kill(worker, signal.SIGKILL)
            os.waitpid(worker, 0)
            os.close(ended)
