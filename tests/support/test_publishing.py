"""Whatever stops a run as it replaces a directory, the old or the new output is there whole."""

import os
import signal
import sys
import threading
from pathlib import Path

import pytest
from running import contents, succeed

from kaldi_vtlnlt import VtlnError
from kaldi_vtlnlt.support import publishing
from kaldi_vtlnlt.support.atomic import atomic_file, existing_output, staged_directory

OLD = {"record": b"old", "model": b"old", "data/a": b"old", "data/b": b"old", "only_old": b"old"}
NEW = {"record": b"new", "model": b"new", "data/a": b"new", "only_new": b"new"}
FOREIGN = {"notes": b"mine"}


def fill(directory, files):
    for name, content in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_bytes(content)


def publish(target, files=NEW):
    with staged_directory(target, last=["record"], stale=["data", "only_*"]) as staging:
        fill(staging, files)


def visible(target):
    return {name: content for name, content in contents(target).items() if not name.startswith(".")}


def publish_with_fault(target, step, fault):
    """Publish in a forked process, which meets a fault at its rename number `step`. Tell whether it got that far."""
    pid = os.fork()
    if pid:
        return os.waitpid(pid, 0)[1] != 0
    steps = iter(range(1000))

    def faulty(function):
        def call(*arguments):
            if next(steps) == step:
                fault()
            return function(*arguments)

        return call

    try:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # as the command line does
        os.rename, Path.rename = faulty(os.rename), faulty(lambda path, to, rename=os.rename: rename(path, to))
        publishing._exchange = faulty(publishing._exchange)
        publish(target)
        os._exit(0)
    finally:
        os._exit(1)


def full_disk():
    raise OSError(28, "No space left on device")


FAULTS = {
    "SIGTERM": lambda: os.kill(os.getpid(), signal.SIGTERM),
    "SIGKILL": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "full disk": full_disk,
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("foreign", [{}, FOREIGN], ids=["alone", "beside a user's file"])
def test_a_fault_at_any_step_leaves_one_whole_output(tmp_path, fault, foreign):
    for step in range(100):
        target = tmp_path / f"out{step}"
        fill(target, OLD | foreign)
        was_stopped = publish_with_fault(target, step, FAULTS[fault])
        if fault == "SIGKILL" and (target / publishing.JOURNAL).exists():
            assert "record" not in visible(target) or visible(target) == OLD | foreign
            existing_output(target)
        assert visible(target) in (OLD | foreign, NEW | foreign)
        publish(target)
        assert contents(target) == NEW | foreign
        if not was_stopped and step > 0:
            break
    assert step < 20


@pytest.mark.parametrize("old", [{}, OLD, OLD | FOREIGN])
def test_a_second_run_is_refused_until_the_first_has_published(tmp_path, monkeypatch, old):
    target = tmp_path / "out"
    fill(target, old)
    second_run = f"""
from kaldi_vtlnlt import VtlnError
from kaldi_vtlnlt.support.atomic import staged_directory
try:
    with staged_directory({str(target)!r}, last=[]): pass
except VtlnError as error:
    print(error)"""
    answers = []
    rename = Path.rename

    def rename_after_a_second_run(path, destination):
        answers.append(succeed([sys.executable, "-c", second_run]).stdout)
        return rename(path, destination)

    monkeypatch.setattr(Path, "rename", rename_after_a_second_run)
    publish(target)
    assert answers and all("another run" in answer for answer in answers)
    assert contents(target) == NEW | (FOREIGN if "notes" in old else {})
    assert os.listdir(tmp_path) == ["out"]


@pytest.mark.parametrize("open_output", [atomic_file, lambda path: staged_directory(path, last=[])])
def test_a_second_thread_is_refused(tmp_path, open_output):
    errors = []

    def second():
        try:
            with open_output(tmp_path / "out"):
                pass
        except VtlnError as error:
            errors.append(str(error))

    with open_output(tmp_path / "out"):
        thread = threading.Thread(target=second)
        thread.start()
        thread.join()
    assert len(errors) == 1 and "another run" in errors[0]


def test_the_working_directory_stays_the_output(tmp_path, monkeypatch):
    fill(tmp_path, OLD)
    monkeypatch.chdir(tmp_path)
    publish(".")
    assert contents(".") == NEW
