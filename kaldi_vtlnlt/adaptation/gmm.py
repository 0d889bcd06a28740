"""The back end for Kaldi's GMM systems: a transform for each speaker, and means MAP-adapted to all speakers."""

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ..engine.bindings import khg
from ..evaluation.report import Lead, Listing, write_report
from ..importers.corpus import Corpus
from ..kaldi.data.feature_config import checked_dim
from ..kaldi.data.pitch import PITCH_CONF
from ..kaldi.model.expdir import copy_system, has_two_models, model_path
from ..kaldi.model.gmm_files import write_model
from ..kaldi.model.mfa import is_mfa_model
from ..kaldi.model.settings import check_model_features
from ..kaldi.results import StoredResults, Warps, add_decoding_model, decode_command, summarise_warps, write_results
from ..support.atomic import PathLike
from ..support.errors import log, require, warn_about
from ..support.textfile import write_lines
from ..support.unpacking import is_unpacked
from ..warping.config import MfccConfig
from ..warping.matrices import WarpFamily
from .adapter import Adapter, Backend, Evidence, Exported, Workspace
from .cross_validation import cross_validate
from .gmm_data import can_be_scored, export_data
from .gmm_features import NEW_DATA, FeatureSegments, find_or_make_features
from .gmm_passes import GmmFit, GmmPasses, HeldOut
from .gmm_system import GmmSystem
from .sampling import Segment, by_speaker, draw_sample, first_seconds, speakers_share
from .sound import COPY, DistinctUtterances, without_copies
from .validation import without_mismatched_transcripts
from .verdict import decide

SAMPLE_SECONDS = 900.0  # for cross-validation, of all speakers together
# The limit per speaker for the final transforms. At this amount, the priors weigh a twentieth as much as the speech.
SPEAKER_SECONDS = 300.0
_FIRST_SECONDS = 20.0  # of a speaker's transcribed speech, for the first transform, used only for realignment
_KALDIS_DEFAULT_JOBS = 4  # steps/decode.sh fails with more jobs than speakers


class GmmOptions(NamedTuple):
    group_means: bool
    mfcc_config: PathLike | None
    fbank_config: PathLike | None


def open_gmm(
    model_dir: Path, lang: PathLike | None, graph: PathLike | None, options: GmmOptions, workspace: Workspace
) -> Backend:
    khg()  # fail early if kaldi-hmm-gmm is not installed
    system = GmmSystem.find(model_dir, lang, graph)
    return Backend(system.vocabulary, needs_audio=False, adapter=partial(GmmAdapter, system, options, workspace))


