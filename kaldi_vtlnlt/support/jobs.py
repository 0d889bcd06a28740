"""Running parallel jobs, so that a re-run after a failure repeats only the jobs that did not finish.

Locally, a single job runs in this process, and several jobs run in forked workers, at most one per core. With Kaldi's
`--cmd`, each job is pickled, and run.pl, queue.pl or slurm.pl runs `worker.main` on it.
"""

from __future__ import annotations

import hashlib
import mmap
import os
import pickle
import select
import shlex
import shutil
import signal
import struct
import sys
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from .._version import __version__
from .atomic import KEEP, SCRATCH, remove
from .errors import VtlnError
from .processes import BLAS_THREAD_VARIABLES, KILLED, Switches, Worker, count_cores, fork
from .progress import Progress
from .worker import (
    Job,
    JobFiles,
    JobOutput,
    Message,
    NumberedJob,
    StoredJob,
    collecting,
    execute,
    execute_for_parent,
    show_messages,
)

_REDRAW_SECONDS = 0.1
_SHELL_SAFE_SYMBOLS = "/._-+@:,="
# A Python from a cluster's `module load` does not start without these variables.
_INTERPRETER_VARIABLES = ("LD_LIBRARY_PATH", "PYTHONHOME")


@dataclass(frozen=True)
class Jobs:
    """Runs the parallel steps of one command, as set by Kaldi's `--nj` and `--cmd`.

    The jobs' files are kept in `staging`, the temporary directory in which the command builds its output. By default, a
    re-run after a failure reuses the results of finished jobs. If `resumable` is false it does not, and a step may be
    run many times under the same name.
    """

    staging: Path
    nj: int | None = None
    cmd: str | None = None
    resumable: bool = True

    def run(self, jobs: Sequence[Job], name: str) -> list[JobOutput]:
        """Run the jobs of the step `name`, and return their outputs in order. Raise a `VtlnError` if any job fails."""
        stem = self._directory() / name
        numbered = [NumberedJob(n, job, JobFiles(Path(f"{stem}.{n}"))) for n, job in enumerate(jobs, 1)]
        if len(jobs) == 1 and not self.cmd:
            return [_run_in_this_process(jobs[0], numbered[0].files.results)]

        keep = self.staging / SCRATCH / KEEP
        pending = _prepare_pending(numbered) if self.resumable else numbered
        try:
            if pending and self.cmd:
                keep.touch()  # the logs must outlive a failure
                _run_through_cmd(self.cmd, pending, stem.parent, name)
            elif pending:
                _run_in_workers(pending)
        finally:
            if self.resumable and any(each.files.succeeded() for each in numbered):
                keep.touch()  # if the run fails later, the next run can reuse the finished jobs

        show_messages(message for each in numbered for message in each.files.read_messages())
        if failed := [each for each in pending if not each.files.succeeded()]:
            cause, files = _cause_of_failure(failed, self.cmd)
            summary = self.describe_failure([each.number for each in failed], len(jobs), files.log)
            raise VtlnError(f"{cause}\n{summary}")
        if self.cmd and self.resumable and (stem.parent / "log").is_dir():
            shutil.copytree(stem.parent / "log", self.staging / "log", dirs_exist_ok=True)
        return [each.files.read_output() for each in numbered]

    def discard(self, name: str, number: int) -> None:
        """Delete the results of job `number` of the step `name`, so that a re-run repeats the job."""
        remove(self.staging / SCRATCH / f"{name}.{number}")

    def describe_failure(self, failed: Sequence[int], num_jobs: int, log_file: Path | None = None) -> str:
        log_hint = f" Log: {log_file}." if log_file and self.cmd else ""
        how_to_resume = " Run the same command again to repeat only what failed." if self.resumable else ""
        return f"Failed: job {', '.join(map(str, failed))} of {num_jobs}.{log_hint}{how_to_resume}"

    def _directory(self) -> Path:
        scratch = self.staging / SCRATCH
        return scratch if self.resumable else Path(tempfile.mkdtemp(prefix="step.", dir=scratch))


