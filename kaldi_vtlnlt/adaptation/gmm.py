"""Adapting a GMM system: a transform for each speaker, and the means for all of them."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ..evaluation.report import write_report
from ..importers.corpus import Corpus
from ..kaldi.data.feature_config import checked_dim
from ..kaldi.model.expdir import copy_system, model_path
from ..kaldi.model.gmm_files import write_model
from ..kaldi.model.mfa import is_mfa_model
from ..kaldi.model.settings import check_model_features
from ..kaldi.results import StoredResults, add_decoding_model, decode_command
from ..support.atomic import PathLike
from ..support.errors import log, require, warn_about
from ..support.textfile import write_lines
from ..warping.config import MfccConfig
from ..warping.matrices import WarpFamily
from .cross_validation import Checked, Speech, check
from .gmm_features import NEW_DATA, Features, FeatureSegments
from .gmm_passes import Adapted, GmmPasses
from .gmm_system import GmmSystem
from .output import REPORT, Output
from .sampling import Segment, draw_sample, speakers_share
from .sound import DistinctUtterances, without_copies
from .summary import Adaptation, check_record, describe_check
from .validation import without_false_transcripts
from .verdict import decide

SAMPLE_SECONDS = 900.0  # of the check, for all speakers together
# Of each speaker, for the transforms that are written. The priors then have a twentieth of the weight of the speech.
SPEAKER_SECONDS = 300.0


class GmmOptions(NamedTuple):
    nj: int | None
    cmd: str | None
    group_means: bool
    write_anyway: bool


def adapt_gmm(system: GmmSystem, features: Features, speech: Path, output: Output, options: GmmOptions) -> Adaptation:
    """Fill the output with what `estimate` writes, and with the group's model. Unless they help, it changes nothing."""
    run = GmmRun(system, features, speech, output, options)
    checked = run.check(run.passes.adapt)
    is_better = decide(checked.comparison).is_better
    is_written = is_better or options.write_anyway
    adapted = run.adapt_on_all(run.passes.adapt) if is_written else run.passes.identity(checked.segments)
    ending = _describe_output(output.final, adapted, is_better, options.write_anyway)
    graph = system.graph.fst if system.graph else None
    result = run.write(checked, adapted, ending, inputs={"lang": system.lang, "graph": graph})
    data_dir = output.final / NEW_DATA if features.are_new else speech
    log.info("Next: %s", decode_command(output.final, data_dir, (output.staging / "final.mdl").exists()))
    return result


def _describe_output(out_dir: Path, adapted: Adapted, is_better: bool, write_anyway: bool) -> list[str]:
    if not (is_better or write_anyway):
        return [f"Keep decoding as you do. {out_dir} has identity transforms, which change nothing."]
    content = "each speaker's transform" + (", and a model with the group's means" if adapted.has_new_means else "")
    if not is_better:
        return [f"As you asked, {out_dir} has {content}. Decoding with it may be worse."]
    lines = [f"Decode with {out_dir}, which has {content}, estimated anew from all the speech."]
    if adapted.has_new_means and len(adapted.results.found.warps) > 1:
        lines.append(f"For further speakers like these, give adapt {out_dir} as the model.")
    return lines