class GmmAdapter(Adapter[GmmFit]):
    def __init__(self, system: GmmSystem, options: GmmOptions, workspace: Workspace, corpus: Corpus) -> None:
        self.system, self.workspace = system, workspace
        self._adapts_means = options.group_means
        self._features = features = find_or_make_features(
            corpus, system, workspace, mfcc_config=options.mfcc_config, fbank_config=options.fbank_config
        )
        dim = checked_dim(features.data, features.config, features.config_file.name)
        check_model_features(system.model_dir, features.config, features.config_file.name)
        transcribed = [utterance for utterance in features.corpus.utterances if utterance.transcript]
        if transcribed and not system.can_align:
            log.warning(
                "Forced alignment needs a --lang with L.fst, and the model's tree. Without them, adaptation is"
                " unsupervised, and the transcripts are used only to measure the WER."
            )
        self.family = WarpFamily(features.config, "warped-idct", "kaldi", dim)
        self._cutter = FeatureSegments(features.data, features.corpus, self.family, workspace.scratch)
        self.passes = GmmPasses(system, self._cutter, transcribed, workspace)
        self._all_segments: list[Segment] = []

    def cross_validate(self) -> Evidence:
        corpus, sample, sounds_like_speech = self._draw_speech()
        while True:
            tested, comparison = cross_validate(
                self.passes, self._fit_fold, sample, self._all_segments, sounds_like_speech, corpus.vocabulary
            )
            corpus = without_mismatched_transcripts(corpus, comparison.rejected)
            sample, self._all_segments = (
                _with_transcripts_of(corpus, sample),
                _with_transcripts_of(corpus, self._all_segments),
            )
            # A few mismatched transcripts only make the test too cautious. Repeat it if over half were rejected.
            if (
                len(comparison.rejected)
                <= len({each.utterance.key for each in tested if each.utterance.transcript}) / 2
            ):
                break
        if tested and not any(map(self.passes.can_align, tested)):
            self._adapts_means = False  # no fold had MAP-adapted means, so they are untested
        return Evidence(
            corpus, tested, comparison, "Cross-validation", self.baseline_name(), self._cutter.frame_seconds
        )

    def _fit_fold(self, segments: Sequence[Segment], held_out: HeldOut) -> GmmFit:
        """Adapt on one fold's training segments, limited to `SPEAKER_SECONDS` per speaker like the final fit."""
        return self.fit_segments(first_seconds(segments, SPEAKER_SECONDS), held_out)

    def baseline_name(self) -> str:
        if self.passes.has_map_means:
            return "your model with its MAP-adapted means (final.mdl), without transforms"
        if has_two_models(self.system.model_dir):
            return (
                f"the speaker-independent pass ({model_path(self.system.model_dir).name}), without fMLLR."
                " The gain over steps/decode_fmllr.sh, which also adapts, will be smaller"
            )
        return "your model, without adaptation"

    def fit(self, evidence: Evidence) -> GmmFit:
        log.info("Adapting on all the speech, up to %d minutes of each speaker.", SPEAKER_SECONDS / 60)
        fit = self.fit_segments(self._all_segments, held_out=frozenset())
        warn_about(fit.alignments.failed, "utterances do not align with their transcripts, so they were decoded")
        return fit

    def fit_segments(self, segments: Sequence[Segment], held_out: HeldOut) -> GmmFit:
        """Estimate transforms, realign with them, estimate again, and MAP-adapt the means.

        Both the final fit and each cross-validation fold use this. Realignment is needed because the first alignments
        are poor when the unadapted model matches the speaker badly.
        """
        first = self._first_segments(segments)
        rough = self.passes.estimate(first, self.passes.align(first, None, held_out))
        return self.with_group_means(
            self.passes.estimate(segments, self.passes.align(segments, rough.system, held_out))
        )

    def with_group_means(self, fit: GmmFit) -> GmmFit:
        return self.passes.with_map_means(fit) if self._adapts_means and fit.alignments.by_transcript else fit

    def identity(self, evidence: Evidence) -> GmmFit:
        return self.passes.identity(evidence.segments)

    def export(self, fit: GmmFit, evidence: Evidence) -> Exported:
        exported = self.export_for_kaldi(fit, evidence)
        advice = self._describe_output(fit, decide(evidence.comparison).is_better, len(exported.warps))
        if fit.is_identity:
            return exported._replace(advice=advice)
        model_dir, staging = self.system.model_dir, self.workspace.staging
        if not (staging / "final.mdl").exists() and not _can_hold_decoding(model_dir):
            copy_system(model_dir, staging)
        return exported._replace(advice=advice, next_command=self._decode_command(evidence.corpus))

    def export_for_kaldi(self, fit: GmmFit, evidence: Evidence) -> Exported:
        """Write the warps and transforms as `estimate` does, and a full model directory if the means are MAP-adapted.

        The means may be newly adapted, or come from a baseline that is itself an output of `adapt`.
        """
        out, model_dir, features = self.workspace.staging, self.system.model_dir, self._features
        choice = add_decoding_model(model_dir, out, self.passes.has_map_means)
        if fit.has_new_means:
            copy_system(model_dir, out, only_model=model_path(model_dir).name)
            write_model(out / "final.mdl", fit.system.model)
        is_for_next_speakers = fit.has_new_means or self.passes.has_map_means
        # A later run on new speakers estimates their warps with the speaker-independent model. MFA reads no transforms,
        # so it also needs that model if it is given this directory.
        if is_for_next_speakers or is_mfa_model(out):
            shutil.copyfile(model_path(model_dir), out / "final.alimdl")
        if is_for_next_speakers and isinstance(features.config, MfccConfig):
            write_lines(out / "mfcc.conf", features.config_file.lines)
        if is_for_next_speakers and features.pitch:
            write_lines(out / PITCH_CONF, features.pitch.options)
        if features.are_new or not fit.is_identity:
            export_data(features, evidence.corpus, self.workspace)
        # New features come with no other data directory than ours, and `report` needs every speaker to be in it.
        results = [each for each in fit.results if not features.are_new or each[0] in evidence.corpus.speakers]
        found: Warps = write_results(
            out,
            results,
            fit.grid,
            features.config,
            per_utterance=False,
            method=self.family.method,
            warp_function=self.family.warp_function,
            beyond_warp=None if fit.is_identity else "--refine=auto",
            config_overruled=False,
            **choice,
        )
        if not fit.is_identity:
            summarise_warps(found, fit.grid, per_utterance=False, at_edge="is the speech recorded at its true rate?")
        graph = self.system.graph.fst if self.system.graph else None
        return Exported(
            warp=None,
            warps=found.warps,
            advice=[],
            inputs={"model": model_dir, "lang": self.system.lang, "graph": graph},
            details={"kind": "gmm", "group_means": fit.has_new_means},
            comparisons={"own": evidence.comparison},
            write_report=self._write_report,
        )

    def _write_report(self, path: Path, verdict: str, listings: Sequence[Listing], lead: Lead | None = None) -> None:
        results, title = StoredResults.read(self.workspace.staging), str(self.workspace.speech)
        write_report(self._features.data, results, path, title, verdict=verdict, listings=listings, lead=lead)

    def _draw_speech(self) -> tuple[Corpus, list[Segment], bool]:
        """Choose the segments for the final fit (kept in `_all_segments`) and for cross-validation.

        Returns:
            The corpus without duplicate recordings, the cross-validation sample, and whether it sounds like speech.
        """
        corpus, cutter = self._features.corpus, self._cutter
        sampled = DistinctUtterances(partial(cutter.cut, for_cross_validation=True), cutter.cepstra)
        sample = draw_sample(corpus, sampled.cut, SAMPLE_SECONDS)
        copies = list(sampled.copies)
        # The sample reveals duplicates across speakers, which the per-speaker search below cannot find.
        for utterances in corpus.without(copies, COPY).speakers.values():
            distinct = DistinctUtterances(cutter.cut, cutter.cepstra)
            self._all_segments += speakers_share(utterances, distinct.cut, SPEAKER_SECONDS)
            copies += distinct.copies
        require(sample, f"{self.workspace.speech}: there is no speech to adapt on.")
        return without_copies(corpus, copies), sample, sampled.sound_like_speech

    def _first_segments(self, segments: Sequence[Segment]) -> list[Segment]:
        """Select the segments for a speaker's first-pass transform, which is used only to realign the speech.

        Transcribed segments are taken until a speaker has about `_FIRST_SECONDS`. All untranscribed ones are taken.
        """
        first = []
        for of_speaker in by_speaker(segments).values():
            seconds = 0.0
            for segment in of_speaker:
                if seconds < _FIRST_SECONDS or not self.passes.can_align(segment):
                    first.append(segment)
                    seconds += segment.seconds
        return first

    def _describe_output(self, fit: GmmFit, is_better: bool, num_speakers: int) -> list[str]:
        out_dir = self.workspace.out_dir
        if fit.is_identity:
            means = ", and keeps the MAP-adapted means of your model" if self.passes.has_map_means else ""
            return [f"Keep decoding as you do. {out_dir} has identity transforms, which change nothing{means}."]
        content = "each speaker's transform" + (" and a model with MAP-adapted means" if fit.has_new_means else "")
        if not is_better:
            return [f"As you asked, {out_dir} has {content}. Decoding with it may be worse."]
        lines = [f"Decode with {out_dir}. It has {content}, estimated again from all the speech."]
        if fit.has_new_means and num_speakers > 1:
            lines.append(f"For further speakers like these, give adapt {out_dir} as the model.")
        return lines

    def _decode_command(self, corpus: Corpus) -> str:
        """Format the steps/decode.sh command that decodes with the output.

        The script reads final.mat and the feature options from the parent of the decode directory, so that directory
        goes beside the model.
        """
        speech, out_dir, staging, _ = self.workspace
        has_model, has_data = (staging / "final.mdl").exists(), (staging / NEW_DATA).exists()
        num_speakers = len(corpus.speakers)
        decode_dir = out_dir / "decode" if has_model else self.system.model_dir / f"decode_{out_dir.name}"
        command = decode_command(
            out_dir,
            out_dir / NEW_DATA if has_data else speech,
            has_model,
            graph_dir=self._export_graph(),
            decode_dir=decode_dir,
            num_jobs=num_speakers if num_speakers < _KALDIS_DEFAULT_JOBS else None,
            skip_scoring=not can_be_scored(staging / NEW_DATA if has_data else speech, corpus),
        )
        return command if self.passes.fixed_graph else f"build a <graph-dir> with utils/mkgraph.sh, then run {command}"

    def _export_graph(self) -> Path | None:
        """Return a directory from which steps/decode.sh can read the graph that cross-validation decoded with.

        The directory is created in the output if the user has no suitable one. Returns None if the graph was a unigram
        of the transcripts.
        """
        graph = self.passes.fixed_graph
        if graph is None:
            return None  # a unigram built from the transcripts is unsuitable for other speech
        is_users_file = self.system.graph is not None and not is_unpacked(graph.fst)
        if is_users_file and graph.fst.name == "HCLG.fst" and graph.words.parent == graph.fst.parent:
            return graph.fst.parent
        directory = self.workspace.staging / "graph"
        (directory / "phones").mkdir(parents=True)
        if is_users_file:
            log.info(
                "%s links to %s, because Kaldi needs the name HCLG.fst.", self.workspace.out_dir / "graph", graph.fst
            )
            (directory / "HCLG.fst").symlink_to(graph.fst.resolve())
        else:
            shutil.copyfile(graph.fst, directory / "HCLG.fst")
        shutil.copyfile(graph.words, directory / "words.txt")
        for path in [*self.system.lang.glob("phones.txt"), *self.system.lang.glob("phones/*")]:
            shutil.copyfile(path, directory / path.relative_to(self.system.lang))
        return self.workspace.out_dir / "graph"


def _can_hold_decoding(model_dir: Path) -> bool:
    """Return whether `model_dir` is writable and has the feature option files that steps/decode.sh expects."""
    return not is_unpacked(model_dir) and os.access(model_dir, os.W_OK) and not is_mfa_model(model_dir)


def _with_transcripts_of(corpus: Corpus, segments: Sequence[Segment]) -> list[Segment]:
    """Update the segments' utterances from `corpus`, so that transcripts rejected since cutting are not used."""
    utterances = {utterance.key: utterance for utterance in corpus.rows}
    return [segment._replace(utterance=utterances[segment.utterance.key]) for segment in segments]
