"""What `--cmd` starts on a cluster node: one stored job."""

from __future__ import annotations

import logging
import os
import pickle
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

from .errors import log
from .job import Job, JobFiles, execute
from .job_messages import show_messages
from .processes import exit_when
from .switches import Switches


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
    """So that those of numpy, too, reach the user."""
    log.warning("%s", message)
