"""The result of `adapt`, and the wording of its verdict."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ..evaluation.scoring import Change
from ..importers.corpus import counted
from .adapter import Evidence
from .evidence import Comparison
from .sampling import Segment, total_seconds
from .verdict import USUAL_GAIN, Outcome, Reason, decide

_LEAST_SECONDS = 60.0  # with less, the observed variance says little of how much speech is needed
_MOST_SECONDS = 600.0  # about 1,000 words of slow reading, enough for a typical gain; also Vosk's sample limit

_ANSWERS = {
    Reason.NO_SPEECH: "Cannot tell. This sounds like noise or music, and not like speech.",
    Reason.UNSUITED_TRANSCRIPTS: "Cannot tell. The hypotheses match the transcripts no better than wrong ones.",
    Reason.MORE_ERRORS: "No gain. The adapted model has a higher WER.",
    Reason.FEWER_ERRORS: "Better. The adapted model has a lower WER.",
    Reason.SAME_ERRORS: "No gain. The 95% interval excludes a relative WER reduction of 5%.",
    Reason.NO_ERRORS_YET: "Cannot tell. The model makes no error on these few words, which proves little.",
    Reason.HIGHER_SCORE: "Better. The adapted model has a higher log-likelihood, and probably a lower WER.",
    Reason.SAME_SCORE: "No gain. Adapting does not raise the log-likelihood.",
    Reason.LIKELY_GAIN: "Cannot tell. A gain is likely, but this speech does not show it.",
    Reason.NO_SIGN: "Cannot tell. Adapting may help or harm, and this speech does not show which.",
}


@dataclass(frozen=True)
class Adaptation:
    """The result of `adapt`. As a string, it is the verdict that the command prints.

    Attributes:
        helped: Whether the output is better than the original model. If not, the output behaves like the original,
            unless `write_anyway` was given.
        warp: The warp built into the written neural or MFA model, or 1 if that model is unwarped. None for a Kaldi GMM
            system.
        warps: Each speaker's warp, as in spk2warp.
        errors: The WER in percent on the tested speech, or None without transcripts. It is a named tuple of `before`,
            `after`, and the ends `low` and `high` of the 95% interval of after minus before. For a neural model it is
            measured with the group warp. For a script without spaces it is the character error rate.
        score: The log-likelihood of the best path per second of speech, in the same form as `errors`. None if no word
            was recognised.
        verdict: The text that the command prints.
        outcome: "better", "no gain", or "cannot tell" if the test is inconclusive. `helped` is true only for "better".
    """

    helped: bool
    warp: float | None
    warps: dict[str, float]
    errors: Change | None
    score: Change | None
    verdict: str = field(repr=False)
    outcome: str = Outcome.CANNOT_TELL.value

    def __str__(self) -> str:
        return self.verdict


def describe_verdict(
    evidence: Evidence,
    advice: Sequence[str],
    where_to_transcribe: str,
    write_anyway: bool = False,
    findings: Sequence[str] = (),
    answer: str | None = None,
) -> str:
    """Return the text of the verdict: the outcome, then the WER and log-likelihood, then what to do next.

    Args:
        evidence: The test of the adapted model against the baseline.
        advice: What was written, and how to use it.
        where_to_transcribe: Where this kind of corpus takes transcripts, such as "in a .txt file".
        write_anyway: Whether the user has given that option.
        findings: Lines to show before the figures.
        answer: The first line, in place of the usual one.
    """
    comparison, tested = evidence.comparison, evidence.segments
    outcome, reason = decide(comparison)
    lines = [answer or _answer(reason, comparison, tested)]
    if findings:
        lines += ["", *findings]
    if tested:
        speakers = counted(len({segment.speaker for segment in tested}), "speaker")
        lines += ["", f"{evidence.method} on {_length(total_seconds(tested))} of {speakers}:"]
        lines += [f"  {line}" for line in _figures(evidence)]
    lines += ["", *advice]
    can_take_more = _transcribed_seconds(tested) < 0.9 * _MOST_SECONDS
    transcribe = f"transcribe {_amount_to_transcribe(comparison, tested)} ({where_to_transcribe}), and run this again"
    if reason is Reason.NO_SPEECH:
        lines.append("If it is speech, cut out any music, or transcribe some of it, and run this again.")
    elif reason is Reason.UNSUITED_TRANSCRIPTS:
        lines.append("Are the transcripts shuffled, or not in the model's language? The report shows some hypotheses.")
    elif outcome is Outcome.CANNOT_TELL and can_take_more:
        lines.append(_ask_for_more(comparison, tested, transcribe))
    elif outcome is Outcome.CANNOT_TELL:
        lines.append("More speech will not help: the test is near its limit on speech, so any gain is small.")
    elif reason is Reason.HIGHER_SCORE and can_take_more and not (comparison.errors and comparison.stopped_early):
        lines.append(f"To measure the gain in WER, {transcribe}.")
    if outcome is Outcome.CANNOT_TELL and not write_anyway:
        lines.append("To try the adaptation all the same, add --write-anyway.")
    return "\n".join(lines)


def _answer(reason: Reason, comparison: Comparison, tested: Sequence[Segment]) -> str:
    if reason is Reason.NO_SIGN and len(tested) >= 2 and not comparison.score:
        return "Cannot tell. No word was recognised. Is this speech, and in the model's language?"
    if reason is Reason.NO_SIGN and (len(tested) < 2 or total_seconds(tested) < _LEAST_SECONDS):
        return "Cannot tell. There is too little speech to show whether adapting helps or harms."
    if reason is Reason.SAME_ERRORS and comparison.errors and comparison.errors.before == 0:
        return "No gain. The model makes no error on this speech as it is."
    return _ANSWERS[reason]


def _figures(evidence: Evidence) -> list[str]:
    comparison = evidence.comparison
    lines = [f"Baseline: {evidence.baseline}.", describe_errors(comparison)]
    if comparison.score and evidence.frame_seconds:
        per_frame = Change(*(evidence.frame_seconds * figure for figure in comparison.score))
        lines.append(f"Held-out log-likelihood per frame: {_describe_change(per_frame, '.2f')}")
    elif comparison.score:
        lines.append(f"Vosk's log-likelihood per second: {_describe_change(comparison.score, '.2f')}")
    if comparison.confidence:
        before, after = comparison.confidence
        lines.append(f"Vosk's mean word confidence: {before:.1%} before, {after:.1%} after.")
    return lines


def describe_errors(comparison: Comparison) -> str:
    if comparison.errors is None:
        return "WER: not measured, as there are no transcripts."
    name = "WER" if comparison.unit == "word" else "CER"
    return f"{name} on {counted(comparison.words, comparison.unit)}: {_describe_change(comparison.errors, '.1f', '%')}"


def _describe_change(change: Change, digits: str, unit: str = "") -> str:
    interval = f"95% interval {change.low:+{digits}} to {change.high:+{digits}}"
    if math.isinf(change.margin):
        interval = "one segment gives no interval"
    figures = f"{change.before:{digits}}{unit} before, {change.after:{digits}}{unit} after"
    return f"{figures}, a change of {change.difference:+{digits}} ({interval})."


def _ask_for_more(comparison: Comparison, tested: Sequence[Segment], transcribe: str) -> str:
    """Return advice on how much more speech to record or transcribe for a conclusive verdict.

    More speech narrows the confidence interval of the log-likelihood change. It does not reduce `score_error`, the
    change that a speaker typically shows even if the WER is unchanged, so no narrower interval is aimed for.
    """
    seconds = total_seconds(tested)
    score = comparison.score
    wanted = _LEAST_SECONDS
    if score and math.isfinite(score.margin):
        wanted_margin = max(abs(score.difference), comparison.score_error)
        wanted = seconds * (score.margin / wanted_margin) ** 2 if wanted_margin else _MOST_SECONDS
    wanted = min(max(wanted, _LEAST_SECONDS), _MOST_SECONDS)
    if wanted < 1.25 * seconds:
        return f"To find out, {transcribe}."
    record = f"record about {_minutes(wanted - seconds)} more, in several sentences, and run this again"
    return f"To find out, {record}.\nThe surer way is to {transcribe}."


def _amount_to_transcribe(comparison: Comparison, tested: Sequence[Segment]) -> str:
    """Estimate how much more transcribed speech would make a typical WER gain significant, as "about 5 minutes more".

    The estimate uses the observed variance, if at least a minute is transcribed.
    """
    seconds = _transcribed_seconds(tested)
    errors = comparison.errors
    wanted = _MOST_SECONDS
    if errors and seconds >= _LEAST_SECONDS:
        wanted = min(seconds * (errors.margin / max(abs(errors.difference), USUAL_GAIN)) ** 2, wanted)
    return f"about {_minutes(wanted - seconds)} {'more' if seconds else 'of speech'}"


def _transcribed_seconds(segments: Sequence[Segment]) -> float:
    return total_seconds([segment for segment in segments if segment.utterance.transcript])


def _length(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} minutes"


def _minutes(seconds: float) -> str:
    return counted(max(round(seconds / 60), 1), "minute")


def check_record(evidence: Evidence, comparisons: dict[str, Comparison]) -> dict[str, Any]:
    """Return the "check" entry of adapt.json: how much speech was tested, and each comparison's verdict and figures.

    Infinite values become None, because JSON has no infinity.
    """

    def figures(change: Change | None) -> dict[str, float | None] | None:
        if change is None:
            return None
        return {name: round(value, 4) if math.isfinite(value) else None for name, value in change._asdict().items()}

    tested = evidence.segments
    record: dict[str, Any] = {
        "baseline": evidence.baseline,
        "speakers": len({segment.speaker for segment in tested}),
        "pieces": len(tested),
        "seconds": round(total_seconds(tested), 2),
    }
    for name, comparison in comparisons.items():
        verdict = decide(comparison)
        record[name] = {
            "outcome": verdict.outcome.value,
            "reason": verdict.reason.name.lower().replace("_", " "),
            "is_gain": verdict.is_better,
            "words": comparison.words,
            "unit": comparison.unit,
            "errors": figures(comparison.errors),
            "score": figures(comparison.score),
            "confidence": comparison.confidence and [round(value, 4) for value in comparison.confidence],
            "pitch": None,  # programs written for 0.2.0 may look this key up
        }
    return record
