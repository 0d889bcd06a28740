"""The `adapt` back end for neural models (Vosk, nnet3, chain).

Decoding with Vosk finds the group warp, which all speakers share. Fast VTLN finds each speaker's warp relative to it.
"""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from ..audio.faults import skipping_bad_audio, was_skipped
from ..evaluation.report import Listing, Trials, write_network_report
from ..importers.corpus import UNREADABLE, Corpus
from ..importers.lexicons import vosk_vocabulary
from ..kaldi.model.expdir import find_lang
from ..kaldi.model.reading import ModelDir
from ..kaldi.model.writing import write_warped_model
from ..support.atomic import PathLike
from ..support.errors import log, require, warn_about
from ..support.processes import count_cores
from ..support.textfile import write_map
from ..support.unpacking import user_path
from ..warping.config import FeatureConfig
from .adapter import Adapter, Backend, Evidence, Exported, Workspace
from .evidence import Comparison, Tally
from .sampling import by_speaker, draw_sample
from .sound import DistinctUtterances, without_copies
from .summary import describe_errors
from .validation import without_mismatched_transcripts
from .verdict import decide, speaker_warps_are_better
from .vosk_model import as_vosk_model
from .vosk_recogniser import AudioSegments
from .vosk_search import NetworkPasses, Searched, relative_warps, score_error, speaker_warp, warp_to_test

SAMPLE_SECONDS = 600.0  # the most speech that is sampled for decoding with Vosk
_NO_SPEECH = "it holds only silence or steady noise"  # the reason in left_out


class VoskFit(NamedTuple):
    """The result of adapting a neural model: one warp for all speakers and, if they help, per-speaker warps."""

    warp: float  # the warp that is written into the output model
    per_speaker: Comparison  # unwarped versus per-speaker warps, or versus the group's warp if they were not tested
    speaker_warps: dict[str, float] | None = None  # set only if they are better than a single warp for the group


def open_vosk(model: ModelDir, lang: PathLike | None, graph: PathLike | None, workspace: Workspace) -> Backend:
    model = as_vosk_model(model, lang, graph, workspace.scratch)
    vocabulary = vosk_vocabulary(model.parts.files, find_lang(model.path, lang) if lang else None)
    return Backend(vocabulary, needs_audio=True, adapter=partial(VoskAdapter, model, workspace))


