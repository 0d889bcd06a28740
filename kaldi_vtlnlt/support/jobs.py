"""Run jobs here or through Kaldi's `--cmd`, and on a re-run repeat only those that did not finish."""

from __future__ import annotations

import hashlib
import os
import pickle
import shutil
from collections.abc import Sequence
from pathlib import Path

from .._version import __version__
from .atomic import KEEP, SCRATCH, remove
from .cluster_jobs import run_through_cmd
from .errors import VtlnError
from .job import Job, JobFiles, NumberedJob
from .job_messages import show_messages
from .local_jobs import run_locally
from .switches import Switches


def run_jobs(jobs: Sequence[Job], staging: Path, name: str, cmd: str | None = None) -> list[Path]:
    """Run the jobs of a staged output, and return the directory that each filled."""
    scratch = staging / SCRATCH
    all_jobs = []
    for number, job in enumerate(jobs, 1):
        all_jobs.append(NumberedJob(number, job, JobFiles(scratch / f"{name}.{number}")))
    pending = _prepare_pending(all_jobs)

    try:
        if pending and cmd:
            (scratch / KEEP).touch()  # the logs must outlive a failure
            run_through_cmd(cmd, pending, scratch, name)
        elif pending:
            run_locally(pending)
    finally:
        if len(all_jobs) > 1 and any(numbered.files.succeeded() for numbered in all_jobs):
            (scratch / KEEP).touch()  # should the run fail from here on, the next one need not repeat these

    show_messages(numbered.files.messages for numbered in all_jobs)
    failed = [numbered for numbered in pending if not numbered.files.succeeded()]
    if failed:
        raise VtlnError(_describe_failure(failed, len(all_jobs), cmd))
    if cmd and (scratch / "log").is_dir():
        shutil.copytree(scratch / "log", staging / "log", dirs_exist_ok=True)
    return [numbered.files.directory for numbered in all_jobs]


def _prepare_pending(all_jobs: Sequence[NumberedJob]) -> list[NumberedJob]:
    """The jobs that no earlier run has finished, with whatever such a run left of them cleared away."""
    pending = []
    for numbered in all_jobs:
        files = numbered.files
        signature = _signature(numbered.job)
        if files.succeeded() and files.signature.exists() and files.signature.read_text() == signature:
            continue
        for leftover in (files.directory, files.error, files.messages, files.log):
            remove(leftover)
        files.signature.write_text(signature)
        pending.append(numbered)
    return pending


def _signature(job: Job) -> str:
    """A hash of all that the job's result depends on. The working directory counts, as paths may be relative."""
    digest = hashlib.sha1(pickle.dumps((__version__, os.getcwd(), Switches.current(), job)), usedforsecurity=False)
    for source in sorted(set(job.source_files())):
        if os.path.exists(source):
            status = os.stat(source)
            digest.update(f"{status.st_size} {status.st_mtime_ns};".encode())
    return digest.hexdigest()


def _describe_failure(failed: Sequence[NumberedJob], num_jobs: int, cmd: str | None) -> str:
    """One cause, from the first job that left a message, and the numbers of all that failed."""
    explained = [numbered for numbered in failed if numbered.files.error.exists()]
    if explained:
        files = explained[0].files
        cause = files.read_error()
    else:
        files = failed[0].files
        cause = ""
    if cause and num_jobs == 1 and not cmd:
        return cause  # to the user there were no jobs

    resumption = describe_resumption([numbered.number for numbered in failed], num_jobs, files.log if cmd else None)
    return f"{cause or 'a job was killed or did not start.'}\n{resumption}"


def describe_resumption(failed: Sequence[int], num_jobs: int, log_file: Path | None = None) -> str:
    numbers = ", ".join(map(str, failed))
    log_hint = f" Log: {log_file}." if log_file else ""
    return f"Failed: job {numbers} of {num_jobs}.{log_hint} Run the same command again to repeat only what failed."
