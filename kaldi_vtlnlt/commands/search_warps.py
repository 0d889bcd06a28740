"""`search-warps`: the grid search for any front end, with each frame's spectrum computed once for all warps."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..estimation.likelihood import Alignment
from ..estimation.pipeline import cmvn_stats
from ..frontends.base import Analysis
from ..kaldi.data.datadir import Speaker, Utterance
from ..kaldi.data.speaker_jobs import run_by_speaker
from ..kaldi.data.transcripts import with_transcripts
from ..kaldi.tables.options import read_feature_config
from ..speech.aligned import AlignedData, adaptation_units
from ..speech.labels import SpeechBudget
from ..speech.realignment import Realignment
from ..speech.results import Warps, best_of, merge_results, open_results, staged_results
from ..speech.sources import Analyser, AudioSource, frontend_source
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import abbreviate_keys, require
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid

_KEPT_BYTES = 150 << 20  # of one speaker's spectra; what does not fit is analysed a second time


def search_warps(
    data_dir: PathLike,
    lang_dir: PathLike,
    ali_dir: PathLike,
    out_dir: PathLike,
    *,
    frontend: str = "kaldi",
    mfcc_config: PathLike = "conf/mfcc.conf",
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
        frontend: The front end that makes the features.
        mfcc_config: The compute-mfcc-feats configuration of the features.
        fbank_config: The compute-fbank-feats configuration, for log filterbank features in place of MFCCs.
        per_utterance: Find a warp for each utterance, and write utt2warp.
        max_frames: Use only the first so many speech frames of each speaker. By default all are used.

    Options for the front end:
        warp_function: How a warp moves each frequency. By default the front end takes its own.
        order: The order of the MVDR model. By default it is the paper's.
        channel: The channel to take of audio that has several, from 0.
        from_fbank: For the ife `frontend`: read stored fbank features of this configuration in place of audio.

    Options for the search:
        min_warp: The lowest warp of the grid. Children lie below 1.
        max_warp: The highest warp of the grid.
        warp_step: The step of the grid.
        silence_weight: The weight of frames of silence, from 0 to 1.
        posteriors: An rspecifier of transition-id posteriors, as from lattice-to-post, in place of the alignments.
        realign: Align afresh at every warp and take the Viterbi score. It is slow, and needs transcripts
            and the [engine] extra.
        cmvn_data: Take each speaker's CMVN from this data directory, if `data_dir` is a part of it.

    Options for jobs:
        nj: The number of jobs. By default there is one for each core.
        cmd: Run the jobs through this: run.pl, queue.pl or slurm.pl. By default they run on this machine.

    Returns:
        The warp, the count of frames and the 90% interval of each speaker, or of each utterance.

    Example:
        kaldi-vtlnlt search-warps --frontend=ife data/kids data/lang exp/tri_ali_kids exp/ife_kids
    """
    refuse_overwrite([out_dir], [data_dir, lang_dir, ali_dir, cmvn_data])
    require(not (realign and (max_frames or posteriors)), "--realign does not go with --max-frames or --posteriors.")
    config, _ = read_feature_config(mfcc_config, fbank_config)
    source = frontend_source(frontend, config, warp_function, order, channel, from_fbank)
    data, warps = source.read(data_dir), warp_grid(min_warp, max_warp, warp_step)
    normalised_over = {
        speaker.name: speaker.utterances for speaker in (source.read(cmvn_data) if cmvn_data else data).speakers
    }
    missing = [
        speaker.name for speaker in data.speakers if speaker.utterances and not normalised_over.get(speaker.name)
    ]
    require(not missing, f"{cmvn_data}: it lacks the speakers {abbreviate_keys(missing)}.")
    if realign:
        data = with_transcripts(data, lang_dir)
    with staged_results(out_dir) as out:
        data, aligned = AlignedData.attach(
            data, source.dim, lang_dir, ali_dir, posteriors, silence_weight, max_frames, out
        )
        realignment = Realignment(Path(ali_dir) / "tree", Path(lang_dir)) if realign else None
        task = _SearchTask(aligned, source, warps, per_utterance, realignment, normalised_over)
        jobs = run_by_speaker(task, data.speakers, out, "search", nj, cmd)
        settings = {"frontend": frontend, "warp_function": source.frontend.warp_function}
        return merge_results(jobs, out, warps, config, per_utterance, **settings)


def _remembering(analyse: Analyser) -> Analyser:
    kept: dict[tuple[str, tuple[float, float] | None], Analysis] = {}
    size = 0

    def analyse_once(utterance: Utterance) -> Analysis:
        nonlocal size
        key = utterance.entry, utterance.segment
        if key in kept:
            return kept[key]
        analysis = analyse(utterance)
        size += analysis.values.nbytes
        if size < _KEPT_BYTES:
            kept[key] = analysis
        return analysis

    return analyse_once


@dataclass(frozen=True, eq=False)
class _SearchTask:
    data: AlignedData
    source: AudioSource
    warps: np.ndarray
    per_utterance: bool
    realignment: Realignment | None
    normalised_over: dict[str, tuple[Utterance, ...]]

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        with self.source.open(self.data.table) as analyser, open_results(directory, self.warps) as results:
            for speaker in speakers:
                analyse, cmvn = _remembering(analyser), np.zeros((len(self.warps), 2, self.source.dim + 1))
                if self.data.pipeline.norm_means and any(utterance.labels for utterance in speaker.utterances):
                    for analysis in map(analyse, self.normalised_over[speaker.name]):
                        cmvn += [cmvn_stats([self.source.features(analysis, w)], self.source.dim) for w in self.warps]
                for key, utterances in adaptation_units(speaker, self.per_utterance):
                    scored = list(self._scores(utterances, analyse, cmvn))
                    scores = sum((scores for scores, _ in scored), np.zeros(len(self.warps)))
                    results.add(key, best_of(self.warps, scores, sum(count for _, count in scored)))

    def _scores(
        self, utterances: Sequence[Utterance], analyse: Analyser, cmvn: np.ndarray
    ) -> Iterator[tuple[np.ndarray, float]]:
        budget = SpeechBudget(self.data.max_frames)
        for utterance in utterances:
            if not utterance.labels or budget.is_spent:
                continue
            analysis = analyse(utterance)
            labels = self.data.weighted(budget.take(self.data.alignments.labels(utterance, len(analysis.values))))
            versions = (
                self.data.pipeline(self.source.features(analysis, warp), stats)
                for warp, stats in zip(self.warps, cmvn, strict=True)
            )
            if self.realignment:
                if (scores := self.realignment.scores(self.data.model, utterance, versions)) is not None:
                    yield scores, len(analysis.values)
            elif len(labels.frames):
                alignment = Alignment(self.data.scorer, labels.pdfs, labels.weights)
                columns = labels.frames[alignment.order]
                yield np.array([alignment.log_likelihood(each.T[:, columns]) for each in versions]), alignment.count
