"""Jobs through Kaldi's `--cmd`: run.pl, queue.pl or slurm.pl starts `worker.py` on each pickled job."""

from __future__ import annotations

import os
import pickle
import shlex
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from .errors import VtlnError
from .job import JobFiles, NumberedJob
from .processes import BLAS_THREAD_VARIABLES
from .switches import Switches
from .worker import StoredJob

_SHELL_SAFE_SYMBOLS = "/._-+@:,="

# A Python that comes from a cluster's `module load` does not start without these.
_INTERPRETER_VARIABLES = ("LD_LIBRARY_PATH", "PYTHONHOME")


def run_through_cmd(cmd: str, pending: Sequence[NumberedJob], scratch: Path, name: str) -> None:
    import subprocess  # here, to spare the start-up of runs without --cmd

    passable_scratch = _passable_path(scratch)
    for numbered in pending:
        with open(numbered.files.pickled, "wb") as stream:
            pickle.dump(StoredJob(numbered.job, Switches.current(), os.uname().nodename, os.getpid()), stream)
    script = passable_scratch / f"{name}.sh"
    script.write_bytes(os.fsencode(_worker_script()))

    # A launcher takes one range of numbers, and a re-run may have gaps between the jobs that are left.
    ranges = _consecutive_ranges(numbered.number for numbered in pending)
    # queue.pl and slurm.pl name their own files after the log, less its JOB. So each launcher needs its own log name.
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
    """A shell script that starts a worker as this process was started: queue.pl and slurm.pl pass on only PATH.

    The rest of the environment stays the node's own. Our TMPDIR may not exist there, and secrets do not belong on disk.
    """
    variables = dict.fromkeys(BLAS_THREAD_VARIABLES, "1")
    if sys.getfilesystemencoding() == "utf-8":
        variables["PYTHONUTF8"] = "1"  # file names then mean the same in the node's locale
    for variable in _INTERPRETER_VARIABLES:
        if variable in os.environ:
            variables[variable] = os.environ[variable]

    # Not PYTHONPATH, which would yield to modules in the working directory.
    package_parent = str(Path(__file__).parents[2])
    module_path = [os.path.abspath(entry) for entry in [*sys.path, package_parent]]
    code = f"import sys; sys.path[:] = {module_path!a}; from {__package__}.worker import main; sys.exit(main())"

    lines = [f"cd {shlex.quote(os.getcwd())} || exit 1", "unset PYTHONHOME PYTHONPATH"]
    lines += [f"export {variable}={shlex.quote(value)}" for variable, value in variables.items()]
    lines.append(f'exec {shlex.join([sys.executable, "-c", code])} "$1"')
    return "\n".join(lines) + "\n"


def _passable_path(path: Path) -> Path:
    """run.pl and its kin paste their arguments into a shell line, and replace JOB wherever it stands."""
    for spelling in (os.path.abspath(path), os.path.relpath(path)):
        is_plain = all(character.isalnum() or character in _SHELL_SAFE_SYMBOLS for character in spelling)
        if is_plain and "JOB" not in spelling:
            return Path(spelling)
    raise VtlnError(f"{spelling}: Kaldi's --cmd scripts cannot pass this path. Use one without spaces, symbols or JOB.")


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
