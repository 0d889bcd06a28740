"""Unpacking a model archive into a temporary directory, within limits on its size.

Messages and records name the archive, not the temporary directory: see `known_as`.
"""

from __future__ import annotations

import logging
import lzma
import os
import re
import shutil
import stat
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from .atomic import PathLike
from .errors import VtlnError, describe_os_error, log, require, shorten, warn_about
from .textfile import to_text
from .walking import check_depth, walk

MAX_BYTES = 32 * 10**9  # several times the largest published models
MAX_FILES = 100_000
MAX_RATIO = 200  # of unpacked to packed size; a very redundant model has 20, and zeros have 1,000 or more
ANY_RATIO_BYTES = 100 * 10**6  # content up to this size is harmless, however well it compresses

_MAX_LINK_BYTES = 4096
_MAX_TAR_HEADER_BYTES = 1 << 20
_MAX_PADDING_BYTES = 1 << 24  # after the last member of a tar file
_ARCHIVE_ERRORS = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError)

_user_paths: list[tuple[re.Pattern[str], str]] = []  # the temporary path and the name of each open archive


class _Member(NamedTuple):
    name: str
    size: int
    open: Callable[[], IO[bytes] | None] | None  # None for a directory or a device
    link: str | None  # the target of a link, relative to the link's directory


class _TarEntry(tarfile.TarInfo):
    """A `TarInfo` that rejects a huge extended header, which `tarfile` would otherwise read whole into memory."""

    @classmethod
    def frombuf(cls, buf: bytes | bytearray, encoding: str, errors: str) -> _TarEntry:
        entry = super().frombuf(buf, encoding, errors)
        if not entry.isfile() and entry.size > _MAX_TAR_HEADER_BYTES:
            raise ValueError(f"an entry has a header of {entry.size} bytes")
        return entry


def user_path(path: PathLike) -> str:
    """Return a path as the user knows it, with the archive's name in place of its temporary directory."""
    return _with_user_paths(os.fspath(path))


def is_unpacked(path: PathLike) -> bool:
    return user_path(os.path.realpath(path)) != os.path.realpath(path)


def _with_user_paths(text: str) -> str:
    for pattern, name in reversed(_user_paths):
        text = name.join(pattern.split(text))
    return text


@contextmanager
def known_as(scratch: Path, name: PathLike, *, with_content: bool) -> Iterator[None]:
    """Within the block, show the temporary path `scratch` as `name` in log messages, errors and `user_path`.

    `name` is what the user gave, such as a model archive that was unpacked into `scratch`. The code that reads models
    puts paths into many messages and knows nothing of archives, so the finished text is rewritten here. With
    `with_content`, the paths of the files below `scratch` are rewritten too.
    """

    def rename(record: logging.LogRecord) -> bool:
        record.msg, record.args = _with_user_paths(record.getMessage()), None
        return True

    end = "" if with_content else r"(?![\w/-]|\.\w)"
    entry = re.compile(re.escape(str(scratch)) + end), os.fspath(name)
    _user_paths.append(entry)
    log.addFilter(rename)
    try:
        yield
    except VtlnError as error:
        error.args = (_with_user_paths(str(error)),)
        raise
    except OSError as error:
        if isinstance(error.filename, str | Path):
            error.filename = user_path(error.filename)
        raise
    finally:
        log.removeFilter(rename)
        _user_paths.remove(entry)


@contextmanager
def unpacked(archive: Path) -> Iterator[Path]:
    """Unpack a zip or tar file into a temporary directory. The format is detected from the content.

    Raises:
        VtlnError: If the archive is damaged, exceeds a limit, or has an entry that leads out of it.
    """
    scratch = Path(tempfile.mkdtemp(prefix="kaldi-vtlnlt-")).resolve()
    try:
        root = scratch / "unpacked/archive"  # so that a search in the directories above it finds nothing
        root.mkdir(parents=True)
        with known_as(root, archive, with_content=True):
            try:
                _unpack(archive, root)
            except (OSError, *_ARCHIVE_ERRORS) as error:
                cause = describe_os_error(error) if isinstance(error, OSError) else error
                raise VtlnError(f"{archive}: cannot unpack it: {cause}. Is the download complete?") from error
            yield root
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _list_members(archive: Path) -> Iterator[_Member]:
    try:
        return _tar_members(tarfile.open(archive, tarinfo=_TarEntry))
    except tarfile.TarError:
        return _zip_members(archive)


