"""A corpus's audio as Vosk and fast VTN take it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count
from pathlib import Path

import numpy as np

from ...frontends import make_frontend
from ...kaldi.data.recordings import LOUDEST_CHANNEL, AudioReader
from ...vtln.fast import summary_matrix
from ...warping.config import FeatureConfig
from ..corpus.turns import Corpus, Turn
from ..sample.pieces import Piece, cut_at_pauses, frame_levels, is_steady, longest_piece

_FRAMES_PER_SECOND = 100  # of the levels that pauses are found in
_VOICE_SECONDS = 30.0  # of each speaker, for fast VTN


class AudioPieces:
    """Cuts recordings into files of raw 16-bit samples, and computes features."""

    def __init__(self, corpus: Corpus, config: FeatureConfig, scratch: Path) -> None:
        self._corpus = corpus
        self._reader = AudioReader(corpus.table, config, LOUDEST_CHANNEL, as_recorded=True)
        self._frontend = make_frontend("kaldi", config, warp_function=None, order=None)
        self._to_cepstra = summary_matrix(config, config.dim).T
        self._scratch = scratch.absolute()
        self._numbers = count()

    def cut(self, turn: Turn, seconds: float) -> Iterator[Piece]:
        """Cut a recording's first `seconds` into pieces."""
        excerpt = self._reader.excerpt(turn.utterance, seconds)
        frame_length = self._reader.rate // _FRAMES_PER_SECOND
        levels = frame_levels(excerpt.samples, frame_length)
        if not len(levels):
            return
        is_only_one = len(self._corpus.speakers[turn.speaker]) == 1
        spans = cut_at_pauses(levels, round(longest_piece(turn, is_only_one) * _FRAMES_PER_SECOND))
        spans = [(start, end) for start, end in spans if not is_steady(levels[start:end])]
        for span in spans:
            start, end = span
            samples = excerpt.samples[start * frame_length : end * frame_length]
            key = str(next(self._numbers))
            file = self._scratch / f"{key}.raw"
            file.write_bytes(samples.round().clip(-32768, 32767).astype(np.int16).tobytes())
            yield Piece(
                key=key,
                turn=turn,
                entry=str(file),
                seconds=len(samples) / self._reader.rate,
                is_first=span == spans[0],
                is_last=span == spans[-1] and excerpt.is_whole,
            )

    def cepstra(self, turn: Turn, seconds: float) -> np.ndarray:
        samples = self._reader.excerpt(turn.utterance, seconds).samples
        return self._frontend(samples, 1.0, 0) @ self._to_cepstra

    def features_of_speaker(self, speaker: str) -> Iterator[np.ndarray]:
        """Compute features from the speaker's first recordings, whether those are in the sample or not."""
        seconds = _VOICE_SECONDS
        for turn in self._corpus.speakers[speaker]:
            samples = self._reader.excerpt(turn.utterance, _VOICE_SECONDS).samples
            yield self._frontend(samples, 1.0, 0)
            seconds -= len(samples) / self._reader.rate
            if seconds <= 0:
                return
