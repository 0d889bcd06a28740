"""Adapting a GMM system: a transform for each speaker, and the means for all of them."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ...evaluation.report import write_report
from ...kaldi.data.feature_config import checked_dim
from ...kaldi.model.expdir import copy_system, model_path
from ...kaldi.model.gmm_files import write_model
from ...kaldi.model.settings import check_model_features
from ...results.directory import StoredResults, add_decoding_model, decode_command
from ...support.errors import log, require, warn_about
from ...support.textfile import write_lines
from ...warping.config import MfccConfig
from ...warping.matrices import WarpFamily
from ..check.rule import decide
from ..check.verdict import Adaptation, check_record, describe_check
from ..corpus.pieces import Piece, draw_sample, speakers_share
from ..corpus.recordings import Corpus
from ..corpus.sound import DistinctRecordings, warn_of_copies
from ..output import REPORT, Output
from .check import check
from .features import NEW_DATA, FeaturePieces, Features
from .passes import Adapted, GmmPasses
from .system import GmmSystem

SAMPLE_SECONDS = 900.0  # of the check, for all speakers together
# Of each speaker, for the transforms that are written. The priors then have a twentieth of the weight of the speech.
SPEAKER_SECONDS = 300.0


class GmmOptions(NamedTuple):
    nj: int | None
    cmd: str | None
    group_means: bool
    write_anyway: bool


class _Speech(NamedTuple):
    sample: list[Piece]  # for the check
    everything: list[Piece]  # for what is written
    sounds_like_speech: bool


def adapt_gmm(system: GmmSystem, features: Features, speech: Path, output: Output, options: GmmOptions) -> Adaptation:
    """Fill the output with what `estimate` writes, and with the group's model. Unless they help, it changes nothing."""
    dim = checked_dim(features.data, features.config, features.config_file.name)
    check_model_features(system.model_dir, features.config, features.config_file.name)
    transcribed = [recording for recording in features.corpus.recordings if recording.transcript]
    if transcribed and not system.can_align:
        log.warning(
            "Aligning takes a --lang with L.fst, and the model's tree. So the speech is decoded, and its transcripts"
            " only count the errors."
        )
    family = WarpFamily(features.config, "warped-idct", "kaldi", dim)
    cutter = FeaturePieces(features.data, features.corpus, family, output.scratch)
    passes = GmmPasses(system, cutter, transcribed, output, options.nj, options.cmd, options.group_means)
    sample, everything, sounds_like_speech = _draw_speech(features.corpus, cutter)
    require(sample, f"{speech}: there is no speech to adapt on.")

    checked, comparison = check(passes, sample, everything, sounds_like_speech)
    decision = decide(comparison)
    if decision.is_better or options.write_anyway:
        adapted = _adapt_on_all(passes, everything)
    else:
        adapted = passes.identity(checked)
    _write_results(system, features, family, adapted, passes.has_group_means, output.staging)

    ending = _describe_output(output.final, adapted, decision.is_better, options.write_anyway)
    verdict = describe_check(comparison, checked, "each part after adapting on the rest", ending, options.write_anyway)
    warps, outcome = adapted.results.found.warps, decision.outcome.value
    result = Adaptation(decision.is_better, None, warps, comparison.errors, comparison.score, verdict, outcome)
    stored = StoredResults.read(output.staging)
    write_report(features.data, stored, output.staging / REPORT, str(speech), verdict=verdict)
    graph = system.graph.fst if system.graph else None
    output.write_record(
        result,
        inputs={"model": system.model_dir, "speech": speech, "lang": system.lang, "graph": graph},
        kind="gmm",
        group_means=adapted.has_new_means,
        check=check_record(checked, {"own": comparison}),
    )
    data_dir = output.final / NEW_DATA if features.are_new else speech
    log.info("Next: %s", decode_command(output.final, data_dir, (output.staging / "final.mdl").exists()))
    return result


def _draw_speech(corpus: Corpus, cutter: FeaturePieces) -> _Speech:
    sampled = DistinctRecordings(partial(cutter.cut, for_check=True), cutter.cepstra)
    sample = draw_sample(corpus, sampled.cut, SAMPLE_SECONDS)
    everything: list[Piece] = []
    copies = list(sampled.copies)
    for recordings in corpus.speakers.values():
        own = DistinctRecordings(cutter.cut, cutter.cepstra)
        everything += speakers_share(recordings, own.cut, SPEAKER_SECONDS)
        copies += own.copies
    warn_of_copies(copies)
    return _Speech(sample, everything, sampled.sound_like_speech)


def _adapt_on_all(passes: GmmPasses, pieces: Sequence[Piece]) -> Adapted:
    log.info("Adapting on all the speech, up to %d minutes of each speaker.", SPEAKER_SECONDS / 60)
    adapted = passes.adapt(pieces)
    warn_about(adapted.unaligned, "utterances do not align with their transcripts, so they were decoded")
    adapted.results.summarise(at_edge="is the speech recorded at its true rate?")
    return adapted


def _write_results(
    system: GmmSystem, features: Features, family: WarpFamily, adapted: Adapted, had_group_means: bool, out: Path
) -> None:
    """Write the transforms and the model to decode with. With a group's means, the output is a whole system."""
    choice = add_decoding_model(system.model_dir, out, adapted.suits_sat)
    if adapted.has_new_means:
        copy_system(system.model_dir, out, only_model=model_path(system.model_dir).name)
        write_model(out / "final.mdl", adapted.model)
    if adapted.has_new_means or (had_group_means and adapted.suits_sat):
        # The next speakers' warps are found with the model for unadapted features.
        shutil.copyfile(model_path(system.model_dir), out / "final.alimdl")
        if isinstance(features.config, MfccConfig):
            write_lines(out / "mfcc.conf", features.config_file.lines)
    adapted.results.write(
        out,
        features.config,
        method=family.method,
        warp_function=family.warp_function,
        beyond_warp=adapted.mode.beyond_warp,
        config_overruled=False,
        **choice,
    )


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
