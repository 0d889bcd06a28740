"""Resumable download and safe unpacking of a corpus."""

from __future__ import annotations

import shutil
import tarfile
import urllib.request
import zlib
from http.client import HTTPException
from pathlib import Path, PurePosixPath

from ..support.atomic import staged_directory
from ..support.errors import VtlnError, log, require
from ..support.progress import Progress

_PARTIAL_CONTENT = 206


def download(url: str, target: Path, size: int) -> Path:
    if target.exists():
        require(target.stat().st_size == size, f"{target}: expected {size} bytes. Remove it and run again.")
        return target
    partial = target.with_name(f"{target.name}.part")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial.touch()
    if (have := partial.stat().st_size) < size:
        log.info("Downloading %s from byte %d of %d.", url, have, size)
        _fetch_rest(url, partial, have, size)
    have = partial.stat().st_size
    require(have >= size, f"{url}: the download broke off at byte {have} of {size}. Run again to resume.")
    require(have == size, f"{url}: it has more than the expected {size} bytes. Check the URL, and remove {partial}.")
    return partial.rename(target)


def _fetch_rest(url: str, partial: Path, have: int, size: int) -> None:
    progress = Progress(size >> 20, "MB")
    try:
        reply = urllib.request.urlopen(urllib.request.Request(url, headers={"Range": f"bytes={have}-"}), timeout=60)
        # A server that ignores the range sends everything again.
        with reply, open(partial, "ab" if reply.status == _PARTIAL_CONTENT else "wb") as stream:
            while stream.tell() <= size and (piece := reply.read(1 << 16)):
                stream.write(piece)
                progress.show(stream.tell() >> 20)
    except (OSError, HTTPException, ValueError) as error:
        raise VtlnError(f"{url}: the download failed: {error}. Run again to resume.") from error
    finally:
        progress.close()


def extract(archive: Path, folder: str, target: Path) -> None:
    """Unpack the regular files under `folder`; links, and paths that lead elsewhere, are left out."""
    try:
        with staged_directory(target / folder, last=["train"]) as out, tarfile.open(archive) as members:
            for member in members:
                parts = PurePosixPath(member.name).parts
                if member.isfile() and len(parts) > 1 and parts[0] == folder and ".." not in parts:
                    path = out.joinpath(*parts[1:])
                    path.parent.mkdir(parents=True, exist_ok=True)
                    with open(path, "wb") as stream:
                        shutil.copyfileobj(members.extractfile(member), stream)  # type: ignore[arg-type]
    except (tarfile.TarError, EOFError, zlib.error) as error:
        raise VtlnError(f"{archive}: it is damaged: {error}. Remove it and run again.") from error
