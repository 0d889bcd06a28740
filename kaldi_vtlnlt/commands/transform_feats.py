"""`transform-feats`: Kaldi's program of that name, except that it drops no utterance."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from ..kaldi.tables.reading import (
    is_rspecifier,
    parse_rspecifier,
    read_entries,
    read_object,
    read_table,
    read_text_table,
    table_name,
)
from ..kaldi.tables.streams import file_behind
from ..kaldi.tables.transforms import open_transforms
from ..kaldi.tables.values import read_matrix
from ..kaldi.tables.writing import ArchiveWriter, Wspecifier, open_table
from ..support.atomic import PathLike, is_special, refuse_overwrite
from ..support.errors import VtlnError, log, require, warn_about
from ..support.processes import count_cores, keep_freed_memory, meanwhile, single_blas_thread
from ..warping.transforms import apply_transform

_UTTERANCES_WORTH_A_WORKER = 1000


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

    Example:
        kaldi-vtlnlt transform-feats --utt2spk=ark:utt2spk ark:raw_trans.1 scp:feats.scp ark:warped.ark
    """
    source, target = os.fspath(transform), Wspecifier.parse(feats_wspecifier)
    kind, features = parse_rspecifier(feats_rspecifier)
    refuse_overwrite(target.files, [file_behind(table_name(name)) for name in (source, utt2spk, features) if name])
    with ExitStack() as stack:
        stack.enter_context(single_blas_thread())
        keep_freed_memory()
        transformer = _Transformer(feats_rspecifier, _lookup(source, utt2spk, target, stack))
        writer = stack.enter_context(open_table(target))
        if kind == "scp":
            _transform_script(transformer, features, writer, target)
        else:
            transformer.write(read_table(feats_rspecifier, read_matrix), writer)
        require(writer.offsets, f"{feats_rspecifier}: there are no utterances.")
    warn_about(transformer.empty, "utterances are empty, and stay so")
    warn_about(transformer.wider, "utterances have more columns than the transform; those pass through as pitch")
    log.info("Transformed %d utterances.", len(writer.offsets))


def _lookup(source: str, utt2spk: PathLike | None, target: Wspecifier, stack: ExitStack) -> Callable[[str], np.ndarray]:
    if not is_rspecifier(source):
        matrix = read_object(source, read_matrix).astype(np.float32)
        return lambda key: matrix
    speakers = read_text_table(utt2spk) if utt2spk else None
    table = stack.enter_context(open_transforms([source], target.files))

    def find(key: str) -> np.ndarray:
        if speakers is not None and key not in speakers:
            raise VtlnError(f"{utt2spk} has no speaker for it.")
        return table[speakers[key] if speakers else key]

    return find


@dataclass
class _Transformer:
    name: str
    find: Callable[[str], np.ndarray]
    empty: list[str] = field(default_factory=list)
    wider: list[str] = field(default_factory=list)

    def write(self, utterances: Iterable[tuple[str, np.ndarray]], writer: ArchiveWriter) -> None:
        for key, features in utterances:
            try:
                transform = self.find(key)
                writer.write(key, apply_transform(transform, features))
            except VtlnError as error:
                raise VtlnError(f"{self.name}: utterance {key}: {error}") from error
            if not len(features):
                self.empty.append(key)
            elif features.shape[1] > transform.shape[1]:
                self.wider.append(key)


def _transform_script(transformer: _Transformer, script: str, writer: ArchiveWriter, target: Wspecifier) -> None:
    """From a long scp to a file, a worker does the second half, into a nameless file beside the output."""
    entries = list(read_text_table(script).items())

    def write(part: slice, into: ArchiveWriter) -> None:
        transformer.write(read_entries(entries[part], read_matrix, script, target.files), into)

    is_file = file_behind(target.archive) and not is_special(target.archive)
    if len(entries) < _UTTERANCES_WORTH_A_WORKER or count_cores() < 2 or not is_file:
        return write(slice(None), writer)
    with tempfile.TemporaryFile(buffering=1 << 18, dir=os.path.dirname(os.path.realpath(target.archive))) as spare:

        def second_half() -> tuple[dict[str, int], list[str], list[str]]:
            write(slice(len(entries) // 2, None), other := ArchiveWriter(spare, target.binary))
            spare.flush()
            return other.offsets, transformer.empty, transformer.wider

        with meanwhile(second_half) as result:
            write(slice(len(entries) // 2), writer)
            offsets, empty, wider = result()
        writer.append(spare, offsets)
    transformer.empty += empty
    transformer.wider += wider
