"""Replacing an output directory's contents so that an interrupted run leaves the complete old or new output.

If the directory contains only the old output, and the file system can swap two directories, the replacement is one
system call. Otherwise the files are renamed one by one, with signals blocked. The renames are first listed in a
journal: they are undone after an error, and completed by the next run after SIGKILL.
"""

from __future__ import annotations

import json
import os
import shutil
import signal
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

STAGING = ".partial"  # name of the staging directory inside an existing output directory
LOCK = f"{STAGING}.lock"
JOURNAL = f"{STAGING}.journal"

_REPLACED = ".replaced"  # inside the staging directory: holds the old files until all new files are in place
_CURRENT_DIRECTORY, _RENAME_EXCHANGE = -100, 2  # Linux's constants for renameat2

Rename = tuple[str, str]  # from and to, relative to the output directory


def replace_content(staging: Path, target: Path, last: Sequence[str], stale: Iterable[str]) -> None:
    """Move the contents of `staging` into the directory `target`.

    Existing files are removed if they have the name of a staged file or match a glob pattern in `stale`. The files
    named in `last` mark an output as complete, so they are removed first and moved in last.
    """
    matched = dict.fromkeys(path for pattern in [*reversed(last), *stale] for path in target.glob(pattern))
    old = [path for path in matched if matched.keys().isdisjoint(path.parents)]
    names = sorted(os.listdir(staging), key=lambda name: last.index(name) if name in last else -1)
    new = [entry for name in names for entry in _entries_to_move(staging / name, target / name, old)]
    old += [path for _, path in new if os.path.lexists(path) and path not in matched]

    with _signals_blocked():
        known = {path.name for path in old if path.parent == target} | {STAGING, LOCK}
        if not (known.issuperset(os.listdir(target)) and _swap(staging, target, known)):
            _rename_with_journal(staging, target, old, new)


def finish_interrupted(target: Path) -> None:
    """Finish moving output files into the directory `target`, if a killed run left a journal of renames there.

    The caller must hold the directory's lock.
    """
    if (target / JOURNAL).exists():
        _rename_all(target, json.loads((target / JOURNAL).read_text()))
        (target / JOURNAL).unlink()


def _entries_to_move(source: Path, destination: Path, old: Sequence[Path]) -> Iterator[tuple[Path, Path]]:
    """Yield the (source, destination) renames that move one finished file or directory into the output directory.

    If the destination is an existing directory that is not in `old`, the list of paths to be removed, the two
    directories are merged file by file.
    """
    if source.is_dir() and destination.is_dir() and destination not in old:
        for entry in source.iterdir():
            yield from _entries_to_move(entry, destination / entry.name, old)
    else:
        yield source, destination


@contextmanager
def _signals_blocked() -> Iterator[None]:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, signal.SIGHUP})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _swap(staging: Path, target: Path, known: set[str]) -> bool:
    """Atomically exchange the directories `staging` and `target`, and return whether that was possible.

    `known` names the entries of the old `target` that may be deleted. Any other entry is moved to the new `target`.
    """
    status = target.stat()
    is_ours_to_replace = (status.st_uid, status.st_gid) == (os.getuid(), staging.stat().st_gid)
    if sys.platform != "linux" or not is_ours_to_replace or os.path.samefile(target, os.curdir):
        return False
    beside = target.with_name(f".{target.name}.{os.getpid()}{_REPLACED}")
    try:
        shutil.copymode(target, staging)
        staging.rename(beside)
    except OSError:
        return False  # the parent is read-only, or on another file system
    if not _exchange(beside, target):
        beside.rename(staging)
        return False
    for name in set(os.listdir(beside)) - known:  # created since the directory was listed
        os.replace(beside / name, target / name)
    shutil.rmtree(beside, ignore_errors=True)
    return True


def _exchange(first: Path, second: Path) -> bool:
    import ctypes  # Python has no binding of renameat2

    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    if renameat2 is None:
        return False
    return renameat2(_CURRENT_DIRECTORY, bytes(first), _CURRENT_DIRECTORY, bytes(second), _RENAME_EXCHANGE) == 0


def _rename_with_journal(staging: Path, target: Path, old: Sequence[Path], new: Sequence[tuple[Path, Path]]) -> None:
    (staging / _REPLACED).mkdir()
    pairs = [(path, staging / _REPLACED / str(number)) for number, path in enumerate(old)] + list(new)
    renames = [(os.path.relpath(source, target), os.path.relpath(destination, target)) for source, destination in pairs]
    (staging / JOURNAL).write_text(json.dumps(renames))
    (staging / JOURNAL).rename(target / JOURNAL)
    try:
        _rename_all(target, renames)
    except BaseException:
        _rename_all(target, [(destination, source) for source, destination in reversed(renames)])
        (target / JOURNAL).unlink()
        raise
    (target / JOURNAL).unlink()


def _rename_all(target: Path, renames: Iterable[Rename]) -> None:
    """Carry out (source, destination) renames relative to `target`, skipping those that are already done.

    No rename replaces a file, so the renames can safely be repeated or undone after an interruption.
    """
    for source, destination in renames:
        if os.path.lexists(target / source) and not os.path.lexists(target / destination):
            os.rename(target / source, target / destination)