def _tar_members(tar: tarfile.TarFile) -> Iterator[_Member]:
    with tar:
        for entry in tar:
            link = entry.linkname if entry.issym() else None
            if entry.islnk():  # the target of a hard link is relative to the top of the archive
                link = os.path.relpath(f"/{entry.linkname}", os.path.dirname(f"/{entry.name}"))
            yield _Member(entry.name, entry.size, partial(tar.extractfile, entry) if entry.isfile() else None, link)
        assert tar.fileobj is not None
        tar.fileobj.read(_MAX_PADDING_BYTES)  # a compressor's checksum comes at the very end


def _zip_members(archive: Path) -> Iterator[_Member]:
    require(
        zipfile.is_zipfile(archive),
        f"{archive}: neither a directory nor a whole zip or tar archive (plain, gzip, bzip2 or xz)."
        " Download it again, or unpack it and pass the directory.",
    )
    with zipfile.ZipFile(archive) as zip_file:
        # A zip file declares all its sizes in advance, so it can be refused before anything is written.
        entries = zip_file.infolist()
        _check_size(archive, len(entries), sum(entry.file_size for entry in entries))
        for entry in entries:
            check_ratio(archive, entry.file_size, entry.compress_size)
        for entry in entries:
            name = entry.filename.replace("\\", "/")  # some Windows tools write backslashes
            link = None
            if stat.S_ISLNK(entry.external_attr >> 16):
                with zip_file.open(entry) as stream:
                    link = to_text(stream.read(_MAX_LINK_BYTES))
            if not name.endswith("/"):
                yield _Member(name, entry.file_size, partial(zip_file.open, entry), link)


def _unpack(archive: Path, root: Path) -> None:
    log.info("Unpacking %s.", archive)
    links = {}
    total = 0
    for number, member in enumerate(_list_members(archive), 1):
        total += member.size  # neither library reads more than an entry declares
        _check_size(archive, number, total)
        if not (member.open or member.link):
            continue  # directories follow from the file names, and devices are not part of a model
        name = PurePosixPath(member.name)
        require(
            not name.is_absolute() and ".." not in name.parts,
            f"{archive}: its entry '{shorten(member.name)}' leads out of the archive, so it is not unpacked.",
        )
        check_depth(archive, len(name.parts) - 1)
        require(
            member.size < shutil.disk_usage(root).free,
            f"{archive}: there is no room to unpack it in {tempfile.gettempdir()}. Set TMPDIR to a larger directory.",
        )
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        if member.link:
            links[root / name] = member.link
        elif member.open and (source := member.open()):
            with source, open(root / name, "wb") as target:
                shutil.copyfileobj(source, target)

    # Links come after all files and directories, so nothing is written through one.
    for path, link in links.items():
        path.symlink_to(link)
    escaping = [path for path in links if not Path(os.path.realpath(path)).is_relative_to(root)]
    for path in escaping:
        path.unlink()
    warn_about([str(path.relative_to(root)) for path in escaping], f"links lead out of {archive}, and are left out")

    # The commands copy a model with its links resolved, so each link counts as a copy of its target.
    total = 0
    for number, path in enumerate(walk(root), 1):
        total += os.path.getsize(path) if os.path.exists(path) else 0
        _check_size(archive, number, total)


def _check_size(archive: Path, num_files: int, num_bytes: int) -> None:
    require(
        num_files <= MAX_FILES and num_bytes <= MAX_BYTES,
        f"{archive}: it holds more than {MAX_BYTES / 1e9:g} GB or {MAX_FILES} files, which is the limit for an archive."
        " If you trust it, unpack it and pass the directory.",
    )
    check_ratio(archive, num_bytes, archive.stat().st_size)


def check_ratio(path: Path, unpacked_bytes: int, packed_bytes: int) -> None:
    """Raise a `VtlnError` if a compressed file expands far more than real data does."""
    if unpacked_bytes > max(ANY_RATIO_BYTES, MAX_RATIO * packed_bytes):
        raise VtlnError(
            f"{path}: its content expands to more than {MAX_RATIO} times its packed size, which is the limit for an"
            " archive. If you trust it, unpack it yourself and pass the result."
        )
