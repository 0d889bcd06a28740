"""Fast VTLN for the speakers of a data directory, from stored features or from audio."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from ..audio.faults import skipping_bad_audio
from ..frontends.base import Analysis
from ..gmm.model import Gmms
from ..kaldi.data.datadir import DataDir, Speaker
from ..kaldi.data.feature_sources import AudioSource, MatrixSource
from ..kaldi.results import WarpEstimate
from ..support.errors import VtlnError
from . import fast
from .search import best_of
from .speakers import adaptation_units


@dataclass(frozen=True, eq=False)
class SourceSummariser:
    """Reduces a data directory's utterances to the loudness and low cepstra that the fast warp search models.

    `source` reads the utterances, as audio or as stored features.
    """

    source: AudioSource | MatrixSource
    summary: np.ndarray  # (summary dim, source.dim)

    def loudness(self, frames: Analysis) -> np.ndarray:
        return self.summarise(frames, 1.0)[:, 0]

    def select(self, frames: Analysis, chosen: np.ndarray | slice) -> Analysis:
        return frames.select(chosen)

    def concatenate(self, segments: Sequence[Analysis]) -> Analysis:
        values = np.concatenate([segment.values for segment in segments])
        log_energy = np.concatenate([segment.log_energy for segment in segments])
        return Analysis(values, log_energy)

    def summarise(self, frames: Analysis, warp: float) -> np.ndarray:
        return self.source.features(frames, warp) @ self.summary.T


def train_on_data(summariser: SourceSummariser, data: DataDir, num_gauss: int) -> Gmms:
    """Train the reference GMM of fast VTN on the speakers of a data directory."""
    with skipping_bad_audio(), summariser.source.open(data.table) as analyse:
        # The iterators are lazy: only the utterances that training uses are read.
        speakers = [chain.from_iterable(map(analyse, speaker.utterances)) for speaker in data.speakers]
        gmm = fast.train_reference_gmm(summariser, speakers, num_gauss)
    if gmm is None:
        raise VtlnError(f"{data.table}: no speaker has {fast.MIN_FRAMES} frames of speech.")
    return gmm


def search_speakers(
    search: fast.FastVtn[Analysis],
    source: AudioSource | MatrixSource,
    table: Path,
    per_utterance: bool,
    speakers: Iterable[Speaker],
) -> Iterator[tuple[str, WarpEstimate]]:
    """Run fast VTN, and yield each speaker's id and warp estimate, or with `per_utterance` each utterance's."""
    with source.open(table) as analyse:
        for speaker in speakers:
            for key, utterances in adaptation_units(speaker, per_utterance):
                estimate = best_of(search.warps, *search.score(chain.from_iterable(map(analyse, utterances))))
                if isinstance(source, MatrixSource):
                    estimate = replace(estimate, raw_transform=source.family.cached_static(estimate.warp))
                yield key, estimate
