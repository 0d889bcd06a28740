"""The entry point: run a command, and report bad input as one error message and an exit status.

Modules that load numpy are imported inside the functions, because `main` must set the number of BLAS threads first.
"""

from __future__ import annotations

import gc
import logging
import os
import signal
import sys
from collections.abc import Sequence
from types import FrameType

from .._version import __version__
from ..support.errors import VtlnError, describe_os_error, log, shorten_lines
from ..support.processes import BLAS_THREAD_VARIABLES, Switches, keep_freed_memory, require_posix
from .table import COMMANDS, Command

# Exit statuses, as in the shell.
_FAILURE = 1
_NO_COMMAND = 2
_SIGNAL_BASE = 128  # plus the signal's number


def main() -> int:
    _set_up_process()
    try:
        return _dispatch(sys.argv[1:])
    except KeyboardInterrupt:
        return _fail("interrupted.", _SIGNAL_BASE + signal.SIGINT)
    except BrokenPipeError:
        return _fail("the reader of the output closed it early.", _SIGNAL_BASE + signal.SIGPIPE)
    except OSError as error:
        return _fail(describe_os_error(error))
    except MemoryError:
        return _fail("out of memory.")
    except VtlnError as error:
        return _fail(str(error))


class _LogFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "warning: " if record.levelno == logging.WARNING else ""
        return prefix + shorten_lines(record.getMessage())


def _exit_on_signal(number: int, frame: FrameType | None) -> None:
    """Handle a signal by raising `SystemExit`, so that workers are stopped and unfinished outputs removed."""
    sys.exit(_SIGNAL_BASE + number)


def _set_up_process() -> None:
    # Work is split by speaker, and a pool of BLAS threads only slows start-up.
    for variable in BLAS_THREAD_VARIABLES:
        os.environ[variable] = "1"
    keep_freed_memory()
    gc.disable()  # until the imports are done: see `_end_of_imports`
    signal.signal(signal.SIGTERM, _exit_on_signal)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # nohup ignores it
        signal.signal(signal.SIGHUP, _exit_on_signal)
    handler = logging.StreamHandler()
    handler.setFormatter(_LogFormatter())
    log.addHandler(handler)
    log.setLevel(logging.INFO)


def _end_of_imports() -> None:
    """Turn garbage collection back on after the imports, and exempt the objects that the imports created.

    Those objects live until the process exits, so scanning them would only cost time.
    """
    gc.freeze()
    gc.enable()


def _dispatch(words: Sequence[str]) -> int:
    if not words:
        print(_help_page(None), file=sys.stderr)
        return _NO_COMMAND
    first, *rest = words
    if first == "--version":
        print(f"kaldi-vtlnlt {__version__}")
    elif first in ("-h", "--help"):
        print(_help_page(None))
    elif "-h" in rest or "--help" in rest:
        print(_help_page(_find_command(first)))
    else:
        _run_command(_find_command(first), rest)
    sys.stdout.flush()  # flush now, so that `main` can still report a closed pipe or a full disk
    return 0


def _find_command(name: str) -> Command:
    if name in COMMANDS:
        return COMMANDS[name]
    from difflib import get_close_matches

    similar = get_close_matches(name, COMMANDS, n=1)
    guess = f" Did you mean {similar[0]}?" if similar else ""
    raise VtlnError(f"unknown command '{name}'.{guess} See kaldi-vtlnlt --help.")


def _help_page(command: Command | None) -> str:
    from .help_pages import command_page, overview

    page = overview() if command is None else command_page(command)
    _end_of_imports()
    return page


def _run_command(command: Command, words: Sequence[str]) -> None:
    from .arguments import parse_command_line, read_signature

    require_posix()
    function = command.load_function()
    _end_of_imports()
    call = parse_command_line(read_signature(command.name, function), words)
    Switches.current()._replace(**call.switches).make_current()
    if call.verbose < 0:
        log.setLevel(logging.WARNING)
    result = function(*call.arguments, **call.options)
    if command.prints_result:
        print(result)


def _fail(message: str, status: int = _FAILURE) -> int:
    print(f"error: {message}", file=sys.stderr)
    try:
        sys.stdout.flush()
    except OSError:
        # What is left in the buffer goes to /dev/null, or Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return status
