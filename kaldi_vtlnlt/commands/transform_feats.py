"""`transform-feats`: like Kaldi's program of the same name, except that it drops no utterance."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..kaldi.tables.reading import (
    is_permissive,
    is_rspecifier,
    open_transforms,
    parse_rspecifier,
    read_entries,
    read_object,
    read_table,
    read_text_table,
    table_name,
)
from ..kaldi.tables.streams import file_behind
from ..kaldi.tables.values import read_matrix
from ..kaldi.tables.writing import ArchiveWriter, Wspecifier, open_table
from ..options import warn_unused
from ..support.atomic import PathLike, is_special, refuse_overwrite
from ..support.errors import VtlnError, log, require, warn_about
from ..support.processes import count_cores, keep_freed_memory, run_in_background, single_blas_thread
from ..warping.matrices import apply_transform

_UTTERANCES_WORTH_A_WORKER = 1000
_BUFFER_BYTES = 256 * 1024

# From the key of an utterance to its matrix.
_Lookup = Callable[[str], np.ndarray]


def transform_feats(
    transform: PathLike, feats_rspecifier: str, feats_wspecifier: str, *, utt2spk: PathLike | None = None
) -> None:
    """Apply a matrix, or a table of them, to features.

    Unlike in Kaldi, a missing transform is an error, so no utterance is dropped.

    Args:
        transform: A file with one matrix, or an rspecifier of matrices keyed by utterance or (with `utt2spk`) by
            speaker.
        feats_rspecifier: The features to read.
        feats_wspecifier: Where to write the transformed features.

    Options:
        utt2spk: An rspecifier or file, if the table of matrices is keyed by speaker.

    Raises:
        VtlnError: An input is missing, empty or malformed, an utterance has no speaker or transform, a transform does
            not match the feature dimension, or the output would overwrite an input.

    Example:
        kaldi-vtlnlt transform-feats --utt2spk=ark:utt2spk ark:raw_trans.1 scp:feats.scp ark:warped.ark
    """
    target = Wspecifier.parse(feats_wspecifier)
    table_kind, feats_name = parse_rspecifier(feats_rspecifier)
    inputs = [file_behind(table_name(name)) for name in (transform, utt2spk, feats_name) if name]
    refuse_overwrite(target.files, inputs)
    keep_freed_memory()
    with (
        single_blas_thread(),
        _open_lookup(os.fspath(transform), utt2spk, target) as transform_of,
        open_table(target) as writer,
    ):
        transformer = _Transformer(feats_rspecifier, transform_of)
        if table_kind == "scp" and not is_permissive(feats_rspecifier):
            _transform_script(transformer, feats_name, writer, target)
        else:
            transformer.write(read_table(feats_rspecifier, read_matrix), writer)
        require(writer.offsets, f"{feats_rspecifier}: there are no utterances.")
    warn_about(transformer.empty, "utterances are empty, and are copied unchanged")
    warn_about(
        transformer.with_pitch,
        "utterances have more columns than the transform; the extra columns pass through as pitch",
    )
    log.info("Transformed %d utterances.", len(writer.offsets))


@contextmanager
def _open_lookup(transform: str, utt2spk: PathLike | None, target: Wspecifier) -> Iterator[_Lookup]:
    """Yield a function from an utterance id to its transform.

    `transform` is a file with one matrix, or a table keyed by utterance, or with `utt2spk` a table keyed by speaker.
    """
    if not is_rspecifier(transform):
        warn_unused("with a single matrix", utt2spk=utt2spk)
        matrix = read_object(transform, read_matrix).astype(np.float32)
        yield lambda utterance: matrix
        return
    speakers = read_text_table(utt2spk) if utt2spk else None
    with open_transforms([transform], target.files) as transforms:

        def transform_of(utterance: str) -> np.ndarray:
            if speakers is None:
                return transforms[utterance]
            if utterance not in speakers:
                raise VtlnError(f"{utt2spk} has no speaker for it.")
            return transforms[speakers[utterance]]

        yield transform_of


@dataclass
class _Transformer:
    """Multiplies each utterance's features by its matrix, and writes the result to an archive.

    For later warnings, it lists the utterances that have no frames (`empty`), and those that have more feature columns
    than the matrix has, as with appended pitch (`with_pitch`).
    """

    feats_rspecifier: str  # for messages
    transform_of: _Lookup
    empty: list[str] = field(default_factory=list)
    with_pitch: list[str] = field(default_factory=list)

    def write(self, utterances: Iterable[tuple[str, np.ndarray]], writer: ArchiveWriter) -> None:
        for key, features in utterances:
            try:
                transform = self.transform_of(key)
                writer.write(key, apply_transform(transform, features))
            except VtlnError as error:
                raise VtlnError(f"{self.feats_rspecifier}: utterance {key}: {error}") from error
            if not len(features):
                self.empty.append(key)
            elif features.shape[1] > transform.shape[1]:
                self.with_pitch.append(key)


class _WorkerReport(NamedTuple):
    """What the forked process that transforms the second half of an scp file returns to its parent.

    It has the archive offsets of the utterances, and the ids of those to warn about: the parent cannot see what the
    forked process added to its copy of the `_Transformer`.
    """

    offsets: dict[str, int]  # of each utterance in the worker's file
    empty: list[str]
    with_pitch: list[str]


def _transform_script(transformer: _Transformer, script: str, writer: ArchiveWriter, target: Wspecifier) -> None:
    """Transform the features that the scp file `script` lists, and write them to `writer`.

    If there are many utterances and the output is a regular file, a forked process transforms the second half.
    """
    entries = list(read_text_table(script).items())
    is_plain_file = file_behind(target.archive) and not is_special(target.archive)
    if len(entries) < _UTTERANCES_WORTH_A_WORKER or count_cores() < 2 or not is_plain_file:
        transformer.write(read_entries(entries, read_matrix, script, target.files), writer)
        return

    # A worker writes the second half to a temporary file next to the output, which is then appended to the first half.
    middle = len(entries) // 2
    output_dir = os.path.dirname(os.path.realpath(target.archive))
    with tempfile.TemporaryFile(buffering=_BUFFER_BYTES, dir=output_dir) as worker_file:

        def write_second_half() -> _WorkerReport:
            worker_writer = ArchiveWriter(worker_file, target.binary)
            transformer.write(read_entries(entries[middle:], read_matrix, script, target.files), worker_writer)
            worker_file.flush()
            return _WorkerReport(worker_writer.offsets, transformer.empty, transformer.with_pitch)

        with run_in_background(write_second_half) as wait_for_worker:
            transformer.write(read_entries(entries[:middle], read_matrix, script, target.files), writer)
            report = wait_for_worker()
        writer.append(worker_file, report.offsets)
    transformer.empty += report.empty
    transformer.with_pitch += report.with_pitch
