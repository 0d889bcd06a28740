"""Outputs that appear whole or not at all, and never replace an input."""

from __future__ import annotations

import errno
import glob
import os
import shutil
import threading
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from .errors import RefusedError, VtlnError, require
from .processes import require_posix
from .publishing import JOURNAL, LOCK, STAGING, finish_interrupted, replace_content

PathLike = str | os.PathLike[str]

SCRATCH = ".scratch"  # inside a staging directory: never published
KEEP = "keep"  # a file in the scratch directory: if it exists, a failed run leaves its work for the next one

_DESCRIPTOR_PATHS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")
_FAILED_WRITES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
_WRITE_BUFFER_BYTES = 256 * 1024

_locked_here: dict[Path, int] = {}  # the thread that holds each lock: a file lock excludes only other processes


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


@contextmanager
def _locked(path: Path, output: PathLike) -> Iterator[int]:
    """Create and lock the file `path`, which keeps a second run from writing `output`, and yield its descriptor.

    The file is removed before the lock is released. A lock also ends with its process.
    """
    require_posix()
    import fcntl

    busy = VtlnError(f"{output}: another run is writing it. Wait for that run, or stop it.")
    if _locked_here.setdefault(path, threading.get_ident()) != threading.get_ident():
        raise busy
    with ExitStack() as cleanup:
        cleanup.callback(_locked_here.pop, path, None)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        except OSError as error:
            raise VtlnError(f"{output}: cannot write it: {error.strerror}.") from error
        cleanup.callback(os.close, descriptor)
        try:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError) as error:
            raise busy from error
        except OSError:
            pass  # some cluster file systems have no locks
        if not _is_open_as(path, descriptor):
            raise busy  # that run has finished and removed the file since we opened it
        try:
            yield descriptor
        finally:
            if _is_open_as(path, descriptor):
                path.unlink()


def _is_open_as(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(os.stat(path), os.fstat(descriptor))
    except FileNotFoundError:
        return False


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
    with _locked(partial, path) as descriptor:
        with naming(path), open(descriptor, "wb", buffering=_WRITE_BUFFER_BYTES, closefd=False) as stream:
            stream.truncate()  # only now, with the lock: what is in it may have been another run's
            yield stream
        os.replace(partial, target)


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

    A new directory appears in one rename. In an existing one, files of the same names and files that match the `stale`
    patterns are replaced, and all others are left alone. `last` names the files that make the output look complete.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_dir():
        raise VtlnError(f"{path}: expected a directory to write, found a file.")
    existed = target.exists()
    # Inside a target that exists: its parent may be read-only, or on another file system.
    staging = target / STAGING if existed else target.with_name(f".{target.name}{STAGING}")
    scratch = staging / SCRATCH
    with _locked(staging.with_name(f"{staging.name}.lock"), path), naming(path):
        require(existed or not target.exists(), f"{path}: another run has just written it. Run this again.")
        finish_interrupted(target)
        scratch.mkdir(parents=True, exist_ok=True)
        # Of a failed run, only the scratch directory is of use.
        for leftover in staging.iterdir():
            if leftover != scratch:
                remove(leftover)
        staged = staging.stat()
        try:
            yield staging
            shutil.rmtree(scratch)
            if target.exists():
                replace_content(staging, target, last, stale)
            else:
                staging.rename(target)
        finally:
            is_needed = (scratch / KEEP).exists() or (target / JOURNAL).exists()
            # Once it has been renamed, a directory of that name is the next run's.
            if not is_needed and staging.exists() and os.path.samestat(staged, staging.stat()):
                shutil.rmtree(staging, ignore_errors=True)


def existing_output(path: PathLike) -> Path:
    """Return an output directory that is to be inspected, after completing it if a run was killed as it published."""
    target = Path(path)
    if (target / JOURNAL).exists():
        with _locked(Path(os.path.realpath(target / LOCK)), path):
            finish_interrupted(target)
    return target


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
