"""Adapting a GMM system: align or decode, estimate, and both again under the first transforms."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ...evaluation.report import write_report
from ...kaldi.data.feature_config import checked_dim
from ...kaldi.model.settings import check_model_features
from ...results.directory import StoredResults, add_decoding_model, decode_command
from ...support.errors import log, require, warn_about
from ...support.progress import describe_duration
from ...warping.matrices import WarpFamily
from ..check.comparison import Comparison, Hypothesis, tally
from ..check.folds import count_folds, deal
from ..check.rule import decide
from ..check.verdict import Adaptation, check_record, describe_check
from ..corpus.pieces import Piece, by_speaker, draw_sample, speakers_share, total_seconds
from ..corpus.recordings import Recording
from ..corpus.sound import DistinctRecordings, warn_of_copies
from ..output import REPORT, Output
from .features import NEW_DATA, FeaturePieces, Features
from .passes import GmmPasses
from .system import GmmSystem

SAMPLE_SECONDS = 900.0  # of the check, for all speakers together
# Of each speaker, for the transforms that are written. The priors then have a twentieth of the weight of the speech.
SPEAKER_SECONDS = 300.0


def adapt_gmm(
    system: GmmSystem,
    features: Features,
    speech: Path,
    output: Output,
    nj: int | None,
    cmd: str | None,
    write_anyway: bool,
) -> Adaptation:
    """Fill the output with what `estimate` writes: with the identity, unless the transforms help."""
    data = features.data
    corpus = features.corpus
    dim = checked_dim(data, features.config, features.config_name)
    check_model_features(system.model_dir, features.config, features.config_name)
    transcribed = [recording for recording in corpus.recordings if recording.transcript]
    _check_transcripts(system, transcribed)
    family = WarpFamily(features.config, "warped-idct", "kaldi", dim)
    cutter = FeaturePieces(data, corpus, family, output.scratch)
    passes = GmmPasses(system, cutter, transcribed, output, nj, cmd)

    recordings = DistinctRecordings(partial(cutter.cut, for_check=True), cutter.cepstra)
    sample = draw_sample(corpus, recordings.cut, SAMPLE_SECONDS)
    require(sample, f"{speech}: there is no speech to adapt on.")
    checked = [piece for pieces in by_speaker(sample).values() if len(pieces) > 1 for piece in pieces]
    pieces: list[Piece] = []
    copies = recordings.copies
    for own in corpus.speakers.values():
        distinct = DistinctRecordings(cutter.cut, cutter.cepstra)
        pieces += speakers_share(own, distinct.cut, SPEAKER_SECONDS)
        copies += distinct.copies
    warn_of_copies(copies)
    comparison = _check(passes, checked, pieces, recordings.sound_like_speech)
    decision = decide(comparison)

    if decision.is_better or write_anyway:
        log.info("Adapting on all the speech, up to %d minutes of each speaker.", SPEAKER_SECONDS / 60)
        results, mode, suits_sat, unaligned = passes.adapt(pieces)
        warn_about(unaligned, "utterances do not align with their transcripts, so they were decoded")
        results.summarise(at_edge="is the speech recorded at its true rate?")
    else:
        results, mode, suits_sat, _ = passes.identity(checked)
    results.write(
        output.staging,
        features.config,
        method=family.method,
        warp_function=family.warp_function,
        beyond_warp=mode.beyond_warp,
        config_overruled=False,
        **add_decoding_model(system.model_dir, output.staging, suits_sat),
    )

    test = "each part after adapting on the rest"
    ending = _describe_output(output.final, decision.is_better, write_anyway)
    verdict = describe_check(comparison, checked, test, [ending], write_anyway)
    warps, outcome = results.found.warps, decision.outcome.value
    result = Adaptation(decision.is_better, None, warps, comparison.errors, comparison.score, verdict, outcome)
    write_report(data, StoredResults.read(output.staging), output.staging / REPORT, str(speech), verdict=verdict)
    graph = system.graph.fst if system.graph else None
    output.write_record(
        result,
        inputs={"model": system.model_dir, "speech": speech, "lang": system.lang, "graph": graph},
        kind="gmm",
        check=check_record(checked, {"own": comparison}),
    )
    data_dir = output.final / NEW_DATA if features.are_new else speech
    log.info("Next: %s", decode_command(output.final, data_dir, system.model_dir))
    return result


def _check_transcripts(system: GmmSystem, transcribed: Sequence[Recording]) -> None:
    if transcribed and not system.can_align:
        log.warning(
            "Aligning takes a --lang with L.fst, and the model's tree. So the speech is decoded, and its transcripts"
            " only count the errors."
        )


def _check(passes: GmmPasses, pieces: Sequence[Piece], then: Sequence[Piece], sounds_like_speech: bool) -> Comparison:
    """Recognise each fold after adapting on the others. Each speaker must have two pieces at least.

    `then` is what will be adapted on if this shows a gain, which counts for the time left.
    """
    before: dict[str, Hypothesis] = {}
    after: dict[str, Hypothesis] = {}
    if pieces:
        log.info("Decoding without adaptation.")
        start = time.monotonic()
        before = passes.recognise(pieces, adapted=None)
        # The check goes through its speech twice more, and adapting goes twice through all of it.
        share = total_seconds(then) / total_seconds(pieces)
        log.info("Time left: %s.", describe_duration((time.monotonic() - start) * 2 * (1 + share)))
        log.info("Checking whether adapting helps.")
        fold_of = deal(pieces, count_folds(pieces))
        for fold in sorted(set(fold_of.values())):
            adapted = passes.adapt([piece for piece in pieces if fold_of[piece.key] != fold])
            after |= passes.recognise([piece for piece in pieces if fold_of[piece.key] == fold], adapted)
    return tally(pieces, [before, after], sounds_like_speech).compare(0, 1)


def _describe_output(out_dir: Path, is_better: bool, write_anyway: bool) -> str:
    if is_better:
        return f"Decode with {out_dir}, which has each speaker's transform, estimated anew from all the speech."
    if write_anyway:
        return f"As you asked, {out_dir} has each speaker's transform. Decoding with it may be worse."
    return f"Keep decoding as you do. {out_dir} has identity transforms, which change nothing."
