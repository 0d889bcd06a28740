"""Which frames a speaker's warp is estimated from, with which pdfs and weights."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..kaldi.data.datadir import DataDir, Utterance
from ..kaldi.model.expdir import check_same_phones, read_alignments, silence_phones
from ..kaldi.model.transitions import Transitions
from ..kaldi.tables.reading import read_table
from ..kaldi.tables.values import POSTERIOR, read_posteriors
from ..support.atomic import SCRATCH, PathLike, naming
from ..support.errors import VtlnError, log, require, warn_about
from ..support.spool import Slot, fetch_from, park

_ROUNDING = 1e-3  # of a frame: the posteriors of one frame do not add up to exactly 1


class Labels(NamedTuple):
    """Weighted pdfs of one utterance, as four arrays of equal length.

    An alignment has one entry for each frame. With posteriors a frame may occur several times, in order.
    """

    frames: np.ndarray
    pdfs: np.ndarray
    weights: np.ndarray
    is_speech: np.ndarray

    def select(self, which: np.ndarray | slice) -> Labels:
        return Labels(self.frames[which], self.pdfs[which], self.weights[which], self.is_speech[which])

    @classmethod
    def join(cls, parts: Sequence[Labels], first_frames: np.ndarray) -> Labels:
        """Put several utterances' labels end to end, numbering the frames of each from its entry of `first_frames`."""
        shifts = np.repeat(first_frames, [len(part.frames) for part in parts])
        return cls(
            frames=np.concatenate([part.frames for part in parts]) + shifts,
            pdfs=np.concatenate([part.pdfs for part in parts]),
            weights=np.concatenate([part.weights for part in parts]),
            is_speech=np.concatenate([part.is_speech for part in parts]),
        )


class SpeechBudget:
    """Ends a speaker's data at the last of the first `max_frames` speech frames."""

    def __init__(self, max_frames: int | None) -> None:
        self._frames_left = np.inf if max_frames is None else float(max_frames)

    @property
    def is_spent(self) -> bool:
        return self._frames_left <= _ROUNDING

    def take(self, labels: Labels) -> Labels:
        """Take as much of the next utterance as the budget allows."""
        if self._frames_left == np.inf or len(labels.frames) == 0:
            return labels
        speech_so_far = np.cumsum(np.where(labels.is_speech, labels.weights, 0), dtype=float)
        last_entry = int(np.searchsorted(speech_so_far, self._frames_left - _ROUNDING))
        last_frame = labels.frames[min(last_entry, len(speech_so_far) - 1)]
        end = int(np.searchsorted(labels.frames, last_frame, side="right"))  # with all the entries of that frame
        self._frames_left -= speech_so_far[end - 1]
        return labels.select(slice(end))


def _pack_posteriors(num_frames: int, records: np.ndarray) -> np.ndarray:
    """Make one array of integers for the scratch file: a row that holds the length, then a row for each record."""
    header = np.full((1, 3), num_frames, np.int32)
    return np.vstack([header, records.view(np.int32).reshape(-1, 3)])


def _unpack_posteriors(packed: np.ndarray) -> tuple[int, np.ndarray]:
    return int(packed[0, 0]), packed[1:].view(POSTERIOR).ravel()


@dataclass(frozen=True, eq=False)
class Alignments:
    """Alignments or posteriors, waiting in a scratch file so that any job can read those of its speakers."""

    source: str  # the directory or rspecifier, which messages name
    spool: str  # the scratch file
    transitions: Transitions
    is_speech: np.ndarray  # by transition-id
    are_posteriors: bool

    def count_speech(self, utterance: Utterance) -> float:
        """Count an utterance's frames of speech without reading its features."""
        if not utterance.labels:
            return 0.0
        stored = fetch_from(self.spool, utterance.labels)
        if not self.are_posteriors:
            return float(self.is_speech.take(stored, mode="clip").sum())
        _, records = _unpack_posteriors(stored)
        return float(self.is_speech.take(records["label"], mode="clip") @ records["weight"])

    def labels(self, utterance: Utterance, num_frames: int) -> Labels:
        """Fetch an utterance's labels, and check them against the model and the length of its features."""
        assert utterance.labels
        stored = fetch_from(self.spool, utterance.labels)
        if self.are_posteriors:
            length, records = _unpack_posteriors(stored)
            transition_ids = records["label"]
            frames = records["frame"]
            weights = records["weight"]
            fits_model = self.transitions.has_ids(transition_ids)
        else:
            length = len(stored)
            transition_ids = stored
            frames = np.arange(length)
            weights = np.ones(length, np.float32)
            fits_model = self.transitions.is_path(transition_ids)
        if not fits_model:
            raise VtlnError(
                f"{self.source}: utterance {utterance.key}: its transition-ids come from another model."
                " Align with the model in the alignment directory."
            )
        if length != num_frames:
            raise VtlnError(
                f"{self.source}: utterance {utterance.key} has {length} frames there, but its features have"
                f" {num_frames}. Align these features again."
            )
        return Labels(frames, self.transitions.pdf.take(transition_ids), weights, self.is_speech.take(transition_ids))


def park_alignments(
    data: DataDir,
    labels: Iterable[tuple[str, np.ndarray]],
    *,
    source: str,
    transitions: Transitions,
    silence: np.ndarray,
    staging: Path,
    are_posteriors: bool = False,
) -> tuple[DataDir, Alignments]:
    """Copy labels into a scratch file under `staging`, and tell each utterance where its own stand.

    `silence` has the phones of silence.
    """
    spool = str(staging / SCRATCH / "labels")
    slots: dict[str, Slot] = {}
    with naming(spool), open(spool, "wb") as stream:
        for key, array in labels:
            if key in slots:
                raise VtlnError(f"{source}: duplicate key {key}.")
            slots[key] = park(stream, array)
    is_speech = ~np.isin(transitions.phone, silence)
    return data.with_labels(slots), Alignments(source, spool, transitions, is_speech, are_posteriors)


def _stored_labels(ali_dir: PathLike, posteriors: str | None) -> Iterator[tuple[str, np.ndarray]]:
    if posteriors:
        for key, (length, records) in read_table(posteriors, read_posteriors):
            yield key, _pack_posteriors(length, records)
    else:
        yield from read_alignments(ali_dir)


def attach_alignments(
    data: DataDir,
    *,
    lang_dir: PathLike,
    ali_dir: PathLike,
    posteriors: str | None,
    transitions: Transitions,
    staging: Path,
) -> tuple[DataDir, Alignments]:
    """Park the labels that a user gave, and say how they fail to match the data."""
    check_same_phones(lang_dir, ali_dir)
    source = posteriors or str(ali_dir)
    wanted = data.utt2spk
    foreign = []

    def wanted_labels() -> Iterator[tuple[str, np.ndarray]]:
        for key, labels in _stored_labels(ali_dir, posteriors):
            if key in wanted:
                yield key, labels
            else:
                foreign.append(key)

    data, alignments = park_alignments(
        data,
        wanted_labels(),
        source=source,
        transitions=transitions,
        silence=silence_phones(lang_dir),
        staging=staging,
        are_posteriors=bool(posteriors),
    )
    num_unlabelled = sum(not utterance.labels for utterance in data.utterances)
    require(num_unlabelled < len(wanted), f"{source}: it has none of the utterances of {data.path}.")
    warn_about(foreign, f"{source}: utterances are not in {data.path}")
    if num_unlabelled:
        log.info("%d of %d utterances have no alignment and are not used.", num_unlabelled, len(wanted))
    return data, alignments
