"""Which frames a speaker's warp is estimated from, with which pdfs and weights."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..gmm.alignment import MAX_SEGMENT_FRAMES, AlignedFrames, apply_silence_weight
from ..gmm.likelihood import Scorer, TiledFrames, TileLayout
from ..gmm.pipeline import Pipeline
from ..kaldi.data.datadir import DataDir, FeatureReader, Speaker, StoredUtterance
from ..kaldi.model.expdir import check_same_phones, read_alignments, read_system, silence_phones
from ..kaldi.model.gmm_files import AcousticModel
from ..kaldi.model.transitions import Transitions
from ..kaldi.tables.reading import read_table
from ..kaldi.tables.values import POSTERIOR, read_posteriors
from ..support.atomic import SCRATCH, PathLike, naming
from ..support.errors import VtlnError, log, require, warn_about
from ..support.spool import Slot, fetch_from, park
from .warp_finder import SAMPLE_FRAMES

_ROUNDING = 1e-3  # of a frame: the posteriors of one frame do not add up to exactly 1

_CHUNK_FRAMES = 8192
_KEPT_BYTES = 100 << 20  # a speaker with more is read again in each pass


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

    def count_speech(self, utterance: StoredUtterance) -> float:
        """Count an utterance's frames of speech without reading its features."""
        if not utterance.labels:
            return 0.0
        stored = fetch_from(self.spool, utterance.labels)
        if not self.are_posteriors:
            return float(self.is_speech.take(stored, mode="clip").sum())
        _, records = _unpack_posteriors(stored)
        return float(self.is_speech.take(records["label"], mode="clip") @ records["weight"])

    def labels(self, utterance: StoredUtterance, num_frames: int) -> Labels:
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


@dataclass(frozen=True, eq=False)
class AlignedData:
    """How to get at the aligned speech of any speaker of a data directory."""

    table: Path  # the scp file, which messages name
    model: AcousticModel
    pipeline: Pipeline
    alignments: Alignments
    silence_weight: float = 0.0
    max_frames: int | None = None

    @classmethod
    def attach(
        cls,
        data: DataDir,
        *,
        raw_dim: int,
        lang_dir: PathLike,
        ali_dir: PathLike,
        posteriors: str | None,
        silence_weight: float,
        max_frames: int | None,
        staging: Path,
    ) -> tuple[DataDir, AlignedData]:
        """Read the model and the alignments. The directory comes back with each utterance's labels attached."""
        require(0 <= silence_weight <= 1, "--silence-weight must lie between 0 and 1.")
        require(max_frames is None or max_frames >= 1, "--max-frames must be at least 1.")
        model, pipeline = read_system(ali_dir, raw_dim)
        data, alignments = attach_alignments(
            data,
            lang_dir=lang_dir,
            ali_dir=ali_dir,
            posteriors=posteriors,
            transitions=model.transitions,
            staging=staging,
        )
        return data, cls(data.table, model, pipeline, alignments, silence_weight, max_frames)

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer(self.model.gmms)

    @cached_property
    def silence_pdfs(self) -> np.ndarray:
        is_silence = ~self.alignments.is_speech
        is_silence[0] = False  # there is no transition-id 0
        return np.array(sorted(set(self.model.transitions.pdf[is_silence].tolist())), np.intp)

    def reader(self) -> FeatureReader:
        return FeatureReader(self.table, self.pipeline.raw_dim)

    def weighted(self, labels: Labels) -> Labels:
        """Apply the silence weight, and drop the frames that it leaves no weight."""
        weights = apply_silence_weight(labels.weights, labels.is_speech, self.silence_weight)
        return labels._replace(weights=weights).select(np.flatnonzero(weights))


def adaptation_units(speaker: Speaker, per_utterance: bool) -> list[tuple[str, Sequence[StoredUtterance]]]:
    """List the key and the utterances of whatever gets a warp of its own: the speaker, or each utterance."""
    if per_utterance:
        return [(utterance.key, [utterance]) for utterance in speaker.utterances]
    return [(speaker.name, speaker.utterances)]


class LabelledUtterance(NamedTuple):
    utterance: StoredUtterance
    features: np.ndarray  # (frames, raw dim), as stored
    labels: Labels  # of the frames that are used, before the silence weight


