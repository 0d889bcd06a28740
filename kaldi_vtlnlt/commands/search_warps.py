"""`search-warps`: the grid search for any front end, with each frame's spectrum computed once for all warps."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..aligned.labels import Labels, SpeechBudget
from ..aligned.realignment import Realignment
from ..aligned.speech import AlignedData, adaptation_units
from ..estimation.likelihood import Alignment
from ..estimation.pipeline import cmvn_stats
from ..estimation.search import Estimate
from ..features.sources import Analyser, AudioSource, FbankSource, frontend_source
from ..features.warp_map import mention_warp_tables
from ..frontends.base import Analysis
from ..kaldi.data.datadir import DataDir, Speaker, Utterance
from ..kaldi.data.feature_config import config_to_make, disagreement
from ..kaldi.data.skipping import was_skipped
from ..kaldi.data.speaker_jobs import run_by_speaker
from ..kaldi.data.transcripts import with_transcripts
from ..options import warn_unused, with_shared_options
from ..results.directory import JobResults, Warps, best_of, open_results, staged_results
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import abbreviate_keys, log, require
from ..support.spool import LongMatrix
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid

_KEPT_BYTES = 150 << 20  # of one speaker's spectra; what does not fit is analysed a second time


@with_shared_options
def search_warps(
    data_dir: PathLike,
    lang_dir: PathLike,
    ali_dir: PathLike,
    out_dir: PathLike,
    *,
    frontend: str = "kaldi",
    mfcc_config: PathLike | None = None,
    fbank_config: PathLike | None = None,
    warp_function: str | None = None,
    order: int | None = None,
    channel: int | None = None,
    from_fbank: PathLike | None = None,
    min_warp: float = DEFAULT_MIN_WARP,
    max_warp: float = DEFAULT_MAX_WARP,
    warp_step: float = 0.02,
    silence_weight: float = 0.0,
    max_frames: int | None = None,
    per_utterance: bool = False,
    posteriors: str | None = None,
    realign: bool = False,
    cmvn_data: PathLike | None = None,
    nj: int | None = None,
    cmd: str | None = None,
) -> Warps:
    """Find warps for a front end, by making its features at every warp.

    `out_dir` gets spk2warp, which is for --vtln-map. With the kaldi `frontend` this is regular VTLN.

    Args:
        data_dir: The Kaldi data directory of the speakers, with their audio.
        lang_dir: The lang directory of the model, which names the silence phones.
        ali_dir: The directory with the model, final.mdl, and its alignments of this data, ali.N.gz.
        out_dir: Where the warps go.

    Options:
        {frontend}
        {config_of_data}
        {per_utterance}
        max_frames: Use only the first so many speech frames of each speaker. By default all are used.

    Options for the front end:
        {frontend_settings}
        {from_fbank}

    Options for the search:
        {grid}
        {labels}
        {realign}
        cmvn_data: Take each speaker's CMVN from this data directory, if `data_dir` is a part of it.

    Options for jobs:
        {jobs}

    Returns:
        The warp, the count of frames and the 90% interval of each speaker, or of each utterance.

    Example:
        kaldi-vtlnlt search-warps --frontend=ife data/kids data/lang exp/tri_ali_kids exp/ife_kids
    """
    refuse_overwrite([out_dir], [data_dir, lang_dir, ali_dir, cmvn_data])
    require(not (realign and (max_frames or posteriors)), "--realign does not go with --max-frames or --posteriors.")
    config_file = config_to_make(data_dir, mfcc_config, fbank_config)
    config = config_file.config
    source = frontend_source(
        frontend, config_file, warp_function=warp_function, order=order, channel=channel, from_fbank=from_fbank
    )
    data = source.read(data_dir)
    if isinstance(source, FbankSource):
        warn_unused("with --from-fbank, which reads no audio", channel=channel)
        source.check(data)
    else:
        mention_warp_tables(data.path, "The search starts from the audio, so its warps replace those.")
        # The alignments, and so the model, most likely go with the features that the directory records.
        problem = disagreement(data, config, config_file.name)
        if problem:
            log.warning("%s Going by %s.", problem, config_file.name)
    warps = warp_grid(min_warp, max_warp, warp_step)
    cmvn_utterances = _cmvn_utterances(data, source, cmvn_data)
    realignment = None
    if realign:
        data = with_transcripts(data, lang_dir)
        realignment = Realignment(Path(ali_dir) / "tree", Path(lang_dir))

    with staged_results(out_dir) as out:
        data, aligned = AlignedData.attach(
            data,
            raw_dim=source.dim,
            lang_dir=lang_dir,
            ali_dir=ali_dir,
            posteriors=posteriors,
            silence_weight=silence_weight,
            max_frames=max_frames,
            staging=out,
        )
        if not aligned.pipeline.norm_means:
            warn_unused("on a model that does not normalise means", cmvn_data=cmvn_data)
        task = _SearchTask(
            data=aligned,
            source=source,
            warps=warps,
            per_utterance=per_utterance,
            realignment=realignment,
            cmvn_utterances=cmvn_utterances,
        )
        jobs = run_by_speaker(task, data.speakers, out, name="search", nj=nj, cmd=cmd)
        results = JobResults(jobs, warps, per_utterance)
        results.write(out, config, frontend=frontend, warp_function=source.frontend.warp_function)
    results.summarise()
    return results.found


def _cmvn_utterances(data: DataDir, source: AudioSource, cmvn_data: PathLike | None) -> dict[str, Sequence[Utterance]]:
    """Find the utterances over which each speaker is normalised."""
    whole = source.read(cmvn_data) if cmvn_data else data
    utterances: dict[str, Sequence[Utterance]] = {speaker.name: speaker.utterances for speaker in whole.speakers}
    missing = [speaker.name for speaker in data.speakers if speaker.utterances and not utterances.get(speaker.name)]
    require(not missing, f"{cmvn_data}: it lacks the speakers {abbreviate_keys(missing)}.")
    return utterances


class _CachingAnalyser:
    """A speaker's spectra are needed twice: for the CMVN at each warp, and then for the scores.

    An utterance's are one matrix, with the log energy in its last column. Of a long one, most wait in a scratch file.
    """

    def __init__(self, analyse: Analyser) -> None:
        self._analyse = analyse
        self._kept: dict[tuple[object, ...], LongMatrix] = {}
        self._num_bytes = 0

    def __call__(self, utterance: Utterance) -> LongMatrix:
        # Not the utterance's key, which --cmvn-data may give to other audio.
        audio = (utterance.entry, utterance.segment, utterance.channel, utterance.fault)
        if audio in self._kept:
            return self._kept[audio]
        spectra = LongMatrix(np.column_stack(part).astype(np.float32) for part in self._analyse(utterance))
        if was_skipped(utterance.key):
            return LongMatrix()
        self._num_bytes += sum(block.nbytes for block in spectra.blocks())
        if self._num_bytes < _KEPT_BYTES:
            self._kept[audio] = spectra
        return spectra


def _as_analysis(block: np.ndarray) -> Analysis:
    return Analysis(block[:, :-1], block[:, -1])


class _Curve(NamedTuple):
    """How well one utterance suits the model."""

    scores: np.ndarray  # the log-likelihood at each warp
    frames: float


@dataclass(frozen=True, eq=False)
class _SearchTask:
    """What each job does with its speakers."""

    data: AlignedData
    source: AudioSource
    warps: np.ndarray
    per_utterance: bool
    realignment: Realignment | None  # None keeps the given alignment at every warp
    cmvn_utterances: dict[str, Sequence[Utterance]]

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        with self.source.open(self.data.table) as analyser, open_results(directory, self.warps) as results:
            for speaker in speakers:
                analyse = _CachingAnalyser(analyser)
                cmvn = self._cmvn_at_each_warp(speaker, analyse)
                for key, utterances in adaptation_units(speaker, self.per_utterance):
                    results.add(key, self._estimate(utterances, analyse, cmvn))

    def _cmvn_at_each_warp(self, speaker: Speaker, analyse: _CachingAnalyser) -> np.ndarray:
        """Accumulate (warps, 2, raw dim + 1) statistics. They stay zero where nothing would use them."""
        cmvn = np.zeros((len(self.warps), 2, self.source.dim + 1))
        is_aligned = any(utterance.labels for utterance in speaker.utterances)
        if self.data.pipeline.norm_means and is_aligned:
            for utterance in self.cmvn_utterances[speaker.name]:
                for analysis in map(_as_analysis, analyse(utterance).blocks()):
                    for index, warp in enumerate(self.warps):
                        cmvn[index] += cmvn_stats([self.source.features(analysis, warp)], self.source.dim)
        return cmvn

    def _estimate(self, utterances: Sequence[Utterance], analyse: _CachingAnalyser, cmvn: np.ndarray) -> Estimate:
        budget = SpeechBudget(self.data.max_frames)
        scores = np.zeros(len(self.warps))
        frames = []
        for utterance in utterances:
            if not utterance.labels or budget.is_spent:
                continue
            spectra = analyse(utterance)
            if was_skipped(utterance.key):
                continue
            labels = self.data.weighted(budget.take(self.data.alignments.labels(utterance, spectra.rows)))
            for analysis, own_labels in self._parts(spectra, labels):
                if curve := self._curve(utterance, analysis, own_labels, cmvn):
                    scores += curve.scores
                    frames.append(curve.frames)
        return best_of(self.warps, scores, sum(frames))

    def _parts(self, spectra: LongMatrix, labels: Labels) -> Iterator[tuple[Analysis, Labels]]:
        """Give each part of an utterance its labels. It is scored as one of its own, unless it must be aligned."""
        blocks = [np.concatenate(list(spectra.blocks()))] if self.realignment and spectra.rows else spectra.blocks()
        start = 0
        for block in blocks:
            own = labels.select((start <= labels.frames) & (labels.frames < start + len(block)))
            yield _as_analysis(block), own._replace(frames=own.frames - start)
            start += len(block)

    def _features_at_each_warp(self, analysis: Analysis, cmvn: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the model's (frames, dim) input at each warp."""
        for warp, stats in zip(self.warps, cmvn, strict=True):
            yield self.data.pipeline(self.source.features(analysis, warp), stats)

    def _curve(self, utterance: Utterance, analysis: Analysis, labels: Labels, cmvn: np.ndarray) -> _Curve | None:
        """Score an utterance at each warp. Return None if it cannot be aligned, or has no frame that counts."""
        warped = self._features_at_each_warp(analysis, cmvn)
        if self.realignment:
            nearest_to_one = np.abs(self.warps - 1).argmin()
            stored = self.source.features(analysis, self.warps[nearest_to_one])
            unwarped = self.data.pipeline(stored, cmvn[nearest_to_one])
            viterbi_scores = self.realignment.scores(self.data, utterance, unwarped, warped)
            if viterbi_scores is None:
                return None
            return _Curve(viterbi_scores, float(labels.weights.sum()))
        if len(labels.frames) == 0:
            return None
        alignment = Alignment(self.data.scorer, labels.pdfs, labels.weights)
        columns = labels.frames[alignment.order]
        scores = [alignment.log_likelihood(features.T[:, columns]) for features in warped]
        return _Curve(np.array(scores), alignment.count)
