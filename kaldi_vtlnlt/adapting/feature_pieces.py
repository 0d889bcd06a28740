"""Stored features in pieces, and scratch data directories of any such pieces."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count
from pathlib import Path

import numpy as np

from ..estimation.fast import summary_matrix
from ..kaldi.data.datadir import DataDir, FeatureReader
from ..kaldi.data.feature_config import copy_feature_config
from ..kaldi.data.writing import write_speakers
from ..kaldi.tables.writing import open_archive
from ..support.textfile import write_map
from ..warping.config import FeatureConfig
from .corpus import Corpus, Recording
from .pauses import cut_at_pauses
from .quiet import silently
from .sample import Piece, longest_piece

_SHORTEST_TO_SPLIT = 1.0  # seconds
_SPLIT_SHARE = 0.75  # with pieces of at most so much of a recording, it gives two of at least a quarter


class FeaturePieces:
    """A piece keeps the CMVN statistics of all its speaker's features, so transforms suit the data directory itself."""

    def __init__(self, data: DataDir, corpus: Corpus, config: FeatureConfig, dim: int, scratch: Path) -> None:
        self._data = data
        self._corpus = corpus
        self._config = config
        self._dim = dim
        self._scratch = scratch.absolute()
        self.frame_seconds = config.frame_shift / 1000
        self._level_row = summary_matrix(config, dim)[0]
        self._numbers = count()
        path = self._scratch / "cmvn.ark"
        with FeatureReader(data.table, dim) as reader, open_archive(path) as archive:
            for speaker in data.speakers:
                if speaker.utterances:
                    archive.write(speaker.name, reader.cmvn(speaker), double=True)
        self._cmvn = {speaker: f"{path}:{offset}" for speaker, offset in archive.offsets.items()}

    def cut_all(self) -> list[Piece]:
        """For adapting on everything. A recording without frames is one empty piece."""
        pieces = []
        with FeatureReader(self._data.table, self._dim) as reader:
            for recording in self._corpus.recordings:
                features = reader.features(recording.utterance)
                pieces += self._cut(recording, features, longest_piece(recording, is_only_one=False))
        return pieces

    def cut_for_check(self, recording: Recording, seconds: float) -> list[Piece]:
        """A speaker's only recording is cut however short it is, since each half of the check needs some of it."""
        with FeatureReader(self._data.table, self._dim) as reader:
            features = reader.features(recording.utterance)
        if not len(features):
            return []
        is_only_one = len(self._corpus.speakers[recording.speaker]) == 1
        longest = longest_piece(recording, is_only_one)
        duration = len(features) * self.frame_seconds
        if is_only_one and duration >= _SHORTEST_TO_SPLIT:
            longest = min(longest, _SPLIT_SHARE * duration)
        return self._cut(recording, features, longest)

    def _cut(self, recording: Recording, features: np.ndarray, longest: float) -> list[Piece]:
        longest_frames = round(longest / self.frame_seconds)
        if len(features) <= longest_frames:
            seconds = len(features) * self.frame_seconds
            return [Piece(recording.key, recording, recording.utterance.entry, seconds, is_first=True, is_last=True)]

        spans = cut_at_pauses(features @ self._level_row, longest_frames)
        path = self._scratch / f"pieces.{next(self._numbers)}.ark"
        pieces = []
        with open_archive(path) as archive:
            for span in spans:
                start, end = span
                key = f"{recording.key}-frames-{start:07d}-{end:07d}"
                archive.write(key, features[start:end])
                piece = Piece(
                    key=key,
                    recording=recording,
                    entry=f"{path}:{archive.offsets[key]}",
                    seconds=(end - start) * self.frame_seconds,
                    is_first=span == spans[0],
                    is_last=span == spans[-1],
                )
                pieces.append(piece)
        return pieces

    def new_directory(self) -> Path:
        """The name of a scratch directory that no other step has."""
        return self._scratch / f"step.{next(self._numbers)}"

    def data_dir(self, pieces: Sequence[Piece]) -> Path:
        """A new data directory with these pieces as its utterances. It has no text."""
        directory = self.new_directory()
        directory.mkdir()
        write_map(directory / "feats.scp", {piece.key: piece.entry for piece in pieces})
        write_map(directory / "cmvn.scp", {piece.speaker: self._cmvn[piece.speaker] for piece in pieces})
        with silently():
            write_speakers(directory, {piece.key: piece.speaker for piece in pieces})
            copy_feature_config(self._data, directory, self._config)
        return directory