class GmmRun:
    """The steps around the check, which are the same for Kaldi's systems and for the aligner's."""

    def __init__(
        self, system: GmmSystem, features: Features, speech: Path, output: Output, options: GmmOptions
    ) -> None:
        self._system, self._features, self._speech_path = system, features, speech
        self._output, self._options = output, options
        dim = checked_dim(features.data, features.config, features.config_file.name)
        check_model_features(system.model_dir, features.config, features.config_file.name)
        transcribed = [utterance for utterance in features.corpus.utterances if utterance.transcript]
        if transcribed and not system.can_align:
            log.warning(
                "Aligning takes a --lang with L.fst, and the model's tree. So the speech is decoded, and its"
                " transcripts only count the errors."
            )
        self.family = WarpFamily(features.config, "warped-idct", "kaldi", dim)
        cutter = FeatureSegments(features.data, features.corpus, self.family, output.scratch)
        self.passes = GmmPasses(system, cutter, transcribed, output, options.nj, options.cmd, options.group_means)
        self._speech, self._corpus = _draw_speech(features.corpus, cutter)
        require(self._speech.sample, f"{speech}: there is no speech to adapt on.")

    def check(self, adapt: Callable[[Sequence[Segment]], Adapted]) -> Checked:
        """Run the check. A transcript that it finds false is not adapted on either.

        A few of those only make the check too cautious. If it has mostly learnt from such, it is run again.
        """
        checked = check(self.passes, self._speech, adapt)
        doubts = checked.comparison.doubts
        self._corpus = without_false_transcripts(self._corpus, doubts)
        self._speech = self._speech.as_read_in(self._corpus)
        if (
            len(doubts)
            > len({segment.utterance.key for segment in checked.segments if segment.utterance.transcript}) / 2
        ):
            return self.check(adapt)
        return checked

    def adapt_on_all(self, adapt: Callable[[Sequence[Segment]], Adapted]) -> Adapted:
        log.info("Adapting on all the speech, up to %d minutes of each speaker.", SPEAKER_SECONDS / 60)
        adapted = adapt(self._speech.everything)
        warn_about(adapted.aligned.failed, "utterances do not align with their transcripts, so they were decoded")
        adapted.results.summarise(at_edge="is the speech recorded at its true rate?")
        return adapted

    def write(
        self,
        checked: Checked,
        adapted: Adapted,
        ending: Sequence[str],
        inputs: dict[str, PathLike | None],
        warp: float | None = None,
    ) -> Adaptation:
        """Write the transforms and models, the report, and last the record. `warp` is that of a model for all."""
        segments, comparison = checked
        output = self._output
        self._write_results(adapted, output.staging)
        test = "each part after adapting on the rest"
        verdict = describe_check(comparison, segments, test, ending, self._options.write_anyway)
        decision = decide(comparison)
        warps, errors, score = adapted.results.found.warps, comparison.errors, comparison.score
        result = Adaptation(decision.is_better, warp, warps, errors, score, verdict, decision.outcome.value)
        stored = StoredResults.read(output.staging)
        listings = output.show_speech(self._corpus, comparison.examples)
        write_report(
            self._features.data,
            stored,
            output.staging / REPORT,
            str(self._speech_path),
            verdict=verdict,
            listings=listings,
        )
        output.write_record(
            result,
            inputs={"model": self._system.model_dir, "speech": self._speech_path, **inputs},
            kind="gmm",
            warp=warp,
            group_means=adapted.has_new_means,
            check=check_record(segments, {"own": comparison}),
        )
        return result

    def _write_results(self, adapted: Adapted, out: Path) -> None:
        """Write the transforms and the model to decode with. With a group's means, the output is a whole system."""
        model_dir, features = self._system.model_dir, self._features
        choice = add_decoding_model(model_dir, out, adapted.suits_sat)
        if adapted.has_new_means:
            copy_system(model_dir, out, only_model=model_path(model_dir).name)
            write_model(out / "final.mdl", adapted.model)
        is_for_next_speakers = adapted.has_new_means or (self.passes.has_group_means and adapted.suits_sat)
        # The next speakers' warps are found with the model for unadapted features. The aligner reads no transforms,
        # so if it is given this directory it must find that model too.
        if is_for_next_speakers or is_mfa_model(out):
            shutil.copyfile(model_path(model_dir), out / "final.alimdl")
        if is_for_next_speakers and isinstance(features.config, MfccConfig):
            write_lines(out / "mfcc.conf", features.config_file.lines)
        adapted.results.write(
            out,
            features.config,
            method=self.family.method,
            warp_function=self.family.warp_function,
            beyond_warp=adapted.mode.beyond_warp,
            config_overruled=False,
            **choice,
        )


def _draw_speech(corpus: Corpus, cutter: FeatureSegments) -> tuple[Speech, Corpus]:
    sampled = DistinctUtterances(partial(cutter.cut, for_check=True), cutter.cepstra)
    sample = draw_sample(corpus, sampled.cut, SAMPLE_SECONDS)
    everything: list[Segment] = []
    copies = list(sampled.copies)
    for utterances in corpus.speakers.values():
        own = DistinctUtterances(cutter.cut, cutter.cepstra)
        everything += speakers_share(utterances, own.cut, SPEAKER_SECONDS)
        copies += own.copies
    return Speech(sample, everything, sampled.sound_like_speech), without_copies(corpus, copies)
