"""One speaker's aligned frames in the model's feature space, in chunks of bounded size."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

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

    table: Path
    model: AcousticModel
    pipeline: Pipeline
    alignments: Alignments
    silence_weight: float
    max_frames: int | None

    @classmethod
    def attach(
        cls,
        data: DataDir,
        raw_dim: int,
        lang_dir: PathLike,
        ali_dir: PathLike,
        posteriors: str | None,
        silence_weight: float,
        max_frames: int | None,
        staging: Path,
    ) -> tuple[DataDir, AlignedData]:
        require(0 <= silence_weight <= 1, "--silence-weight must lie between 0 and 1.")
        require(max_frames is None or max_frames >= 1, "--max-frames must be at least 1.")
        model, pipeline = read_system(ali_dir, raw_dim)
        data, alignments = attach_alignments(data, lang_dir, ali_dir, posteriors, model.transitions, staging)
        return data, cls(data.table, model, pipeline, alignments, silence_weight, max_frames)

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
    """What gets a warp of its own."""
    if per_utterance:
        return [(utterance.key, [utterance]) for utterance in speaker.utterances]
    return [(speaker.name, speaker.utterances)]


@dataclass(eq=False)
class Speech:
    """Iterating gives `Frames`, as often as wanted."""

    data: AlignedData
    reader: FeatureReader
    utterances: Sequence[Utterance]
    cmvn: np.ndarray | None
    scorer: Scorer
    retime_under: np.ndarray | None = None
    keep: bool = True

    def __post_init__(self) -> None:
        self._kept: list[Frames] | None = None

    def retimed(self, transform: np.ndarray) -> Speech:
        return self if self.data.alignments.are_posteriors else replace(self, retime_under=transform)

    def labelled(self) -> Iterator[tuple[Utterance, np.ndarray, Labels]]:
        """The stored features of each utterance that is used, with the labels of all its frames that are."""
        budget = SpeechBudget(self.data.max_frames)
        for utterance in self.utterances:
            if utterance.labels and not budget.is_spent:
                features = self.reader.features(utterance)
                labels = budget.take(self.data.alignments.labels(utterance, len(features)))
                if len(labels.frames):
                    yield utterance, features, labels

    def __iter__(self) -> Iterator[Frames]:
        if self._kept is not None:
            yield from self._kept
            return
        kept, size = list[Frames](), 0 if self.keep else _KEPT_BYTES
        for frames in self._read():
            size += frames.features.nbytes + frames.alignment.nbytes
            kept = [*kept, frames] if size < _KEPT_BYTES else []
            yield frames
        self._kept = kept if size < _KEPT_BYTES else None

    def _read(self) -> Iterator[Frames]:
        batch: list[tuple[np.ndarray, Labels]] = []
        size = 0
        for _, features, labels in self.labelled():
            if self.retime_under is not None:
                moved = apply_transform(self.retime_under, self.data.pipeline(features, self.cmvn)[labels.frames])
                pdfs, is_speech = retime(self.scorer, moved, labels.pdfs, labels.is_speech)
                labels = labels._replace(pdfs=pdfs, is_speech=is_speech)
            if size + len(features) > _CHUNK_FRAMES and batch:
                yield from self._chunks(batch)
                batch, size = [], 0
            batch.append((features, labels))
            size += len(features)
        if batch:
            yield from self._chunks(batch)

    def _chunks(self, batch: list[tuple[np.ndarray, Labels]]) -> Iterable[Frames]:
        pipeline = self.data.pipeline
        padded, starts = pipeline.pad([features for features, _ in batch], self.cmvn)
        joined = Labels(*map(np.concatenate, zip(*(labels for _, labels in batch), strict=True)))
        rows = joined.frames + np.repeat(starts, [len(labels.frames) for _, labels in batch])
        joined = self.data.weighted(joined._replace(frames=rows))
        for start in range(0, len(joined.frames), _CHUNK_FRAMES):
            labels = joined.select(slice(start, start + _CHUNK_FRAMES))
            alignment = Alignment(self.scorer, labels.pdfs, labels.weights)
            yield Frames(alignment, pipeline.project(padded, labels.frames[alignment.order]))
