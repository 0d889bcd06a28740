"""What `adapt` found, and how it says so."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ..evaluation.scoring import Change
from ..importers.corpus import counted
from .evidence import BEYOND_DOUBT, CLEAR, LIKELY, Comparison
from .sampling import Segment, total_seconds
from .verdict import Outcome, Reason, decide

_LEAST_SECONDS = 60.0  # with less, the noise that is seen says little of how much speech is needed
_USUAL_GAIN = 3.0  # points of word error rate, as measured for children with a model of men
_MOST_SECONDS = 600.0  # about 1,000 words of slow reading, which show the usual gain; a network's check takes no more

_ANSWERS = {
    Reason.NO_SPEECH: "Cannot tell. This sounds like noise or music, and not like speech.",
    Reason.UNSUITED_TRANSCRIPTS: "Cannot tell. The transcripts suit what the model hears no better than wrong ones do.",
    Reason.MORE_ERRORS: "No gain. Adapted, the model would make more mistakes.",
    Reason.FEWER_ERRORS: "Better. Adapted, the model makes fewer mistakes.",
    Reason.SAME_ERRORS: "No gain. Adapted, the model would make about as many mistakes, or more.",
    Reason.HIGHER_SCORE: "Better. Adapted, the model suits this speech better, and will probably make fewer mistakes.",
    Reason.SAME_SCORE: "No gain. Adapting does not make the model suit this speech any better.",
    Reason.LIKELY_GAIN: "Cannot tell. A gain is likely, but this speech does not show it.",
    Reason.NO_SIGN: "Cannot tell. Adapting may help or harm, and this speech does not show which.",
}


@dataclass(frozen=True)
class Adaptation:
    """The result of `adapt`. As a string, it is the verdict that the command prints.

    Attributes:
        helped: Whether what is in the output is better than the model as it was. If not, the output changes nothing,
            unless `write_anyway` was given.
        warp: The warp in the network or the aligner's model that was written; 1 if that is unwarped. None for a GMM
            system of Kaldi.
        warps: Each speaker's warp, as in spk2warp.
        errors: The word error rate in percent, on the speech of the check; None without transcripts. It is a named
            tuple: `before`, `after`, and from `low` to `high` the 95% interval of after minus before. For a network
            it is that of one warp for all. In a script without spaces, characters are counted.
        score: Likewise the recogniser's score for a second of speech, where higher is better. None if no word was
            recognised.
        verdict: All this in words.
        outcome: "better", "no gain", or "cannot tell" if the speech shows neither. Only the first has `helped`.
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


def describe_check(
    comparison: Comparison, checked: Sequence[Segment], test: str, ending: Sequence[str], write_anyway: bool = False
) -> str:
    """Give the answer, then the evidence, then what to do next, for a reader who has never used Kaldi.

    Args:
        comparison: The model as it was, against the adapted one.
        checked: The speech that they were compared on.
        test: How that was done, to follow "Tested on 50 s of 1 speaker,".
        ending: What was written, and how to use it.
        write_anyway: Whether the user has given that option.
    """
    outcome, reason = decide(comparison)
    lines = [_answer(reason, comparison, checked)]
    if checked:
        speakers = counted(len({segment.speaker for segment in checked}), "speaker")
        lines += ["", f"Tested on {_length(total_seconds(checked))} of {speakers}, {test}:"]
        lines += [f"  {line}" for line in _evidence(comparison)]
    lines += ["", *ending]
    can_take_more = _transcribed_seconds(checked) < 0.9 * _MOST_SECONDS
    if reason is Reason.NO_SPEECH:
        lines.append("If it is speech, cut out any music, or transcribe some of it, and run this again.")
    elif reason is Reason.UNSUITED_TRANSCRIPTS:
        lines.append("Are they shuffled, or in another language than the model's? The report shows what was heard.")
    elif outcome is Outcome.CANNOT_TELL and can_take_more:
        lines.append(_ask_for_more(comparison, checked))
    elif outcome is Outcome.CANNOT_TELL:
        lines.append("Record no more for this: the test has about all that it takes, so any gain is small.")
    elif reason is Reason.HIGHER_SCORE and can_take_more:
        lines.append(f"To count the gain in mistakes, {_what_to_transcribe(comparison, checked)}.")
    if outcome is Outcome.CANNOT_TELL and not write_anyway:
        lines.append("To try the adaptation all the same, add --write-anyway.")
    return "\n".join(lines)


