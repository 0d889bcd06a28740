"""Atomic output files and directories, and checks that an output never overwrites an input."""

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

SCRATCH = ".scratch"  # a subdirectory of the staging directory that is never published
KEEP = "keep"  # if this file is in the scratch directory, a failed run keeps its work for resuming

_DESCRIPTOR_PATHS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")
_FAILED_WRITES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
_WRITE_BUFFER_BYTES = 256 * 1024

_locked_here: dict[Path, int] = {}  # the thread that holds each lock: a file lock excludes only other processes


def is_special(path: PathLike) -> bool:
    """Return whether `path` is a device, a named pipe or a file descriptor, which a rename cannot replace."""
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
    """Raise a `RefusedError` if an output is the same file or directory as an input, even through a link.

    Args:
        outputs: The files or directories to be written. None, for an option that was not given, is ignored.
        inputs: The files or directories to be read. None is ignored here too.
        may_hold: Whether an output directory may contain an input. Pass False if the whole output is replaced.
        may_lie_inside: Whether an output may be inside an input directory. Pass False if the whole input is copied.
    """
    sources = [source for source in inputs if source and os.path.exists(source)]
    for output in outputs:
        if not output or is_special(output):
            continue
        exists = os.path.exists(output)
        for source in sources:
            if not may_lie_inside and _is_inside(output, source):
                problem = f"is the input {source}, or is inside it. Choose another directory."
            elif not may_hold and _is_inside(source, output):
                problem = f"is the input {source}, or contains it. Choose another directory."
            elif exists and os.path.samefile(output, source):
                problem = f"is also the input {source}. Choose another output path."
            else:
                continue
            raise RefusedError(f"{output}: this output {problem}")


def _is_inside(path: PathLike, directory: PathLike) -> bool:
    return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(directory))


@contextmanager
def _locked(path: Path, output: PathLike) -> Iterator[int]:
    """Create and lock the file `path`, so that no other run writes `output` at the same time. Yield its descriptor.

    The file is removed before the lock is released. The lock is also released if the process dies.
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
            raise busy  # another run has finished and removed the file since we opened it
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
    """Add `path` as the file name of a write error raised in the block. A disk-full `OSError` has no file name."""
    try:
        yield
    except OSError as error:
        if error.filename is None and error.errno in _FAILED_WRITES:
            error.filename = os.fspath(path)
        raise


@contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a stream that writes to a hidden temporary file, which is renamed to `path` on success.

    The temporary name is fixed, so the next run cleans up after a killed one. Devices and pipes are written directly.
    """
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
            stream.truncate()  # only after locking: until then, another run may have been writing the file
            yield stream
        os.replace(partial, target)


def discard_old(path: PathLike) -> None:
    """Delete the old file at `path` now, without waiting for `atomic_file` to replace it. Devices and pipes stay."""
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
    """Yield a hidden staging directory, whose contents are moved into the directory `path` on success.

    A new directory is created by a single rename. In an existing directory, files with the same names as staged files
    are replaced, files that match `stale` are removed, and all other files are kept.

    Args:
        path: The output directory.
        last: Names of the files that mark the output as complete. They are moved last.
        stale: Glob patterns for the files of a previous output.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_dir():
        raise VtlnError(f"{path}: expected a directory to write, found a file.")
    existed = target.exists()
    # Stage inside the target if it exists, because its parent may be read-only or on another file system.
    staging = target / STAGING if existed else target.with_name(f".{target.name}{STAGING}")
    scratch = staging / SCRATCH
    with _locked(staging.with_name(f"{staging.name}.lock"), path), naming(path):
        require(existed or not target.exists(), f"{path}: another run has just written it. Run this again.")
        finish_interrupted(target)
        scratch.mkdir(parents=True, exist_ok=True)
        # Keep only the scratch directory of a previous failed run.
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
            # After the staging directory has been renamed, a directory with its name belongs to another run.
            if not is_needed and staging.exists() and os.path.samestat(staged, staging.stat()):
                shutil.rmtree(staging, ignore_errors=True)


def existing_output(path: PathLike) -> Path:
    """Return the path of an earlier command's output directory, after making sure that it is safe to read.

    If that command was killed while it moved its finished files into the directory, the moves are completed first.
    """
    target = Path(path)
    if (target / JOURNAL).exists():
        with _locked(Path(os.path.realpath(target / LOCK)), path):
            finish_interrupted(target)
    return target


def refuse_foreign(target: Path, command: str) -> None:
    """Raise a `VtlnError` if `target` has any non-hidden files, which would get mixed with the new output.

    Call this for a directory that is not recorded as a previous output of `command`.
    """
    require(
        not any(target.glob("[!.]*")),
        f"{target}: it is not empty, and is not an earlier output of {command}."
        " Remove it, or choose another directory.",
    )


def earlier_output(target: Path, recorded: Collection[str] | None, command: str) -> list[str]:
    """Return glob patterns for the files that an earlier run of `command` wrote in the directory `target`.

    Pass them as `stale` to `staged_directory`, which deletes those files. `recorded` has the file names that the
    earlier run listed as its output. If `recorded` is None, `target` must be empty or absent.
    """
    if recorded is None:
        refuse_foreign(target, command)
        return []
    return [glob.escape(path.name) for path in target.iterdir() if path.name in recorded]
