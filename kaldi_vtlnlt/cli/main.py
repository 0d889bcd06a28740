"""Dispatch to a command, and turn whatever bad input causes into one message and an exit status."""

from __future__ import annotations

import gc
import logging
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from .._version import __version__
from ..support.errors import VtlnError, describe_os_error, log

COMMANDS = {
    "Adapt a Kaldi system": "estimate apply report fast-vtn adapt-means formant-warps",
    "Matrices": "matrix make-transforms transform-feats make-lvtln",
    "Front ends": "compute-feats make-feats search-warps list",
    "The embedded engine": "prepare-lang make-grammar train-mono make-graph align decode score",
    "For the recipes": "prepare-demo download-speechocean762 prepare-speechocean762 prepare-tidigits"
    " subset-data cut-words add-noise make-table",
}
NAMES = [name for names in COMMANDS.values() for name in names.split()]

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno == logging.WARNING else "") + record.getMessage()


def _command(name: str) -> ModuleType:
    return import_module(f"{__package__}.commands.{name.replace('-', '_')}")


def _overview() -> str:
    lines = ["Vocal tract length normalisation for Kaldi.", "", "usage: kaldi-vtlnlt <command> [options] <arguments>"]
    for group, names in COMMANDS.items():
        lines += ["", f"{group}:"]
        lines += [f"  {name:<24}{(_command(name).__doc__ or '').splitlines()[0]}" for name in names.split()]
    return "\n".join([*lines, "", "Each command has --help, for example: kaldi-vtlnlt estimate --help"])


def _run(arguments: Sequence[str]) -> int:
    if not arguments or arguments[0] in ("-h", "--help", "--version"):
        print(
            f"kaldi-vtlnlt {__version__}" if arguments and arguments[0] == "--version" else _overview(),
            file=sys.stdout if arguments else sys.stderr,
        )
        return 0 if arguments else 2
    if arguments[0] not in NAMES:
        from difflib import get_close_matches

        guess = "".join(f" Did you mean {name}?" for name in get_close_matches(arguments[0], NAMES, 1))
        raise VtlnError(f"unknown command '{arguments[0]}'.{guess} See kaldi-vtlnlt --help.")
    from .arguments import run_command

    command = _command(arguments[0])
    # What imports made lives until the end. Collecting it, in workers and at exit too, would only cost time.
    gc.freeze()
    gc.enable()
    run_command(arguments[0], command, arguments[1:])
    sys.stdout.flush()
    return 0


def main() -> int:
    # Before numpy loads: work is split by speaker, and a pool of BLAS threads only slows the start.
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))
    gc.disable()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that clean-up runs
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        return _run(sys.argv[1:])
    except KeyboardInterrupt:
        message, status = "interrupted.", 128 + signal.SIGINT
    except BrokenPipeError:
        message, status = "the reader of the output closed it early.", 128 + signal.SIGPIPE
    except OSError as error:
        message, status = describe_os_error(error), 1
    except MemoryError:
        message, status = "out of memory.", 1
    except VtlnError as error:
        message, status = str(error), 1
    print(f"error: {message}", file=sys.stderr)
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would complain again at exit
    return status
