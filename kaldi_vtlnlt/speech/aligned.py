"""One speaker's aligned frames in the model's feature space, in chunks of bounded size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..estimation.likelihood import Alignment, Frames, Scorer
from ..estimation.pipeline import Pipeline
from ..estimation.retiming import retime
from ..kaldi.data.datadir import DataDir, FeatureReader, Speaker, Utterance
from ..kaldi.models.expdir import read_system
from ..kaldi.models.model import AcousticModel
from ..support.atomic import PathLike
from ..support.errors import require
from ..warping.transforms import apply_transform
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
    silence_weight: float
    max_frames: int | None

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
        aligned = cls(
            table=data.table,
            model=model,
            pipeline=pipeline,
            alignments=alignments,
            silence_weight=silence_weight,
            max_frames=max_frames,
        )
        return data, aligned

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer(self.model.gmms)

    def reader(self) -> FeatureReader:
        return FeatureReader(self.table, self.pipeline.raw_dim)

    def weighted(self, labels: Labels) -> Labels:
        """With the silence weight applied, and without the frames that it leaves no weight."""
        weights = np.where(labels.is_speech, labels.weights, labels.weights * np.float32(self.silence_weight))
        return labels._replace(weights=weights).select(np.flatnonzero(weights))


def adaptation_units(speaker: Speaker, per_utterance: bool) -> list[tuple[str, Sequence[Utterance]]]:
    """The key and the utterances of whatever gets a warp of its own: the speaker, or each utterance."""
    if per_utterance:
        return [(utterance.key, [utterance]) for utterance in speaker.utterances]
    return [(speaker.name, speaker.utterances)]


class LabelledUtterance(NamedTuple):
    utterance: Utterance
    features: np.ndarray  # (frames, raw dim), as stored
    labels: Labels  # of the frames that are used, before the silence weight


@dataclass(eq=False)
class Speech:
    """The aligned frames of some utterances of one speaker. Iterating gives chunks of `Frames`, as often as wanted."""

    data: AlignedData
    reader: FeatureReader
    utterances: Sequence[Utterance]
    cmvn: np.ndarray | None
    keep: bool = True  # keep the chunks for the next pass, if they are small enough
    _other_scorer: Scorer | None = None  # see `scored_by`
    _retiming_transform: np.ndarray | None = None  # see `retimed`
    _kept: list[Frames] | None = field(default=None, init=False)

    @property
    def scorer(self) -> Scorer:
        return self._other_scorer or self.data.scorer

    def scored_by(self, scorer: Scorer) -> Speech:
        """The same speech, under other Gaussians than the model's."""
        return replace(self, _other_scorer=scorer)

    def retimed(self, transform: np.ndarray) -> Speech:
        """The same speech, with the state boundaries that suit the transformed features. Posteriors have none."""
        if self.data.alignments.are_posteriors:
            return self
        return replace(self, _retiming_transform=transform)

    def labelled(self) -> Iterator[LabelledUtterance]:
        """The utterances that have labels, as far as --max-frames allows."""
        budget = SpeechBudget(self.data.max_frames)
        for utterance in self.utterances:
            if not utterance.labels or budget.is_spent:
                continue
            features = self.reader.features(utterance)
            labels = budget.take(self.data.alignments.labels(utterance, len(features)))
            if len(labels.frames) > 0:
                yield LabelledUtterance(utterance, features, labels)

    def __iter__(self) -> Iterator[Frames]:
        if self._kept is not None:
            yield from self._kept
            return
        chunks: list[Frames] = []
        num_bytes = 0
        keeping = self.keep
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
        """Short utterances are joined into batches of about one chunk, because each chunk has a fixed cost."""
        batch: list[LabelledUtterance] = []
        batch_frames = 0
        for labelled in self.labelled():
            if self._retiming_transform is not None:
                labelled = self._retime(labelled, self._retiming_transform)
            if batch and batch_frames + len(labelled.features) > _CHUNK_FRAMES:
                yield from self._chunks(batch)
                batch = []
                batch_frames = 0
            batch.append(labelled)
            batch_frames += len(labelled.features)
        if batch:
            yield from self._chunks(batch)

    def _retime(self, labelled: LabelledUtterance, transform: np.ndarray) -> LabelledUtterance:
        labels = labelled.labels
        features = self.data.pipeline(labelled.features, self.cmvn)[labels.frames]
        pdfs, is_speech = retime(self.scorer, apply_transform(transform, features), labels.pdfs, labels.is_speech)
        return labelled._replace(labels=labels._replace(pdfs=pdfs, is_speech=is_speech))

    def _chunks(self, batch: list[LabelledUtterance]) -> Iterator[Frames]:
        """Only the frames that have weight go through the pipeline, and at once in the order of their tiles."""
        pipeline = self.data.pipeline
        padded, starts = pipeline.pad([labelled.features for labelled in batch], self.cmvn)
        # From here on, a frame's number is the row of `padded` where its window begins.
        joined = self.data.weighted(Labels.join([labelled.labels for labelled in batch], starts))
        for start in range(0, len(joined.frames), _CHUNK_FRAMES):
            labels = joined.select(slice(start, start + _CHUNK_FRAMES))
            alignment = Alignment(self.scorer, labels.pdfs, labels.weights)
            yield Frames(alignment, pipeline.project(padded, labels.frames[alignment.order]))
