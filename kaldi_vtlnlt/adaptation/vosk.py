"""Adapting a network: the recogniser finds the group's warp, and fast VTN the differences between speakers."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..audio.faults import skipping_bad_audio, was_skipped
from ..evaluation.report import Trials, write_network_report
from ..importers.corpus import UNREADABLE, Corpus
from ..kaldi.model.reading import ModelDir
from ..kaldi.model.writing import write_warped_model
from ..support.errors import log, require, warn_about
from ..support.textfile import write_map
from ..support.unpacking import user_path
from ..warping.config import FeatureConfig
from .evidence import Comparison, Tally
from .output import REPORT, Output
from .sampling import Segment, by_speaker, draw_sample
from .sound import DistinctUtterances, without_copies
from .summary import Adaptation, check_record, describe_check, describe_errors
from .validation import without_false_transcripts
from .verdict import decide, own_warps_are_better
from .vosk_recogniser import AudioSegments
from .vosk_search import NetworkPasses, Searched, own_warp, relative_warps, score_error, warp_to_test

SAMPLE_SECONDS = 600.0  # Vosk hears no more than this


class Findings(NamedTuple):
    searched: Searched
    tested_warp: float
    checked: Sequence[Segment]
    group: Comparison  # no warp, against the tested one
    own: Comparison  # no warp, against each speaker's own; the same as `group` if those were not tried
    warp: float  # of the model that is written
    own_warps: dict[str, float] | None  # if they are better
    relative: dict[str, float]  # each speaker's warp against the group
    corpus: Corpus  # with what listening has found against its utterances


def adapt_network(
    model: ModelDir, corpus: Corpus, speech: Path, output: Output, num_jobs: int, write_anyway: bool
) -> Adaptation:
    """Fill the output with the Vosk model `model`, warped if that helps."""
    found = _examine(model, corpus, speech, output.scratch, num_jobs, write_anyway)
    test = f"with and without a warp of {found.tested_warp:g} (a shift of the voice's frequencies)"
    verdict = describe_check(found.group, found.checked, test, _describe_output(model, output, found), write_anyway)
    decision = decide(found.group)
    warps = found.own_warps or dict.fromkeys(corpus.speakers, found.warp)
    errors, score = found.group.errors, found.group.score
    result = Adaptation(decision.is_better, found.warp, warps, errors, score, verdict, decision.outcome.value)
    _write(model, speech, output, found, result)
    return result


def _examine(
    model: ModelDir, corpus: Corpus, speech: Path, scratch: Path, num_jobs: int, write_anyway: bool
) -> Findings:
    audio = AudioSegments(corpus, model.config, scratch)
    utterances = DistinctUtterances(audio.cut, audio.cepstra)
    with skipping_bad_audio():
        sample = draw_sample(corpus, utterances.cut, SAMPLE_SECONDS)
        relative = _compare_voices(corpus, audio, model.config) if sample else {}
        unreadable = [utterance.key for utterance in corpus.utterances if was_skipped(utterance.key)]
    require(sample, f"{speech}: there is no speech to adapt on, only silence or steady noise.")

    used = without_copies(corpus, utterances.copies).without(unreadable, UNREADABLE)
    passes = NetworkPasses(model, sample, utterances.sound_like_speech, scratch, num_jobs)
    searched = passes.find_warp()
    tested_warp = warp_to_test(searched.best_warp, len(by_speaker(sample)))
    checked, group = passes.check(tested_warp, relative)
    is_better = decide(group).is_better
    warp = tested_warp if is_better or write_anyway else 1.0
    used = without_false_transcripts(used, group.doubts)
    found = Findings(searched, tested_warp, checked, group, group, warp, None, relative, used)
    if not (relative and (is_better or group.errors)):
        return found

    centre = tested_warp if is_better else searched.best_warp
    own_warps = {speaker: own_warp(centre, relative.get(speaker)) for speaker in corpus.speakers}
    own, against_group = passes.check_own_warps(checked, warp, own_warps, score_error(centre))
    return found._replace(own=own, own_warps=own_warps if own_warps_are_better(own, against_group, is_better) else None)


def _compare_voices(corpus: Corpus, audio: AudioSegments, config: FeatureConfig) -> dict[str, float]:
    if len(corpus.speakers) == 1:
        return {}
    log.info("Comparing the speakers' voices.")
    relative = relative_warps(list(corpus.speakers), audio.features_of_speaker, config)
    silent = [speaker for speaker in corpus.speakers if speaker not in relative]
    warn_about(silent, "speakers have too little speech for a warp of their own")
    return relative


def _describe_output(model: ModelDir, output: Output, found: Findings) -> list[str]:
    """Say what was written, and what to do with it."""
    out_dir = output.final
    is_better = decide(found.group).is_better
    if is_better:
        lines = [f"Load {out_dir} in place of your model. It is the same model with a warp of {found.warp:g}."]
    elif found.warp != 1:
        lines = [f"As you asked, {out_dir} is your model with a warp of {found.warp:g}. It may be worse."]
    else:
        lines = [f"Keep the model that you have. {out_dir} is a copy of it, and changes nothing."]
    if found.own_warps and not is_better:
        lines.append(f"But a model for each speaker does make fewer mistakes: {describe_errors(found.own)}")
    if found.own_warps:
        lines.append(f"{out_dir / 'spk2warp'} has each speaker's own warp. To make a model for one of them:")
        lines.append(f"  kaldi-vtlnlt warp-model --warp=<their warp> {shlex.quote(user_path(model.path))} <new-model>")
    return lines


def _write(model: ModelDir, speech: Path, output: Output, found: Findings, result: Adaptation) -> None:
    curves = _curves(found.searched.tried, found.searched.results)
    write_warped_model(model, found.warp, output.staging, final_path=output.final)
    write_map(output.staging / "spk2warp", {speaker: f"{warp:g}" for speaker, warp in result.warps.items()})
    listings = output.show_speech(found.corpus, found.group.examples)
    write_network_report(
        output.staging / REPORT, str(speech), result.verdict, curves, result.warps, found.relative, listings
    )
    output.write_record(
        result,
        inputs={"model": model.path, "speech": speech, "graph": _graph_file(model)},
        kind="network",
        warp=found.warp,
        best_warp=found.searched.best_warp,
        tested_warp=found.tested_warp,
        own_warps=bool(found.own_warps),
        tried=curves._asdict(),
        check=check_record(found.checked, {"group": found.group, "own": found.own}),
    )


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
