"""Listing a directory tree, following symbolic links, in time that is linear in its size."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterator
from pathlib import Path

from .errors import VtlnError, abbreviate_keys, log, shorten

MAX_FOLDER_DEPTH = 64
MAX_PATHS_TO_FOLDER = 100  # a dozen folders that link to each other have billions of paths


def walk(directory: Path) -> Iterator[Path]:
    """Yield every path below a directory that is not a directory, in sorted order, including broken links.

    A directory with several links to it is listed under each of its names, as a copy of the tree needs.

    Raises:
        VtlnError: If the folders are nested too deeply, or too many paths lead to one folder.
    """
    visits: Counter[Path] = Counter()

    def visit(folder: Path, ancestors: tuple[Path, ...]) -> Iterator[Path]:
        real_path = folder.resolve()
        if real_path in ancestors:
            return
        check_depth(directory, len(ancestors))
        visits[real_path] += 1
        if visits[real_path] > MAX_PATHS_TO_FOLDER:
            raise VtlnError(
                f"{directory}: symbolic links give more than {MAX_PATHS_TO_FOLDER} paths to"
                f" {shorten(str(real_path))}, which is the limit. Remove the links between its folders."
            )
        for path in sorted(folder.iterdir()):
            if path.is_dir():
                yield from visit(path, (*ancestors, real_path))
            else:
                yield path

    return visit(directory, ())


def corpus_files(directory: Path) -> list[Path]:
    """List the files of a corpus in sorted order, without hidden files, entering each folder only once.

    Links are followed last, so a folder is listed under its real name if it has one inside the corpus. That matters
    because folder names are speaker names.

    Raises:
        VtlnError: If the folders are nested too deeply.
    """
    files, repeated = [], []
    visited = set(directory.resolve().parents)  # a link to one of these would lead out of the corpus and back in
    folders = [directory]
    links: deque[Path] = deque()
    while folders or links:
        folder = folders.pop() if folders else links.popleft()
        real_path = folder.resolve()
        if real_path in visited:
            repeated.append(str(folder))
            continue
        visited.add(real_path)
        check_depth(directory, len(folder.parts) - len(directory.parts))
        for path in sorted(folder.iterdir()):
            if path.name.startswith("."):  # macOS leaves ._a.wav beside a.wav
                continue
            if not path.is_dir():
                files.append(path)
            elif path.is_symlink():
                links.append(path)
            else:
                folders.append(path)
    if repeated:
        log.info("Skipping links to folders that are already being read: %s.", abbreviate_keys(repeated))
    return sorted(files)


def check_depth(top: Path, depth: int) -> None:
    """Raise a `VtlnError` if a folder lies too many levels below `top`, which is a directory or an archive."""
    if depth > MAX_FOLDER_DEPTH:
        raise VtlnError(f"{top}: its folders are nested more than {MAX_FOLDER_DEPTH} deep, which is the limit.")