class VoskAdapter(Adapter[VoskFit]):
    """Adapts a neural model by choosing a single VTLN warp for all speakers.

    The warp is searched for on half of a sample of the speech. It is tested on the held-out half, and on the whole
    sample if the held-out half is short or inconclusive.
    """

    def __init__(self, model: ModelDir, workspace: Workspace, corpus: Corpus) -> None:
        self._model, self._workspace = model, workspace
        self._speakers = list(corpus.speakers)
        audio = AudioSegments(corpus, model.config, workspace.scratch)
        distinct = DistinctUtterances(audio.cut, audio.cepstra)
        with skipping_bad_audio():
            sample = draw_sample(corpus, distinct.cut, SAMPLE_SECONDS)
            originals = without_copies(corpus, distinct.copies)
            self._relative = _compare_voices(originals, audio, model.config) if sample else {}
            unreadable = [utterance.key for utterance in corpus.utterances if was_skipped(utterance.key)]
        require(sample, f"{workspace.speech}: there is no speech to adapt on, only silence or steady noise.")
        silent = [key for key in audio.without_speech if key not in unreadable]
        warn_about(silent, "utterances are left out, as they hold only silence or steady noise")
        self._corpus = originals.without(unreadable, UNREADABLE).without(silent, _NO_SPEECH)
        self._num_sampled_speakers = len(by_speaker(sample))
        num_jobs = workspace.jobs.nj or count_cores()
        self._passes = NetworkPasses(
            model, sample, corpus.vocabulary, distinct.sound_like_speech, workspace.scratch, num_jobs
        )

    @cached_property
    def _searched(self) -> Searched:
        return self._passes.find_warp()

    @property
    def _tested_warp(self) -> float:
        return warp_to_test(self._searched.best_warp, self._num_sampled_speakers)

    def cross_validate(self) -> Evidence:
        tested, comparison = self._passes.check(self._tested_warp, self._relative)
        corpus = without_mismatched_transcripts(self._corpus, comparison.rejected)
        method = f"Decoding with a warp of {self._tested_warp:g} (a shift of the voice's frequencies)"
        return Evidence(corpus, tested, comparison, method, baseline="your model, without a warp")

    def fit(self, evidence: Evidence) -> VoskFit:
        return self._with_speaker_warps(self._tested_warp, evidence)

    def identity(self, evidence: Evidence) -> VoskFit:
        return self._with_speaker_warps(1.0, evidence)

    def _with_speaker_warps(self, warp: float, evidence: Evidence) -> VoskFit:
        """Return a `VoskFit` with `warp` for all speakers, plus per-speaker warps if decoding shows they are better.

        Per-speaker warps are only listed in spk2warp, and never written into the model.
        """
        is_better = decide(evidence.comparison).is_better
        if not (self._relative and (is_better or evidence.comparison.errors)):
            return VoskFit(warp, evidence.comparison)
        centre = self._tested_warp if is_better else self._searched.best_warp
        warps = {speaker: speaker_warp(centre, self._relative.get(speaker)) for speaker in self._speakers}
        against_none, against_group = self._passes.check_speaker_warps(
            evidence.segments, warp, warps, score_error(centre)
        )
        return VoskFit(
            warp, against_none, warps if speaker_warps_are_better(against_none, against_group, is_better) else None
        )

    def export(self, fit: VoskFit, evidence: Evidence) -> Exported:
        speech, out_dir, staging, _ = self._workspace
        warps = fit.speaker_warps or dict.fromkeys(self._speakers, fit.warp)
        curves = _curves(self._searched.tried, self._searched.results)
        write_warped_model(self._model, fit.warp, staging, final_path=out_dir)
        write_map(staging / "spk2warp", {speaker: f"{warp:g}" for speaker, warp in warps.items()})

        def write_report(path: Path, verdict: str, listings: Sequence[Listing]) -> None:
            write_network_report(path, str(speech), verdict, curves, warps, self._relative, listings)

        return Exported(
            warp=fit.warp,
            warps=warps,
            advice=_describe_output(self._model, out_dir, fit, decide(evidence.comparison).is_better),
            inputs={"model": self._model.path, "graph": _graph_file(self._model)},
            details={
                "kind": "network",
                "best_warp": self._searched.best_warp,
                "tested_warp": self._tested_warp,
                "own_warps": bool(fit.speaker_warps),
                "tried": curves._asdict(),
            },
            comparisons={"group": evidence.comparison, "own": fit.per_speaker},
            write_report=write_report,
        )


def _compare_voices(corpus: Corpus, audio: AudioSegments, config: FeatureConfig) -> dict[str, float]:
    if len(corpus.speakers) == 1:
        return {}
    log.info("Comparing the speakers' voices.")
    relative = relative_warps(list(corpus.speakers), lambda name: audio.features_of(corpus.speakers[name]), config)
    silent = [speaker for speaker in corpus.speakers if speaker not in relative]
    warn_about(silent, "speakers have too little speech for a per-speaker warp")
    return relative


def _describe_output(model: ModelDir, out_dir: Path, fit: VoskFit, is_better: bool) -> list[str]:
    """Return the lines that tell the user what was written to `out_dir` and how to use it."""
    if is_better:
        lines = [f"Load {out_dir} in place of your model. It is the same model with a warp of {fit.warp:g}."]
    elif fit.warp != 1:
        lines = [f"As you asked, {out_dir} is your model with a warp of {fit.warp:g}. It may be worse."]
    else:
        lines = [f"Keep the model that you have. {out_dir} is a copy of it, and changes nothing."]
    if fit.speaker_warps and not is_better:
        lines.append(f"But a model for each speaker does lower the WER. {describe_errors(fit.per_speaker)}")
    if fit.speaker_warps:
        lines.append(f"{out_dir / 'spk2warp'} has the per-speaker warps. To make a model for one of them:")
        lines.append(f"  kaldi-vtlnlt warp-model --warp=<their warp> {shlex.quote(user_path(model.path))} <new-model>")
    return lines


def _curves(tried: list[float], trials: Tally) -> Trials:
    seconds = trials.seconds[trials.is_scored].sum()
    words = trials.words.sum()
    return Trials(
        warps=tried,
        scores=(trials.scores.sum(axis=1) / seconds).round(4).tolist() if seconds else None,
        errors=(100 * trials.errors.sum(axis=1) / words).round(4).tolist() if words else None,
    )


def _graph_file(model: ModelDir) -> Path | None:
    files = model.parts.files
    return next(
        (files[name] for name in ("graph/HCLG.fst", "HCLG.fst", "graph/Gr.fst", "Gr.fst") if name in files), None
    )