def _prepare_pending(all_jobs: Sequence[NumberedJob]) -> list[NumberedJob]:
    """Return the jobs that have no up-to-date result from an earlier run, after deleting their leftover files."""
    pending = []
    for numbered in all_jobs:
        files = numbered.files
        signature = _signature(numbered.job)
        if files.succeeded() and files.signature.exists() and files.signature.read_text() == signature:
            continue
        for leftover in (files.results, files.error, files.killed, files.messages, files.log):
            remove(leftover)
        files.signature.write_text(signature)
        pending.append(numbered)
    return pending


def _signature(job: Job) -> str:
    """Return a hash of everything that the job's result depends on.

    This includes the size and modification time of its source files, and the working directory, because paths may be
    relative.
    """
    digest = hashlib.sha1(usedforsecurity=False)
    state = (__version__, os.getcwd(), Switches.current(), job)
    # Arrays are hashed in place by the callback. Copying a model into the pickle would take longer than hashing it.
    digest.update(pickle.dumps(state, protocol=5, buffer_callback=lambda array: digest.update(array.raw())))
    for source in sorted(set(job.source_files())):
        if os.path.exists(source):
            status = os.stat(source)
            digest.update(f"{status.st_size} {status.st_mtime_ns};".encode())
    return digest.hexdigest()


def _cause_of_failure(failed: Sequence[NumberedJob], cmd: str | None) -> tuple[str, JobFiles]:
    """Return an error message that explains why jobs failed, and the `JobFiles` of the job that it describes.

    A job that recorded an error is preferred to one that was killed.
    """
    for numbered in failed:
        if numbered.files.error.exists():
            return numbered.files.read_error(), numbered.files
    for numbered in failed:
        if numbered.files.killed.exists():
            remedy = "Ask for more in --cmd (queue.pl and slurm.pl take --mem 8G)" if cmd else "Free some memory"
            cause = f"job {numbered.number} {KILLED}. {remedy}, or run fewer jobs at once with a lower --nj."
            return cause, numbered.files
    limits = " A cluster kills jobs that exceed their memory or time limit: raise the limits in --cmd." if cmd else ""
    return f"a job was killed or did not start.{limits}", failed[0].files


class _SharedCounters:
    """Counters in memory that forked workers share with their parent. Each has one writer, so no lock is needed."""

    def __init__(self, count: int) -> None:
        memory = mmap.mmap(-1, count * struct.calcsize("q"))  # -1: backed by no file, and filled with zeros
        self._values = memoryview(memory).cast("q")

    def increment(self, index: int) -> None:
        self._values[index] += 1

    def total(self) -> int:
        return sum(self._values)


def _run_in_this_process(job: Job, spool: Path) -> JobOutput:
    messages: list[Message] = []
    try:
        with Progress(len(job), "speakers") as progress, collecting(messages):
            return execute(job, spool, progress.advance)
    finally:
        show_messages(messages)


def _run_in_workers(pending: Sequence[NumberedJob]) -> None:
    progress = Progress(sum(len(numbered.job) for numbered in pending), "speakers")
    ticks = _SharedCounters(len(pending))
    waiting = list(enumerate(pending))
    running: dict[Worker, JobFiles] = {}
    try:
        while waiting or running:
            while waiting and len(running) < count_cores():
                index, next_job = waiting.pop(0)
                tick = partial(ticks.increment, index)
                worker = fork(partial(execute_for_parent, next_job.job, next_job.files, tick))
                running[worker] = next_job.files
            ended, _, _ = select.select(list(running), [], [], _REDRAW_SECONDS)
            for worker in ended:
                if worker.wait() == -signal.SIGKILL:
                    running[worker].killed.touch()
                del running[worker]
            progress.show(ticks.total())
    finally:
        progress.close()
        for worker in running:
            worker.kill()