def _answer(reason: Reason, comparison: Comparison, checked: Sequence[Segment]) -> str:
    if reason is Reason.NO_SIGN and len(checked) >= 2 and not comparison.score:
        return "Cannot tell. No word was recognised. Is this speech, and in the model's language?"
    if reason is Reason.NO_SIGN and (len(checked) < 2 or total_seconds(checked) < _LEAST_SECONDS):
        return "Cannot tell. There is too little speech to show whether adapting helps or harms."
    return _ANSWERS[reason]


def _evidence(comparison: Comparison) -> list[str]:
    lines = [f"Mistakes: {describe_errors(comparison)}"]
    if comparison.score:
        lines.append(f"Match of the speech to the model: {_describe_score(comparison)}")
    if comparison.confidence:
        before, after = comparison.confidence
        lines.append(f"The recogniser's confidence in its words: {before:.1%} before, {after:.1%} after.")
    return lines


def describe_errors(comparison: Comparison) -> str:
    errors = comparison.errors
    if errors is None:
        return "not counted, for lack of transcripts."
    amount = counted(comparison.words, comparison.unit)
    figures = f"{errors.before:.1f}% of {amount} before, {errors.after:.1f}% after."
    if errors.is_clear:
        return f"{figures} That is more than chance."
    if math.isinf(errors.margin):
        return f"{figures} One sentence proves nothing."
    return f"{figures} Chance alone can move that by {errors.margin:.1f} points."


def _describe_score(comparison: Comparison) -> str:
    if comparison.score_rises_by(BEYOND_DOUBT):
        return "closer beyond doubt."
    if comparison.score_rises_by(CLEAR):
        return "clearly closer."
    if comparison.score_rises_by(LIKELY):
        return "probably closer."
    return "no closer." if comparison.score_stays_by(LIKELY) else "no change beyond chance."


def _ask_for_more(comparison: Comparison, checked: Sequence[Segment]) -> str:
    """Say what would settle it. More speech quiets the noise between segments, but not the score's own error."""
    seconds = total_seconds(checked)
    score = comparison.score
    wanted = _LEAST_SECONDS
    if score and math.isfinite(score.margin):
        bearable_noise = max(abs(score.difference), comparison.score_error) / CLEAR
        noise = score.margin / CLEAR
        wanted = seconds * (noise / bearable_noise) ** 2 if bearable_noise else _MOST_SECONDS
    wanted = min(max(wanted, _LEAST_SECONDS), _MOST_SECONDS)
    transcribe = _what_to_transcribe(comparison, checked)
    if wanted < 1.25 * seconds:
        return f"To find out, {transcribe}."
    record = f"record about {_minutes(wanted - seconds)} more, in several sentences, and run this again"
    return f"To find out, {record}.\nThe surer way is to {transcribe}."


def _what_to_transcribe(comparison: Comparison, checked: Sequence[Segment]) -> str:
    """Say how much transcribed speech would show a usual gain, at this speech's own pace and noise if known."""
    seconds = _transcribed_seconds(checked)
    errors = comparison.errors
    wanted = _MOST_SECONDS
    if errors and seconds >= _LEAST_SECONDS:
        wanted = min(seconds * (errors.margin / max(abs(errors.difference), _USUAL_GAIN)) ** 2, wanted)
    amount = f"about {_minutes(wanted - seconds)} {'more' if seconds else 'of speech'}"
    return f"transcribe {amount} (a .txt file beside each recording), and run this again"


def _transcribed_seconds(segments: Sequence[Segment]) -> float:
    return total_seconds([segment for segment in segments if segment.utterance.transcript])


def _length(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} minutes"


def _minutes(seconds: float) -> str:
    return counted(max(round(seconds / 60), 1), "minute")


def check_record(checked: Sequence[Segment], comparisons: dict[str, Comparison]) -> dict[str, Any]:
    """Give the same figures for JSON, which has no infinity."""

    def figures(change: Change | None) -> dict[str, float | None] | None:
        if change is None:
            return None
        return {name: round(value, 4) if math.isfinite(value) else None for name, value in change._asdict().items()}

    record: dict[str, Any] = {
        "speakers": len({segment.speaker for segment in checked}),
        "pieces": len(checked),
        "seconds": round(total_seconds(checked), 2),
    }
    for name, comparison in comparisons.items():
        decision = decide(comparison)
        record[name] = {
            "outcome": decision.outcome.value,
            "reason": decision.reason.name.lower().replace("_", " "),
            "is_gain": decision.is_better,
            "words": comparison.words,
            "unit": comparison.unit,
            "errors": figures(comparison.errors),
            "score": figures(comparison.score),
            "confidence": comparison.confidence and [round(value, 4) for value in comparison.confidence],
            "pitch": None,  # programs written for 0.2.0 may look this key up
        }
    return record
