"""Running commands, and finding what the tests need."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
FIXTURES = ROOT / "tests/fixtures/kaldi"
VOSK_FIXTURES = ROOT / "tests/fixtures/vosk"
RELEASES = ROOT / "tests/fixtures/releases"
SHARED = Path(os.environ.get("VTLNLT_SHARED") or ROOT.parent / "shared").absolute()
KALDI_ROOT = Path(os.environ.get("KALDI_ROOT") or "/nonexistent").absolute()  # read now: importing kaldi_io sets it
COMMAND = [sys.executable, "-m", "kaldi_vtlnlt"]


def skip_unless(condition, reason, **options):
    """In CI a missing prerequisite is a failure, so that no test goes quiet."""
    if not condition:
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason, **options)


def need_program(program, package):
    """Skip without a program of conda-forge. Where .ci/run has installed them, fail."""
    if not shutil.which(program):
        assert not os.environ.get("VTLNLT_NEEDS_PROGRAMS"), f"{program} is not on PATH"
        pytest.skip(f"needs {package}: {program} is not on PATH")


def run(command, **options):
    options = {"capture_output": True, "text": True, "timeout": 600} | options
    return subprocess.run(command if isinstance(command, str) else list(map(str, command)), **options)


def succeed(command, **options):
    result = run(command, **options)
    assert result.returncode == 0, result.stderr
    return result


def bash(script, **options):
    return succeed(["bash", "-euo", "pipefail", "-c", script], **options)


def cli(*arguments, **options):
    return succeed([*COMMAND, *arguments], **options)


def cli_error(*arguments, **options):
    """The message of a command that must fail cleanly."""
    result = run([*COMMAND, *arguments], **options)
    assert result.returncode > 0
    assert "Traceback" not in result.stderr
    assert result.stderr.count("error: ") == 1, result.stderr
    return result.stderr[result.stderr.index("error: ") :]


def contents(directory):
    return {
        str(path.relative_to(directory)): path.read_bytes() for path in Path(directory).rglob("*") if path.is_file()
    }