def _run_through_cmd(cmd: str, pending: Sequence[NumberedJob], scratch: Path, name: str) -> None:
    import subprocess  # imported here, so that runs without --cmd start faster

    passable_scratch = _passable_path(scratch)
    for numbered in pending:
        with open(numbered.files.pickled, "wb") as stream:
            pickle.dump(StoredJob(numbered.job, Switches.current(), os.uname().nodename, os.getpid()), stream)
    script = passable_scratch / f"{name}.sh"
    script.write_bytes(os.fsencode(_worker_script()))

    # A --cmd script takes a single JOB=first:last range, but the jobs left for a re-run may not be consecutive.
    ranges = _consecutive_ranges(numbered.number for numbered in pending)
    # queue.pl and slurm.pl name their files after the log name without JOB, so each range needs a different log name.
    log_names = [name] if len(ranges) == 1 else [f"{name}_from_{first}" for first, _ in ranges]
    launchers = []
    try:
        for (first, last), log_name in zip(ranges, log_names, strict=True):
            # The launcher puts each job's number in place of JOB.
            log_file = JobFiles(passable_scratch / f"{log_name}.JOB").log
            worker = ["sh", str(script), str(passable_scratch / f"{name}.JOB")]
            try:
                command = [*shlex.split(cmd), f"JOB={first}:{last}", str(log_file), *worker]
                launchers.append(subprocess.Popen(command, stdout=2))  # our standard output is for data only
            except (OSError, ValueError) as error:
                raise VtlnError(f"--cmd={cmd}: cannot run it: {error}. Is Kaldi's utils/ on PATH?") from error
        for launcher in launchers:
            launcher.wait()
    finally:
        for launcher in launchers:
            launcher.terminate()

    for (first, last), log_name in zip(ranges, log_names, strict=True):
        for number in range(first, last + 1):
            written = JobFiles(scratch / f"{log_name}.{number}").log
            if written.exists():
                written.replace(JobFiles(scratch / f"{name}.{number}").log)


def _worker_script() -> str:
    """Return a shell script that starts a worker with this process's Python, module path and working directory.

    The script is needed because queue.pl and slurm.pl pass on only PATH. The rest of the environment is not copied: our
    TMPDIR may not exist on the node, and secrets must not be written to disk.
    """
    variables = dict.fromkeys(BLAS_THREAD_VARIABLES, "1")
    if sys.getfilesystemencoding() == "utf-8":
        variables["PYTHONUTF8"] = "1"  # file names then mean the same in the node's locale
    for variable in _INTERPRETER_VARIABLES:
        if variable in os.environ:
            variables[variable] = os.environ[variable]

    # Set sys.path directly. With PYTHONPATH, modules in the working directory would take precedence.
    package_parent = str(Path(__file__).parents[2])
    module_path = [os.path.abspath(entry) for entry in [*sys.path, package_parent]]
    code = f"import sys; sys.path[:] = {module_path!a}; from {__package__}.worker import main; sys.exit(main())"

    lines = [f"cd {shlex.quote(os.getcwd())} || exit 1", "unset PYTHONHOME PYTHONPATH"]
    lines += [f"export {variable}={shlex.quote(value)}" for variable, value in variables.items()]
    lines.append(f'{shlex.join([sys.executable, "-c", code])} "$1"')
    # If the worker is killed, the shell creates `JobFiles.killed` and exits with 1. Given the status of SIGKILL,
    # queue.pl would hold the job in the queue and wait for it silently.
    lines.append(f'case $? in 0) exit 0 ;; {128 + signal.SIGKILL}) : >"$1.killed" ;; esac; exit 1')
    return "\n".join(lines) + "\n"


def _passable_path(path: Path) -> Path:
    """Return `path` in a form, absolute or relative, that is safe to pass to run.pl, queue.pl and slurm.pl.

    These scripts paste their arguments into a shell command and replace every occurrence of JOB. A `VtlnError` is
    raised if neither form is safe.
    """
    for spelling in (os.path.abspath(path), os.path.relpath(path)):
        is_plain = all(character.isalnum() or character in _SHELL_SAFE_SYMBOLS for character in spelling)
        if is_plain and "JOB" not in spelling:
            return Path(spelling)
    raise VtlnError(f"{spelling}: Kaldi's --cmd scripts cannot pass this path. Use one without spaces, symbols or JOB.")


def _consecutive_ranges(numbers: Iterable[int]) -> list[tuple[int, int]]:
    """Return the first and last number of each run of consecutive numbers.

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
