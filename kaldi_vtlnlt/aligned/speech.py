"""One speaker's aligned frames in the model's feature space, in chunks of bounded size."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..estimation.likelihood import Alignment, Frames, Scorer
from ..estimation.pieces import MAX_PIECE_FRAMES, AlignedPiece, apply_silence_weight
from ..estimation.pipeline import Pipeline
from ..estimation.warp_finder import SAMPLE_FRAMES
from ..kaldi.data.datadir import DataDir, FeatureReader, Speaker, Utterance
from ..kaldi.model.expdir import read_system
from ..kaldi.model.gmm_files import AcousticModel
from ..support.atomic import PathLike
from ..support.errors import require
from .labels import Alignments, Labels, SpeechBudget, attach_alignments

_CHUNK_FRAMES = 8192
_KEPT_BYTES = 100 << 20  # a speaker with more is read again in each pass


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


def adaptation_units(speaker: Speaker, per_utterance: bool) -> list[tuple[str, Sequence[Utterance]]]:
    """List the key and the utterances of whatever gets a warp of its own: the speaker, or each utterance."""
    if per_utterance:
        return [(utterance.key, [utterance]) for utterance in speaker.utterances]
    return [(speaker.name, speaker.utterances)]


class LabelledUtterance(NamedTuple):
    utterance: Utterance
    features: np.ndarray  # (frames, raw dim), as stored
    labels: Labels  # of the frames that are used, before the silence weight


@dataclass(eq=False)
class AlignedSpeech:
    """The aligned frames of some utterances of one speaker. Iterating gives chunks of `Frames`, as often as wanted."""

    data: AlignedData
    reader: FeatureReader
    utterances: Sequence[Utterance]
    cmvn: np.ndarray | None
    _other_scorer: Scorer | None = None  # see `scored_by`
    _kept: list[Frames] | None = field(default=None, init=False)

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

    def _pieces(self, skip: int = 0) -> Iterator[AlignedPiece]:
        """Yield all the frames that have labels, silence included, in the order of time, less the first pieces."""
        pipeline = self.data.pipeline
        for _, features, labels in self.labelled():
            num_entries = len(labels.frames)
            length = math.ceil(num_entries / math.ceil(num_entries / MAX_PIECE_FRAMES))  # all about equal
            starts = range(0, num_entries, length)
            if skip < len(starts):
                padded, _ = pipeline.pad([features], self.cmvn)
                for start in starts[skip:]:
                    part = labels.select(slice(start, start + length))
                    yield AlignedPiece(pipeline.project(padded, part.frames).T, part.pdfs, part.weights, part.is_speech)
            skip = max(skip - len(starts), 0)

    @cached_property
    def _first_pieces(self) -> list[AlignedPiece]:
        pieces = []
        num_frames = 0.0
        for piece in self._pieces():
            pieces.append(piece)
            num_frames += float(piece.final_weights(self.data.silence_weight).sum())
            if num_frames >= SAMPLE_FRAMES:
                break
        return pieces

    @cached_property
    def sample(self) -> list[AlignedPiece]:
        """The first pieces, as many as a warp needs. Those with no weight are left out."""
        return [piece for piece in self._first_pieces if piece.final_weights(self.data.silence_weight).any()]

    def after_sample(self) -> Iterator[AlignedPiece]:
        """Read the pieces that follow `sample`."""
        return self._pieces(skip=len(self._first_pieces))

    def first_averages(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean frame of the first speech, and each pdf's share of it, from whichever reading has been done."""
        if self._kept:
            alignment, features = self._kept[0]
            return features @ alignment.weights / alignment.count, alignment.pdf_counts / alignment.count
        frames = AlignedPiece.join(self.sample).weighted(self.data.silence_weight)
        shares = frames.weights / frames.weights.sum()
        return shares @ frames.features, np.bincount(frames.pdfs, shares, minlength=self.scorer.gmms.num_pdfs)

    def __iter__(self) -> Iterator[Frames]:
        if self._kept is not None:
            yield from self._kept
            return
        chunks: list[Frames] = []
        num_bytes = 0
        keeping = True
        for frames in self._read():
            num_bytes += frames.features.nbytes + frames.alignment.nbytes
            if num_bytes >= _KEPT_BYTES:
                keeping = False
                chunks.clear()
            if keeping:
                chunks.append(frames)
            yield frames
        if keeping:
            self._kept = chunks

    def _read(self) -> Iterator[Frames]:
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

    def _chunks(self, batch: list[LabelledUtterance]) -> Iterator[Frames]:
        """Put only the frames that have weight through the pipeline, and at once in the order of their tiles."""
        pipeline = self.data.pipeline
        padded, starts = pipeline.pad([labelled.features for labelled in batch], self.cmvn)
        # From here on, a frame's number is the row of `padded` where its window begins.
        joined = self.data.weighted(Labels.join([labelled.labels for labelled in batch], starts))
        for start in range(0, len(joined.frames), _CHUNK_FRAMES):
            labels = joined.select(slice(start, start + _CHUNK_FRAMES))
            alignment = Alignment(self.scorer, labels.pdfs, labels.weights)
            yield Frames(alignment, pipeline.project(padded, labels.frames[alignment.order]))
