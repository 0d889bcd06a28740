"""`transform-feats`: Kaldi's program of that name, except that it drops no utterance."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack

import numpy as np

from ..kaldi.streams import file_behind
from ..kaldi.tables import is_rspecifier, read_object, read_table, read_text_table, table_name
from ..kaldi.transforms import apply_transform, open_transforms, passed_through
from ..kaldi.values import read_matrix
from ..kaldi.writers import Wspecifier, write_matrices
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import VtlnError, log, require, warn_about
from ..support.jobs import single_blas_thread


def transform_feats(
    transform: PathLike, feats_rspecifier: str, feats_wspecifier: str, *, utt2spk: PathLike | None = None
) -> None:
    """Apply one matrix, or a table of them keyed by utterance or (with `utt2spk`) by speaker."""
    source, outputs = os.fspath(transform), Wspecifier.parse(feats_wspecifier).files
    refuse_overwrite(outputs, [file_behind(table_name(name)) for name in (source, utt2spk) if name])
    speakers = read_text_table(utt2spk) if utt2spk else None
    with ExitStack() as stack:
        stack.enter_context(single_blas_thread())
        if is_rspecifier(source):
            table = stack.enter_context(open_transforms([source], outputs))

            def find(key: str) -> np.ndarray:
                if speakers is not None and key not in speakers:
                    raise VtlnError(f"{utt2spk} has no speaker for it.")
                return table[speakers[key] if speakers else key]
        else:
            matrix = read_object(source, read_matrix).astype(np.float32)

            def find(key: str) -> np.ndarray:
                return matrix

        count = write_matrices(feats_wspecifier, _transformed(feats_rspecifier, find, outputs))
    log.info("Transformed %d utterances.", count)


def _transformed(
    rspecifier: str, find: Callable[[str], np.ndarray], outputs: list[str | None]
) -> Iterator[tuple[str, np.ndarray]]:
    empty, with_pitch, key = [], [], None
    for key, features in read_table(rspecifier, read_matrix, outputs):
        try:
            transform = find(key)
            if not len(features):
                empty.append(key)
            elif passed_through(transform, features.shape[1]):
                with_pitch.append(key)
            result = apply_transform(transform, features)
        except VtlnError as error:
            raise VtlnError(f"{rspecifier}: utterance {key}: {error}") from error
        yield key, result
    require(key, f"{rspecifier}: there are no utterances.")
    warn_about(empty, "utterances are empty, and stay so")
    warn_about(with_pitch, "utterances have more columns than the transform; those pass through, as pitch should")