@dataclass(eq=False)
class AlignedSpeech:
    """The aligned frames of one speaker. Iterating gives chunks of `TiledFrames`, as often as wanted."""

    data: AlignedData
    reader: FeatureReader
    utterances: Sequence[StoredUtterance]
    cmvn: np.ndarray | None
    _other_scorer: Scorer | None = None  # see `scored_by`
    _kept: list[TiledFrames] | None = field(default=None, init=False)

    @property
    def scorer(self) -> Scorer:
        return self._other_scorer or self.data.scorer

    def scored_by(self, scorer: Scorer) -> AlignedSpeech:
        """Return the same speech, under other Gaussians than the model's."""
        return replace(self, _other_scorer=scorer)

    def labelled(self) -> Iterator[LabelledUtterance]:
        """Yield the utterances that have labels, as far as --max-frames allows."""
        budget = SpeechBudget(self.data.max_frames)
        for utterance in self.utterances:
            if not utterance.labels or budget.is_spent:
                continue
            features = self.reader.features(utterance)
            labels = budget.take(self.data.alignments.labels(utterance, len(features)))
            if len(labels.frames) > 0:
                yield LabelledUtterance(utterance, features, labels)

    def _pieces(self, skip: int = 0) -> Iterator[AlignedFrames]:
        """Yield all the frames that have labels, silence included, in the order of time, less the first pieces."""
        pipeline = self.data.pipeline
        for _, features, labels in self.labelled():
            num_entries = len(labels.frames)
            length = math.ceil(num_entries / math.ceil(num_entries / MAX_SEGMENT_FRAMES))  # all about equal
            starts = range(0, num_entries, length)
            if skip < len(starts):
                padded, _ = pipeline.pad([features], self.cmvn)
                for start in starts[skip:]:
                    part = labels.select(slice(start, start + length))
                    yield AlignedFrames(
                        pipeline.project(padded, part.frames).T, part.pdfs, part.weights, part.is_speech
                    )
            skip = max(skip - len(starts), 0)

    @cached_property
    def _first_pieces(self) -> list[AlignedFrames]:
        pieces = []
        num_frames = 0.0
        for piece in self._pieces():
            pieces.append(piece)
            num_frames += float(piece.final_weights(self.data.silence_weight).sum())
            if num_frames >= SAMPLE_FRAMES:
                break
        return pieces

    @cached_property
    def sample(self) -> list[AlignedFrames]:
        """The first pieces, as many as a warp needs. Those with no weight are left out."""
        return [piece for piece in self._first_pieces if piece.final_weights(self.data.silence_weight).any()]

    def after_sample(self) -> Iterator[AlignedFrames]:
        """Read the pieces that follow `sample`."""
        return self._pieces(skip=len(self._first_pieces))

    def first_averages(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean frame of the first speech, and each pdf's share of it, from whichever reading has been done."""
        if self._kept:
            alignment, features = self._kept[0]
            return features @ alignment.weights / alignment.count, alignment.pdf_counts / alignment.count
        frames = AlignedFrames.join(self.sample).weighted(self.data.silence_weight)
        shares = frames.weights / frames.weights.sum()
        return shares @ frames.features, np.bincount(frames.pdfs, shares, minlength=self.scorer.gmms.num_pdfs)

    def __iter__(self) -> Iterator[TiledFrames]:
        if self._kept is not None:
            yield from self._kept
            return
        chunks: list[TiledFrames] = []
        num_bytes = 0
        keeping = True
        for frames in self._read():
            num_bytes += frames.features.nbytes + frames.layout.nbytes
            if num_bytes >= _KEPT_BYTES:
                keeping = False
                chunks.clear()
            if keeping:
                chunks.append(frames)
            yield frames
        if keeping:
            self._kept = chunks

    def _read(self) -> Iterator[TiledFrames]:
        """Read the speech in batches of about one chunk, because each chunk has a fixed cost."""
        batch: list[LabelledUtterance] = []
        batch_frames = 0
        for labelled in self.labelled():
            if batch and batch_frames + len(labelled.features) > _CHUNK_FRAMES:
                yield from self._chunks(batch)
                batch = []
                batch_frames = 0
            batch.append(labelled)
            batch_frames += len(labelled.features)
        if batch:
            yield from self._chunks(batch)

    def _chunks(self, batch: list[LabelledUtterance]) -> Iterator[TiledFrames]:
        """Put only the frames that have weight through the pipeline, and at once in the order of their tiles."""
        pipeline = self.data.pipeline
        padded, starts = pipeline.pad([labelled.features for labelled in batch], self.cmvn)
        # From here on, a frame's number is the row of `padded` where its window begins.
        joined = self.data.weighted(Labels.join([labelled.labels for labelled in batch], starts))
        for start in range(0, len(joined.frames), _CHUNK_FRAMES):
            labels = joined.select(slice(start, start + _CHUNK_FRAMES))
            alignment = TileLayout(self.scorer, labels.pdfs, labels.weights)
            yield TiledFrames(alignment, pipeline.project(padded, labels.frames[alignment.order]))
