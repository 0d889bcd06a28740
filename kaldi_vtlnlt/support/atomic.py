"""Outputs that appear whole or not at all, and never replace an input."""

from __future__ import annotations

import fcntl
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .errors import VtlnError

PathLike = str | os.PathLike[str]

SCRATCH = ".scratch"  # inside a staging directory: never published
KEEP = "keep"  # inside the scratch directory: a re-run can use what is here


def is_special(path: PathLike) -> bool:
    """A device or a named pipe, which cannot be replaced by renaming."""
    is_descriptor = os.path.abspath(path).startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/"))
    return is_descriptor or (os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path))


def refuse_overwrite(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    sources = [source for source in inputs if source and os.path.exists(source)]
    for output in outputs:
        if output and os.path.exists(output) and not is_special(output):
            for source in sources:
                if os.path.samefile(output, source):
                    raise VtlnError(f"{output}: this output is also the input {source}. Choose another output path.")


def _lock(descriptor: int, output: PathLike) -> None:
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError) as error:
        raise VtlnError(f"{output}: another run is writing it. Wait for that run, or stop it.") from error
    except OSError:
        pass  # some cluster file systems have no locks


@contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """Write under a hidden name, and rename on success. A re-run reuses the name, so a kill leaves no litter."""
    if is_special(path):
        with open(path, "ab") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise VtlnError(f"{path}: expected a file to write, found a directory.")
    partial = target.with_name(f".{target.name}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    except OSError as error:
        raise VtlnError(f"{path}: cannot write it: {error.strerror}.") from error
    _lock(descriptor, path)
    try:
        with open(descriptor, "wb", buffering=1 << 18) as stream:
            stream.truncate()
            yield stream
        os.replace(partial, target)
    except OSError as error:
        if error.filename is None and not isinstance(error, BrokenPipeError):
            error.filename = os.fspath(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def discard_old(path: PathLike) -> None:
    """Remove the file that `atomic_file` is about to replace."""
    if not is_special(path):
        Path(os.path.realpath(path)).unlink(missing_ok=True)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def staged_directory(path: PathLike, last: Sequence[str], stale: Iterable[str] = ()) -> Iterator[Path]:
    """A hidden directory to fill, whose content becomes `path` on success.

    A new directory appears in one rename. In an existing one, the files named in `last`, which make it look
    complete, go first and come last; files that match the `stale` patterns go; all others are left alone.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_dir():
        raise VtlnError(f"{path}: expected a directory to write, found a file.")
    staging = target / ".partial" if target.exists() else target.with_name(f".{target.name}.partial")
    scratch = staging / SCRATCH
    try:
        scratch.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise VtlnError(f"{path}: cannot write it: {error.strerror}.") from error
    with open(scratch / "lock", "wb") as lock:
        _lock(lock.fileno(), path)
        for leftover in staging.iterdir():
            if leftover != scratch:
                remove(leftover)
        try:
            yield staging
        except BaseException:
            if not (scratch / KEEP).exists():
                shutil.rmtree(staging, ignore_errors=True)
            raise
    shutil.rmtree(scratch)
    if target.exists():
        _move_into(staging, target, last, stale)
    else:
        staging.rename(target)


def _move_into(staging: Path, target: Path, last: Sequence[str], stale: Iterable[str]) -> None:
    for pattern in [*reversed(last), *stale]:
        for old in target.glob(pattern):
            remove(old)
    names = sorted(os.listdir(staging), key=lambda name: last.index(name) if name in last else -1)
    for name in names:
        if (staging / name).is_dir():
            shutil.copytree(staging / name, target / name, dirs_exist_ok=True, copy_function=os.replace)
        else:
            os.replace(staging / name, target / name)
    with suppress(OSError):
        shutil.rmtree(staging)
