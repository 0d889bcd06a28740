"""Outputs that appear whole or not at all, and never replace an input."""

from __future__ import annotations

import errno
import fcntl
import glob
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .errors import RefusedError, VtlnError, require

PathLike = str | os.PathLike[str]

SCRATCH = ".scratch"  # inside a staging directory: never published
KEEP = "keep"  # a file in the scratch directory: if it exists, a failed run leaves its work for the next one

_DESCRIPTOR_PATHS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")
_FAILED_WRITES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
_WRITE_BUFFER_BYTES = 256 * 1024


def is_special(path: PathLike) -> bool:
    """Tell a device or a named pipe, which cannot be replaced by renaming."""
    if os.path.abspath(path).startswith(_DESCRIPTOR_PATHS):
        return True  # even if the shell has redirected it to a regular file
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def refuse_overwrite(
    outputs: Iterable[PathLike | None],
    inputs: Iterable[PathLike | None],
    *,
    may_hold: bool = True,
    may_lie_inside: bool = True,
) -> None:
    """Raise if an output is one of the inputs, under any name.

    Args:
        outputs: Files or directories. Here and in `inputs`, None stands for an option that was not given.
        inputs: Likewise.
        may_hold: Whether an output may hold an input. One that is replaced whole may not.
        may_lie_inside: Whether an output may lie inside an input. It may not where that is copied whole.
    """
    sources = [source for source in inputs if source and os.path.exists(source)]
    for output in outputs:
        if not output or is_special(output):
            continue
        exists = os.path.exists(output)
        for source in sources:
            if not may_lie_inside and _lies_in(output, source):
                problem = f"is the input {source}, or lies inside it. Choose another directory."
            elif not may_hold and _lies_in(source, output):
                problem = f"is the input {source}, or holds it. Choose another directory."
            elif exists and os.path.samefile(output, source):
                problem = f"is also the input {source}. Choose another output path."
            else:
                continue
            raise RefusedError(f"{output}: this output {problem}")


def _lies_in(path: PathLike, directory: PathLike) -> bool:
    return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(directory))


def _lock(descriptor: int, output: PathLike) -> None:
    """Keep a second run from writing the same output. The lock ends with the descriptor, or with the process."""
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError) as error:
        raise VtlnError(f"{output}: another run is writing it. Wait for that run, or stop it.") from error
    except OSError:
        pass  # some cluster file systems have no locks


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Give this name to a failed write. On a full disk, the system's error has none."""
    try:
        yield
    except OSError as error:
        if error.filename is None and error.errno in _FAILED_WRITES:
            error.filename = os.fspath(path)
        raise


@contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """Write under a hidden name, and rename on success. A re-run reuses the name, so a kill leaves no litter."""
    if is_special(path):
        with naming(path), open(path, "ab") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))  # replace what a link points to, and not the link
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
        with naming(path), open(descriptor, "wb", buffering=_WRITE_BUFFER_BYTES) as stream:
            stream.truncate()  # only now, with the lock: what is in it may have been another run's
            yield stream
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def discard_old(path: PathLike) -> None:
    """Remove the file that `atomic_file` is about to replace."""
    if not is_special(path):
        Path(os.path.realpath(path)).unlink(missing_ok=True)


def remove(path: Path) -> None:
    """Remove a file, a link or a whole directory, if it exists."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def staged_directory(path: PathLike, last: Sequence[str], stale: Iterable[str] = ()) -> Iterator[Path]:
    """Give a hidden directory to fill, whose content becomes `path` on success.

    A new directory appears in one rename. In an existing one, the files named in `last`, which make it look
    complete, go first and come last; files that match the `stale` patterns go; all others are left alone.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_dir():
        raise VtlnError(f"{path}: expected a directory to write, found a file.")
    # Inside a target that exists: its parent may be read-only, or on another file system.
    staging = target / ".partial" if target.exists() else target.with_name(f".{target.name}.partial")
    scratch = staging / SCRATCH
    try:
        scratch.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise VtlnError(f"{path}: cannot write it: {error.strerror}.") from error
    with open(scratch / "lock", "wb") as lock:
        _lock(lock.fileno(), path)
        # Of a failed run, only the scratch directory is of use.
        for leftover in staging.iterdir():
            if leftover != scratch:
                remove(leftover)
        try:
            with naming(path):  # whatever has not named its own file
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
    """Publish in an order that never lets a mixture of old and new files look complete."""
    for pattern in [*reversed(last), *stale]:
        for old in target.glob(pattern):
            remove(old)
    staged = os.listdir(staging)
    early_names = [name for name in staged if name not in last]
    last_names = [name for name in last if name in staged]
    for name in early_names + last_names:
        if (staging / name).is_dir():
            # This merges with a directory that is there already, and moves each file in place of copying it.
            shutil.copytree(staging / name, target / name, dirs_exist_ok=True, copy_function=os.replace)
        else:
            os.replace(staging / name, target / name)
    with suppress(OSError):
        shutil.rmtree(staging)


def refuse_foreign(target: Path, command: str) -> None:
    """Refuse an output that has no record of the command and is not empty: its files would mix with ours."""
    require(
        not any(target.glob("[!.]*")),
        f"{target}: it is not empty, and is no earlier output of {command}. Remove it, or choose another directory.",
    )


def earlier_output(target: Path, recorded: Collection[str] | None, command: str) -> list[str]:
    """Make the `stale` patterns of `staged_directory` from the names that `target` records as the command's."""
    if recorded is None:
        refuse_foreign(target, command)
        return []
    return [glob.escape(path.name) for path in target.iterdir() if path.name in recorded]
