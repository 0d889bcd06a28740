"""Writing tables and single objects."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np

from ...support.atomic import PathLike, discard_old
from ...support.errors import VtlnError, require
from ...support.spool import LongMatrix
from ...support.textfile import to_bytes
from .reader import BINARY_MARK
from .streams import file_behind, open_output
from .values import encode_array, encode_long_matrix


@dataclass(frozen=True)
class Wspecifier:
    """A parsed Kaldi wspecifier, such as `ark,t:FILE` or `ark,scp:FILE.ark,FILE.scp`."""

    archive: str
    script: str | None = None
    binary: bool = True
    flush: bool = False

    @classmethod
    def parse(cls, wspecifier: str) -> Wspecifier:
        prefix, colon, names = wspecifier.partition(":")
        options = [option.strip() for option in prefix.split(",")]
        kinds = [option for option in options if option not in ("b", "t", "f", "nf", "p")]
        if not colon or kinds not in (["ark"], ["ark", "scp"]):
            raise VtlnError(f"'{wspecifier}' is not a wspecifier. Write ark:FILE, ark,t:FILE or ark,scp:FILE,FILE.")
        archive = names
        script = None
        if "scp" in kinds:
            archive, comma, script = names.partition(",")
            require(comma and archive != script, f"'{wspecifier}' needs two names: ark,scp:FILE.ark,FILE.scp.")
            require(
                file_behind(archive) and not archive.endswith(".gz"),
                f"'{wspecifier}': an scp file can only point into an uncompressed file.",
            )
            require(len(archive.splitlines()) == 1, f"{archive!r}: an scp file cannot hold a name with a line break.")
        return cls(archive, script, binary="t" not in options, flush="f" in options)

    @property
    def files(self) -> list[str | None]:
        """The paths of the archive and the scp file, each None if it is absent, a pipe or standard output."""
        return [file_behind(self.archive), file_behind(self.script) if self.script else None]


class ArchiveWriter:
    """Writes entries to a Kaldi archive, and records each entry's byte offset for the scp file."""

    def __init__(self, stream: IO[bytes], binary: bool = True, flush: bool = False) -> None:
        self._stream = stream
        self._binary = binary
        self._flush = flush
        self._position = 0  # counted here, because a pipe does not support tell()
        self.offsets: dict[str, int] = {}

    def write(self, key: str, array: np.ndarray | LongMatrix, double: bool = False) -> None:
        self._start_entry(key)
        if isinstance(array, LongMatrix):
            for part in encode_long_matrix(array, self._binary):
                self._write_bytes(part)
        else:
            self._write_bytes(encode_array(array, self._binary, double))
        if self._flush:
            self._stream.flush()

    def write_encoded(self, key: str, part: bytes) -> None:
        """Write already serialised bytes for `key`. Consecutive calls with the same key extend the same entry."""
        if key != next(reversed(self.offsets), None):
            self._start_entry(key)
        self._write_bytes(part)

    def _start_entry(self, key: str) -> None:
        name = to_bytes(key)
        if name.split() != [name] or key in self.offsets:
            raise VtlnError(f"cannot write the key '{key}': it is empty, holds white space, or is a duplicate.")
        self.offsets[key] = self._position + len(name) + 1  # after the key and its space
        self._write_bytes(name + b" " + (BINARY_MARK if self._binary else b""))

    def _write_bytes(self, data: bytes) -> None:
        self._position += len(data)
        self._stream.write(data)

    def append(self, archive: IO[bytes], offsets: dict[str, int]) -> None:
        """Copy an archive written by another `ArchiveWriter` to the end of this one. `offsets` are that writer's."""
        for key, offset in offsets.items():
            self.offsets[key] = self._position + offset
        archive.seek(0)
        shutil.copyfileobj(archive, self._stream, 1 << 20)
        self._position += archive.tell()


@contextmanager
def open_table(target: Wspecifier) -> Iterator[ArchiveWriter]:
    with ExitStack() as stack:
        # The scp file is opened first so that it is renamed into place last, after the archive that it points into.
        script = stack.enter_context(open_output(target.script)) if target.script else None
        stream = stack.enter_context(open_output(target.archive))
        writer = ArchiveWriter(stream, target.binary, target.flush)
        yield writer
        stream.flush()
        if script and target.script:
            for key, offset in writer.offsets.items():
                script.write(to_bytes(f"{key} {target.archive}:{offset}\n"))
            script.flush()
            if file_behind(target.script):
                discard_old(target.script)  # the old scp file's offsets would be wrong for the new archive


def open_archive(path: PathLike, binary: bool = True) -> AbstractContextManager[ArchiveWriter]:
    return open_table(Wspecifier(os.fspath(path), binary=binary))


def write_matrices(wspecifier: str, matrices: Iterable[tuple[str, np.ndarray]]) -> int:
    """Write a Kaldi table of float matrices. A file appears only when it is complete.

    Args:
        wspecifier: The table, as Kaldi's programs name it: `ark:feats.ark`, `ark,t:feats.txt`,
            `ark,scp:feats.ark,feats.scp` or `ark:| command`.
        matrices: The (key, matrix) pairs, in the order to write. Keys are distinct and hold no white space.

    Returns:
        The number of matrices written.

    Raises:
        VtlnError: The wspecifier is malformed, a key is empty, repeated or contains white space, the file cannot be
            created, or the command fails.
        OSError: Writing fails, for example on a full disk.
    """
    with open_table(Wspecifier.parse(wspecifier)) as table:
        for key, matrix in matrices:
            table.write(key, np.asarray(matrix, np.float32))
    return len(table.offsets)


def write_object(name: PathLike, body: bytes, binary: bool = True) -> None:
    """Write a file that holds one object, such as a matrix or a model. `body` lacks the binary mark."""
    with open_output(os.fspath(name)) as stream:
        stream.write((BINARY_MARK if binary else b"") + body)
