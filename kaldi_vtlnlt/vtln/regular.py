"""Regular VTLN: a grid search that extracts the features at every warp, from spectra that are computed once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..audio.faults import was_skipped
from ..frontends.base import Analysis
from ..gmm.likelihood import TileLayout
from ..gmm.pipeline import cmvn_stats
from ..kaldi.data.datadir import Speaker, StoredUtterance
from ..kaldi.data.feature_sources import Analyser, AudioSource
from ..kaldi.results import WarpEstimate
from ..support.spool import LongMatrix
from .realignment import TranscriptScorer
from .search import best_of
from .speakers import SpeechSource, adaptation_units
from .speech import Alignment, AlignmentModel, SpeechBudget

_MAX_CACHED_BYTES = 150 << 20  # of one speaker's spectra; what does not fit is analysed a second time


class _CachingAnalyser:
    """Computes and caches one speaker's spectra, which are needed twice: for CMVN, and then for log-likelihoods.

    An utterance's spectra form one matrix, with the log energy in its last column. Most of a long utterance's matrix is
    spooled to a temporary file.
    """

    def __init__(self, analyse: Analyser) -> None:
        self._analyse = analyse
        self._cache: dict[tuple[object, ...], LongMatrix] = {}
        self._num_bytes = 0

    def __call__(self, utterance: StoredUtterance) -> LongMatrix:
        # The cache is not keyed by utterance id, because --cmvn-data may use the same id for other audio.
        audio = (utterance.entry, utterance.segment, utterance.channel, utterance.fault)
        if audio in self._cache:
            return self._cache[audio]
        spectra = LongMatrix(np.column_stack(part).astype(np.float32) for part in self._analyse(utterance))
        if was_skipped(utterance.key):
            return LongMatrix()
        self._num_bytes += sum(block.nbytes for block in spectra.blocks())
        if self._num_bytes < _MAX_CACHED_BYTES:
            self._cache[audio] = spectra
        return spectra


def _as_analysis(block: np.ndarray) -> Analysis:
    return Analysis(block[:, :-1], block[:, -1])


class _Curve(NamedTuple):
    """The log-likelihood of one utterance at each warp, and its weighted number of frames."""

    scores: np.ndarray  # the log-likelihood at each warp
    frames: float


@dataclass(frozen=True, eq=False)
class RegularVtln:
    """The regular VTLN search as a job: called with speakers, it yields each speaker's id and warp estimate.

    With `per_utterance`, it yields each utterance's id and estimate.
    """

    scoring: AlignmentModel
    labels: SpeechSource
    source: AudioSource
    warps: np.ndarray
    per_utterance: bool
    transcript_scorer: TranscriptScorer | None  # None keeps the given alignment at every warp
    cmvn_utterances: dict[str, Sequence[StoredUtterance]]

    def __call__(self, speakers: Iterable[Speaker]) -> Iterator[tuple[str, WarpEstimate]]:
        with self.source.open(self.labels.table) as analyser:
            for speaker in speakers:
                analyse = _CachingAnalyser(analyser)
                cmvn = self._cmvn_at_each_warp(speaker, analyse)
                for key, utterances in adaptation_units(speaker, self.per_utterance):
                    yield key, self._estimate(utterances, analyse, cmvn)

    def _cmvn_at_each_warp(self, speaker: Speaker, analyse: _CachingAnalyser) -> np.ndarray:
        """Accumulate a speaker's CMVN statistics at each warp, as (warps, 2, raw dim + 1).

        They are left at zero if the model uses no mean normalisation, or the speaker has no alignments.
        """
        cmvn = np.zeros((len(self.warps), 2, self.source.dim + 1))
        is_aligned = any(utterance.labels for utterance in speaker.utterances)
        if self.scoring.pipeline.norm_means and is_aligned:
            for utterance in self.cmvn_utterances[speaker.name]:
                for analysis in map(_as_analysis, analyse(utterance).blocks()):
                    for index, warp in enumerate(self.warps):
                        cmvn[index] += cmvn_stats([self.source.features(analysis, warp)], self.source.dim)
        return cmvn

    def _estimate(
        self, utterances: Sequence[StoredUtterance], analyse: _CachingAnalyser, cmvn: np.ndarray
    ) -> WarpEstimate:
        budget = SpeechBudget(self.scoring.max_frames)
        scores = np.zeros(len(self.warps))
        frames = []
        for utterance in utterances:
            if not utterance.labels or budget.is_spent:
                continue
            spectra = analyse(utterance)
            if was_skipped(utterance.key):
                continue
            alignment = self.scoring.weighted(budget.take(self.labels.alignment(self.scoring, utterance, spectra.rows)))
            for analysis, part in self._parts(spectra, alignment):
                if curve := self._curve(utterance, analysis, part, cmvn):
                    scores += curve.scores
                    frames.append(curve.frames)
        return best_of(self.warps, scores, sum(frames))

    def _parts(self, spectra: LongMatrix, alignment: Alignment) -> Iterator[tuple[Analysis, Alignment]]:
        """Yield an utterance's spectra in consecutive blocks of frames, each with its part of the alignment.

        If the search realigns at each warp, it needs the whole utterance, which is then yielded as one block.
        """
        blocks = (
            [np.concatenate(list(spectra.blocks()))] if self.transcript_scorer and spectra.rows else spectra.blocks()
        )
        start = 0
        for block in blocks:
            part = alignment.select((start <= alignment.frames) & (alignment.frames < start + len(block)))
            yield _as_analysis(block), part._replace(frames=part.frames - start)
            start += len(block)

    def _features_at_each_warp(self, analysis: Analysis, cmvn: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the model's (frames, dim) input at each warp."""
        for warp, stats in zip(self.warps, cmvn, strict=True):
            yield self.scoring.pipeline(self.source.features(analysis, warp), stats)

    def _curve(
        self, utterance: StoredUtterance, analysis: Analysis, alignment: Alignment, cmvn: np.ndarray
    ) -> _Curve | None:
        """Return an utterance's log-likelihood at each warp; None if it cannot be aligned or has no weighted frame."""
        warped = self._features_at_each_warp(analysis, cmvn)
        if self.transcript_scorer:
            nearest_to_one = np.abs(self.warps - 1).argmin()
            stored = self.source.features(analysis, self.warps[nearest_to_one])
            unwarped = self.scoring.pipeline(stored, cmvn[nearest_to_one])
            viterbi_scores = self.transcript_scorer.scores(
                self.scoring, utterance.key, utterance.words, unwarped, warped
            )
            if viterbi_scores is None:
                return None
            return _Curve(viterbi_scores, float(alignment.weights.sum()))
        if len(alignment.frames) == 0:
            return None
        layout = TileLayout(self.scoring.scorer, alignment.pdfs, alignment.weights)
        columns = alignment.frames[layout.order]
        scores = [layout.log_likelihood(features.T[:, columns]) for features in warped]
        return _Curve(np.array(scores), layout.count)
