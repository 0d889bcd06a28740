"""Which frames a speaker's warp is estimated from, with which pdfs and weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..kaldi.data.datadir import DataDir, Utterance
from ..kaldi.models.expdir import alignment_files, check_same_phones, silence_phones
from ..kaldi.models.transitions import Transitions
from ..kaldi.tables.reading import read_table
from ..kaldi.tables.values import POSTERIOR, read_integers, read_posteriors
from ..support.atomic import SCRATCH, PathLike
from ..support.errors import VtlnError, log, require, warn_about
from ..support.spool import Slot, fetch_from, park


class Labels(NamedTuple):
    """Weighted pdfs of one utterance. A frame may occur several times, in order."""

    frames: np.ndarray
    pdfs: np.ndarray
    weights: np.ndarray
    is_speech: np.ndarray

    def select(self, which: np.ndarray | slice) -> Labels:
        return Labels(*(part[which] for part in self))


class SpeechBudget:
    """Ends a speaker's data at the last of the first `max_frames` speech frames."""

    def __init__(self, max_frames: int | None) -> None:
        self._left = np.inf if max_frames is None else float(max_frames)

    @property
    def is_spent(self) -> bool:
        return self._left <= 1e-3

    def take(self, labels: Labels) -> Labels:
        if self._left == np.inf or not len(labels.frames):
            return labels
        used = np.cumsum(labels.weights * labels.is_speech, dtype=float)
        last = min(int(np.searchsorted(used, self._left - 1e-3)), len(used) - 1)
        end = int(np.searchsorted(labels.frames, labels.frames[last], side="right"))
        self._left -= used[end - 1]
        return labels.select(slice(end))


@dataclass(frozen=True, eq=False)
class Alignments:
    """Alignments or posteriors, waiting in a scratch file so that any job can read those of its speakers."""

    source: str
    spool: str
    transitions: Transitions
    is_speech: np.ndarray  # by transition-id
    are_posteriors: bool

    def labels(self, utterance: Utterance, num_frames: int) -> Labels:
        assert utterance.labels
        stored = fetch_from(self.spool, utterance.labels)
        if not self.are_posteriors:
            ids, length, fits = stored, len(stored), self.transitions.is_path(stored)
            frames, weights = np.arange(length), np.ones(length, np.float32)
        else:
            records = stored[1:].view(POSTERIOR).ravel()
            ids, length, fits = records["label"], stored[0, 0], self.transitions.has_ids(records["label"])
            frames, weights = records["frame"], records["weight"]
        if not fits:
            raise VtlnError(
                f"{self.source}: utterance {utterance.key}: its transition-ids come from another model."
                " Align with the model in the alignment directory."
            )
        if length != num_frames:
            raise VtlnError(
                f"{self.source}: utterance {utterance.key} has {length} frames there, but its features have"
                f" {num_frames}. Align these features again."
            )
        return Labels(frames, self.transitions.pdf.take(ids), weights, self.is_speech.take(ids))


def _stored_labels(ali_dir: PathLike, posteriors: str | None) -> Iterator[tuple[str, np.ndarray]]:
    if posteriors:
        for key, (length, records) in read_table(posteriors, read_posteriors):
            yield key, np.vstack([np.full((1, 3), length, np.int32), records.view(np.int32).reshape(-1, 3)])
    else:
        for file in alignment_files(ali_dir):
            yield from read_table(f"ark:{file}", read_integers)


def attach_alignments(
    data: DataDir,
    lang_dir: PathLike,
    ali_dir: PathLike,
    posteriors: str | None,
    transitions: Transitions,
    staging: Path,
) -> tuple[DataDir, Alignments]:
    check_same_phones(lang_dir, ali_dir)
    is_speech = ~np.isin(transitions.phone, silence_phones(lang_dir))
    source, spool = posteriors or str(ali_dir), str(staging / SCRATCH / "labels")
    wanted, slots, foreign = data.utt2spk, dict[str, Slot](), []
    with open(spool, "wb") as stream:
        for key, labels in _stored_labels(ali_dir, posteriors):
            if key in slots:
                raise VtlnError(f"{source}: duplicate key {key}.")
            if key in wanted:
                slots[key] = park(stream, labels)
            else:
                foreign.append(key)
    require(slots, f"{source}: it has none of the utterances of {data.path}.")
    warn_about(foreign, f"{source}: utterances are not in {data.path}")
    if len(slots) < len(wanted):
        log.info("%d of %d utterances have no alignment and are not used.", len(wanted) - len(slots), len(wanted))
    return data.with_labels(slots), Alignments(source, spool, transitions, is_speech, bool(posteriors))
