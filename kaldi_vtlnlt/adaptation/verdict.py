"""The rule of the verdict, for every kind of model. docs/verdict.md has the evidence for it.

Word errors decide where they are clear, which a few hundred words seldom are. The score varies far less, but it only
stands in for the errors, and can rise with them. So it must rise clearly, and no other sign may speak against it.
"""

from __future__ import annotations

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

from ..evaluation.scoring import ENOUGH_SPEAKERS
from .evidence import BEYOND_DOUBT, CLEAR, LIKELY, Comparison

LEAST_RISE = 2.5  # of the score, in standard errors: the choice of benchmarks/verdict_rule.py
_LEAST_GAIN = 0.05  # of the errors: a fall by less is not worth recording or transcribing more for


class Outcome(str, Enum):
    BETTER = "better"
    NO_GAIN = "no gain"
    CANNOT_TELL = "cannot tell"


class Reason(Enum):
    NO_SPEECH = auto()
    UNSUITED_TRANSCRIPTS = auto()
    MORE_ERRORS = auto()
    FEWER_ERRORS = auto()
    SAME_ERRORS = auto()
    HIGHER_SCORE = auto()
    SAME_SCORE = auto()
    LIKELY_GAIN = auto()
    NO_SIGN = auto()


class Decision(NamedTuple):
    outcome: Outcome
    reason: Reason

    @property
    def is_better(self) -> bool:
        return self.outcome is Outcome.BETTER


def decide(evidence: Comparison, least_rise: float = LEAST_RISE) -> Decision:
    """Say whether the second system is better, and why. The first line that applies decides."""
    errors = evidence.errors
    most_words_are_right = errors is not None and errors.after < 50
    errors_rise = errors is not None and errors.after > errors.before

    if not (evidence.sounds_like_speech or most_words_are_right):
        return Decision(Outcome.CANNOT_TELL, Reason.NO_SPEECH)
    if evidence.agrees_only_by_chance:
        return Decision(Outcome.CANNOT_TELL, Reason.UNSUITED_TRANSCRIPTS)
    if errors and errors.clearly_rises:
        return Decision(Outcome.NO_GAIN, Reason.MORE_ERRORS)
    if errors and errors.clearly_falls:
        return Decision(Outcome.BETTER, Reason.FEWER_ERRORS)
    if _errors_rule_out_gain(evidence):
        return Decision(Outcome.NO_GAIN, Reason.SAME_ERRORS)
    if evidence.score_rises_by(least_rise) and not errors_rise and not _confidence_objects(evidence):
        return Decision(Outcome.BETTER, Reason.HIGHER_SCORE)
    if evidence.errors_fall_by(LIKELY) or (evidence.score_rises_by(LIKELY) and not errors_rise):
        return Decision(Outcome.CANNOT_TELL, Reason.LIKELY_GAIN)
    if evidence.score_stays_by(LIKELY):
        return Decision(Outcome.NO_GAIN, Reason.SAME_SCORE)
    return Decision(Outcome.CANNOT_TELL, Reason.NO_SIGN)


def _errors_rule_out_gain(evidence: Comparison) -> bool:
    if evidence.errors is None:
        return False
    has_none_to_lose = evidence.errors.before == 0 and evidence.is_mostly_transcribed
    return has_none_to_lose or evidence.errors.low > -_LEAST_GAIN * evidence.errors.before


def _confidence_objects(evidence: Comparison) -> bool:
    """Say whether the recogniser is less sure of its words. Only an interval over speakers can overrule that."""
    if evidence.confidence is None:
        return False
    before, after = evidence.confidence
    is_overruled = evidence.num_speakers >= ENOUGH_SPEAKERS and evidence.score_rises_by(BEYOND_DOUBT)
    return after < before and not is_overruled


def needs_confidence(evidence: Comparison) -> bool:
    """Say whether the confidence, which takes time to measure, is unknown and could change the decision."""
    return evidence.confidence is None and decide(evidence) != decide(replace(evidence, confidence=(1.0, 0.0)))


def is_settled(evidence: Comparison) -> bool:
    """Say whether the check may stop before the end of its sample.

    Each look is one more chance for luck, so a gain must show by more than `decide` asks.
    """
    _, reason = decide(evidence)
    if reason is Reason.FEWER_ERRORS:
        return evidence.score_rises_by(CLEAR) or evidence.errors_fall_by(BEYOND_DOUBT)
    if evidence.errors:  # what is left of the transcripts may still show it
        return reason in (Reason.MORE_ERRORS, Reason.SAME_ERRORS, Reason.NO_SPEECH)
    if reason is Reason.HIGHER_SCORE:
        return evidence.score_rises_by(BEYOND_DOUBT)
    return reason is Reason.NO_SPEECH or evidence.score_stays_by(CLEAR)


def own_warps_are_better(against_none: Comparison, against_group: Comparison, group_is_better: bool) -> bool:
    """Say whether each speaker's own warp gains, and no less than one warp for all.

    Where that one has shown a gain, these only refine it. Otherwise they are a second try at the same score, which they
    raise even where they harm, so counted errors must show it.
    """
    _, reason = decide(against_none)
    refines = group_is_better and reason in (Reason.HIGHER_SCORE, Reason.LIKELY_GAIN)
    errors, score = against_group.errors, against_group.score
    loses = errors.clearly_rises if errors and errors.is_clear else score is not None and score.clearly_falls
    return (reason is Reason.FEWER_ERRORS or refines) and not loses
