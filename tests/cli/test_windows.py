"""A Python without fork, fcntl and POSIX signals, as on Windows. It is a mock: we have not run Windows itself."""

import subprocess
import sys

AS_ON_WINDOWS = """
import os, signal, sys
sys.modules["fcntl"] = None
del os.fork, signal.SIGHUP, signal.SIGPIPE, signal.SIGKILL, signal.pthread_sigmask
"""
COMMAND_LINE = "from kaldi_vtlnlt.cli.main import main; sys.exit(main())"


def run(code, *arguments):
    return subprocess.run([sys.executable, "-c", AS_ON_WINDOWS + code, *arguments], capture_output=True, text=True)


def test_help_works():
    result = run(COMMAND_LINE, "adapt", "--help")
    assert result.returncode == 0 and "--dictionary" in result.stdout


def test_a_command_points_to_wsl(toy):
    result = run(COMMAND_LINE, "estimate", *toy.inputs, "out")
    assert result.returncode == 1 and "WSL" in result.stderr and "Traceback" not in result.stderr


def test_a_function_that_writes_raises_our_error(toy):
    result = run("import kaldi_vtlnlt; kaldi_vtlnlt.estimate(*sys.argv[1:])", *toy.inputs, "out")
    assert "VtlnError" in result.stderr.splitlines()[-1] and "WSL" in result.stderr
