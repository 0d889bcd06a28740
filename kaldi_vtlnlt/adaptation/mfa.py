"""The back end for Montreal Forced Aligner (MFA). It reads no transforms, so the adaptation goes into the model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from ..engine.bindings import khg
from ..engine.decoding import Search
from ..gmm.alignment import AlignedFrames, in_chunks
from ..gmm.fmllr import Statistics, accumulate, full_transform, model_statistics
from ..gmm.likelihood import Scorer
from ..importers.corpus import Corpus
from ..importers.mfa import MfaCorpus
from ..kaldi.model.expdir import has_two_models
from ..kaldi.model.settings import META, mfa_meta_path, read_mfa_options
from ..support.errors import require
from ..vtln.refinement import FULL_PRIOR
from ..warping.folding import fold_into_projection
from ..warping.matrices import as_square
from .adapter import Backend, Evidence, Exported, Workspace
from .gmm import GmmAdapter, GmmOptions
from .gmm_passes import GmmFit, HeldOut, SegmentAlignments
from .gmm_system import GmmSystem
from .mfa_boundaries import ALIGNMENTS, AlignedSegment, BoundaryCheck, check_boundaries, uncut_recordings
from .mfa_dictionary import Dictionary
from .mfa_output import MODEL_FOLDER, align_command, can_select_dialect, command_caveats, deletion_warning, write_models
from .output import MODEL_ZIP, RECORD
from .sampling import TRANSCRIBED_SECONDS, Segment
from .verdict import Outcome, decide

_SEARCH = Search(beam=8.0, max_active=500)  # the graph has only the corpus's words

_ANSWERS = {
    Outcome.BETTER: "Better. The adapted model fits these speakers better, also on speech that it was not adapted on.",
    Outcome.NO_GAIN: "No gain. On speech that it was not adapted on, the adapted model does no better than yours.",
}
_WER_NOTE = "Recognising words is far harder than aligning them, so a high WER is normal here. Only its change counts."
_ONE_SPEAKER_NOTE = (  # docs/mfa.md has the figures
    "With only one speaker, MFA 3.4 may align no better with this model, because it already adapts to each speaker."
    " If you have several similar speakers, adapt to all of them in one run."
)


def open_mfa(
    model_dir: Path, dictionary_path: Path, speaker_in_name: str | None, options: GmmOptions, workspace: Workspace
) -> Backend:
    khg()  # fail early if kaldi-hmm-gmm is not installed
    _check_model(model_dir)
    dictionary = Dictionary(dictionary_path, model_dir)
    layout = MfaCorpus.find(workspace.speech, speaker_in_name)
    adapter = partial(MfaAdapter, model_dir, dictionary, layout, options, workspace)
    takes_pitch = bool(read_mfa_options(model_dir).get("use_pitch"))  # stored features would lack MFA's pitch
    return Backend(dictionary.vocabulary, needs_audio=takes_pitch, adapter=adapter, mfa_corpus=layout)


def _check_model(model_dir: Path) -> None:
    require(
        not (model_dir / RECORD).exists(),
        f"{model_dir}: this is an output of adapt. Pass its {MODEL_ZIP}, which is the model for MFA.",
    )
    require(
        mfa_meta_path(model_dir).exists() and (model_dir / "tree").exists(),
        f"--dictionary: {model_dir} has no {META} or no tree, so it is not a Montreal Forced Aligner model."
        " For a Kaldi system, pass --lang instead.",
    )


def _system_for_corpus(model_dir: Path, dictionary: Dictionary, corpus: Corpus, scratch: Path) -> GmmSystem:
    """Return a `GmmSystem` whose lang directory has only the words of the corpus's transcripts.

    A published dictionary has about a hundred times as many words, which would all have to be compiled.
    """
    words = {word for utterance in corpus.utterances for word in (utterance.transcript or "").split()}
    remedy = "An MFA model has no language model, so transcribe some speech, in a .lab file beside each recording."
    if any(utterance.set_aside for utterance in corpus.utterances):
        remedy = "Run adapt with --dry-run: utterances.csv then has the reasons, and oovs.txt the words to add."
    require(words, f"{corpus.table}: no recording has a transcript in the dictionary's language. {remedy}")
    dictionary.write_lang(words, scratch / "lang")
    return GmmSystem(model_dir, scratch / "lang", graph=None, search=_SEARCH)


class MfaAdapter(GmmAdapter):
    """Adapts an MFA model, and writes it as model.zip and model/ in addition to the usual output for a GMM system."""

    def __init__(
        self,
        model_dir: Path,
        dictionary: Dictionary,
        layout: MfaCorpus | None,
        options: GmmOptions,
        workspace: Workspace,
        corpus: Corpus,
    ) -> None:
        super().__init__(
            _system_for_corpus(model_dir, dictionary, corpus, workspace.scratch), options, workspace, corpus
        )
        self._dictionary, self._layout = dictionary, layout

    def baseline_name(self) -> str:
        if not has_two_models(self.system.model_dir):
            return super().baseline_name()
        return "the speaker-independent pass of your model. MFA 3.4 also runs fMLLR, so its gain will be smaller"

    def fit_segments(self, segments: Sequence[Segment], held_out: HeldOut) -> GmmFit:
        """Fold a global warp and fMLLR transform into the LDA matrix, then MAP-adapt the means.

        The warp and the transform are shared by all speakers. They are estimated from the best available alignments:
        those of the SAT model (final.mdl), which have sharper boundaries, made with per-speaker transforms estimated
        from all the segments. The warp acts on the features before splicing, where it is exact.
        """
        passes = self.passes
        rough = passes.estimate(segments, passes.align(segments, None, held_out))
        alignments = passes.align(segments, replace(rough.system, model=passes.sat_model), held_out)
        fit = rough._replace(system=passes.baseline, alignments=alignments)

        pipeline = fit.system.pipeline
        if pipeline.lda is not None:  # a model on deltas has no matrix to fold a transform into
            warp = self.family.static(_group_warp(fit))[:, :-1]
            fit = _with_lda(fit, fold_into_projection(pipeline.projection, warp, pipeline.window_frames))
            fit = _with_lda(fit, self._global_fmllr(fit) @ as_square(fit.system.pipeline.projection))
        return self.with_group_means(fit)

    def _global_fmllr(self, fit: GmmFit) -> np.ndarray:
        gmms, transitions = fit.system.model.gmms, fit.system.model.transitions

        def speech_frames() -> Iterator[AlignedFrames]:
            for features, labels in self.passes.transcribed_speech(fit):
                ids = labels.load()
                weights, is_speech = np.ones(len(ids), np.float32), self.passes.scoring.is_speech[ids]
                yield AlignedFrames(features, transitions.pdf[ids], weights, is_speech).weighted(silence_weight=0)

        statistics = accumulate(in_chunks(speech_frames(), Scorer.of(gmms)), gmms.dim, block=gmms.dim)
        return full_transform(statistics + self._fmllr_prior)

    @cached_property
    def _fmllr_prior(self) -> Statistics:
        return model_statistics(self.passes.baseline.model.gmms) * FULL_PRIOR

    def export(self, fit: GmmFit, evidence: Evidence) -> Exported:
        speech, out_dir, staging, _ = self.workspace
        model_dir, dictionary = self.system.model_dir, self._dictionary.path
        warp = 1.0 if fit.is_identity or fit.system.pipeline.lda is None else _group_warp(fit)
        write_models(model_dir, dictionary, None if fit.is_identity else fit.system, warp, staging)
        boundaries = self._check_boundaries(fit, evidence.corpus)
        boundaries.write_table(staging / ALIGNMENTS)

        for_kaldi, command = fit, None
        advice = [_WER_NOTE] * bool(evidence.comparison.errors) + [self._describe_models(fit, evidence)]
        if not fit.is_identity:
            per_speaker = fit._replace(system=self.passes.with_transforms(fit.results), has_new_means=False)
            for_kaldi = self.with_group_means(per_speaker)
            if len(evidence.corpus.speakers) == 1 and has_two_models(model_dir):
                advice.append(_ONE_SPEAKER_NOTE)
            advice += command_caveats(evidence.corpus, self._layout, speech)
            if warning := deletion_warning(model_dir, dictionary, self.workspace):
                advice.append(warning)
            else:
                command = align_command(model_dir, dictionary, self._layout, self.workspace)
        exported = self.export_for_kaldi(for_kaldi, evidence)
        return exported._replace(
            warp=warp,
            answers=_ANSWERS,
            findings=boundaries.describe(out_dir),
            advice=advice,
            inputs=exported.inputs | {"lang": None, "graph": None, "dictionary": dictionary},
            details=exported.details | {"alignment": boundaries.record()},
            write_report=partial(self._write_report, lead=boundaries.report_lead(self.family.config)),
            next_command=command,
        )

    def _describe_models(self, fit: GmmFit, evidence: Evidence) -> str:
        model_zip, folder = (self.workspace.out_dir / name for name in (MODEL_ZIP, MODEL_FOLDER))
        if fit.is_identity:
            return f"Keep the model that you have. {model_zip} is a copy of it, and changes nothing."
        if not decide(evidence.comparison).is_better:
            return f"As you asked, {model_zip} and {folder} are the adapted model. It may be worse."
        dialect = self._dictionary.path.stem
        has_json = (self.system.model_dir / META).exists()  # align_hf reads no meta.yaml
        if not (has_json and can_select_dialect(dialect, self.workspace.staging)):
            return f"Give MFA {model_zip} in place of your model."
        return f"Give MFA {model_zip} in place of your model. For align_hf, give it {folder} with --dialect {dialect}."

    def _check_boundaries(self, fit: GmmFit, corpus: Corpus) -> BoundaryCheck:
        """Align the speech with the output model, and find the phone boundaries that differ from the original's."""
        passes, system = self.passes, None if fit.is_identity else fit.system
        fitted = [segment for segment in self._all_segments if passes.can_align(segment)]
        segments = [*fitted, *self._unfitted_segments(corpus)]
        nothing = SegmentAlignments({}, [], [])
        after = passes.align(segments, system, frozenset()) if segments else nothing
        before = passes.align(fitted, None, frozenset()) if system and fitted else nothing
        uncut = uncut_recordings(fitted)
        failed_uncut = passes.failing_to_align(uncut, system) if uncut else set()
        return check_boundaries(
            self._aligned_segments(fit, after, before),
            {*after.failed, *failed_uncut},
            set(before.failed),
            fit.system.model,
            self._dictionary.phones,
            self._cutter.frame_seconds,
            corpus,
        )

    def _unfitted_segments(self, corpus: Corpus) -> Iterator[Segment]:
        """Yield the transcribed utterances that the fit did not use, except those too long to align in one segment."""
        fitted = {segment.utterance.key for segment in self._all_segments}
        for utterance in corpus.utterances:
            if utterance.transcript and utterance.key not in fitted:
                yield from (each for each in self._cutter.cut(utterance, TRANSCRIBED_SECONDS + 1) if each.is_whole)

    def _aligned_segments(
        self, fit: GmmFit, after: SegmentAlignments, before: SegmentAlignments
    ) -> Iterator[AlignedSegment]:
        segments = {segment.key: segment for segment in after.by_transcript}
        earlier = {segment.key: before.labels[segment.key] for segment in before.by_transcript}
        for _, stored, features in fit.system.features(self._cutter.data_of(after.by_transcript).speakers):
            key = stored.key
            old = earlier[key].load() if key in earlier else None
            yield AlignedSegment(segments[key], features, after.labels[key].load(), old)


def _with_lda(fit: GmmFit, lda: np.ndarray) -> GmmFit:
    return fit._replace(system=replace(fit.system, pipeline=replace(fit.system.pipeline, lda=lda)))


def _group_warp(fit: GmmFit) -> float:
    """Return the geometric mean warp of the speakers aligned with transcripts, or of all speakers if there are none.

    A speaker without transcripts may be one whom the model cannot recognise, so that the transcripts were rejected.
    Such a speaker's warp is arbitrary, and would distort the mean.
    """
    transcribed = {segment.speaker for segment in fit.alignments.by_transcript}
    warps = [result.warp for name, result in fit.results if result.frames and (name in transcribed or not transcribed)]
    return round(float(np.exp(np.log(warps or [1.0]).mean())), 2)
