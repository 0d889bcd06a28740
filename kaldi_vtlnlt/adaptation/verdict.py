"""The rule of the verdict, for every kind of model. docs/verdict.md has the evidence for it.

The WER decides where its change is significant, which on a few hundred words it seldom is. The log-likelihood varies
far less, but it only stands in for the WER, and both can rise together. So it must rise by more than its 95% interval,
and no other sign may speak against it.
"""

from __future__ import annotations

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

from ..evaluation.scoring import ENOUGH_SPEAKERS
from .evidence import SIGNIFICANT, STRONG, SUGGESTIVE, Comparison

# The rise in log-likelihood, in margins, that counts as a gain. It was chosen from 1, 1.25 and 1.5 by cross-validation
# over speakers on two Vosk models, as the threshold with the lowest WER among those that harmed the fewest conditions.
LEAST_RISE = 1.25
USUAL_GAIN = 3.0  # points of WER, as measured for children with a model of men
_LEAST_GAIN = 0.05  # a smaller relative WER reduction is not worth recording or transcribing more for
# A warp needs so much speech. With less the folds adapt on too little, and their failure says nothing about more.
_SECONDS_FOR_NO_GAIN = 15.0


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
    NO_ERRORS_YET = auto()
    HIGHER_SCORE = auto()
    SAME_SCORE = auto()
    LIKELY_GAIN = auto()
    NO_SIGN = auto()


class Verdict(NamedTuple):
    outcome: Outcome
    reason: Reason

    @property
    def is_better(self) -> bool:
        return self.outcome is Outcome.BETTER


def decide(evidence: Comparison) -> Verdict:
    """Say whether the second system is better, and why. The first line that applies decides."""
    errors = evidence.errors
    most_words_are_right = errors is not None and errors.after < 50
    errors_rise = errors is not None and errors.after > errors.before

    if not (evidence.sounds_like_speech or most_words_are_right):
        return Verdict(Outcome.CANNOT_TELL, Reason.NO_SPEECH)
    if evidence.agrees_only_by_chance:
        return Verdict(Outcome.CANNOT_TELL, Reason.UNSUITED_TRANSCRIPTS)
    if errors and errors.clearly_rises:
        return Verdict(Outcome.NO_GAIN, Reason.MORE_ERRORS)
    if errors and errors.clearly_falls:
        return Verdict(Outcome.BETTER, Reason.FEWER_ERRORS)
    is_enough = evidence.seconds >= _SECONDS_FOR_NO_GAIN
    if is_enough and _errors_rule_out_gain(evidence):
        return Verdict(Outcome.NO_GAIN, Reason.SAME_ERRORS)
    if errors and errors.before == 0 and evidence.is_mostly_transcribed:
        return Verdict(Outcome.CANNOT_TELL, Reason.NO_ERRORS_YET)
    if evidence.score_rises_by(LEAST_RISE) and not errors_rise and not _confidence_objects(evidence):
        return Verdict(Outcome.BETTER, Reason.HIGHER_SCORE)
    if evidence.errors_fall_by(SUGGESTIVE) or (evidence.score_rises_by(SUGGESTIVE) and not errors_rise):
        return Verdict(Outcome.CANNOT_TELL, Reason.LIKELY_GAIN)
    if is_enough and evidence.score_stays_by(SUGGESTIVE):
        return Verdict(Outcome.NO_GAIN, Reason.SAME_SCORE)
    return Verdict(Outcome.CANNOT_TELL, Reason.NO_SIGN)


def _errors_rule_out_gain(evidence: Comparison) -> bool:
    if evidence.errors is None:
        return False
    # By the rule of three, no error in n words puts the WER below 3 / n with 95% confidence.
    is_flawless = evidence.errors.before == 0 and evidence.is_mostly_transcribed
    has_little_to_lose = is_flawless and evidence.words >= 100 * 3 / USUAL_GAIN
    return has_little_to_lose or evidence.errors.low > -_LEAST_GAIN * evidence.errors.before


def _confidence_objects(evidence: Comparison) -> bool:
    """Say whether the recogniser is less sure of its words. Only an interval over speakers can overrule that."""
    if evidence.confidence is None:
        return False
    before, after = evidence.confidence
    is_overruled = evidence.num_speakers >= ENOUGH_SPEAKERS and evidence.score_rises_by(STRONG)
    return after < before and not is_overruled


def needs_confidence(evidence: Comparison) -> bool:
    """Say whether the confidence, which takes time to measure, is unknown and could change the decision."""
    return evidence.confidence is None and decide(evidence) != decide(replace(evidence, confidence=(1.0, 0.0)))


def is_settled(evidence: Comparison) -> bool:
    """Tell whether the test may stop before the end of its sample.

    Each look is one more chance of a false gain, so "Better" needs 1.5 margins here. "No gain" changes nothing, and
    needs one.
    """
    _, reason = decide(evidence)
    if reason is Reason.FEWER_ERRORS:
        return evidence.score_rises_by(STRONG) or evidence.errors_fall_by(STRONG)
    if evidence.errors:  # what is left of the transcripts may still show it
        return reason in (Reason.MORE_ERRORS, Reason.SAME_ERRORS, Reason.NO_SPEECH)
    if reason is Reason.HIGHER_SCORE:
        return evidence.score_rises_by(STRONG)
    return reason is Reason.NO_SPEECH or evidence.score_stays_by(SIGNIFICANT)


def is_clear_gain_in_likelihood(evidence: Comparison) -> bool:
    """Tell whether a test that is too costly to run until the WER is significant may stop with "Better".

    The log-likelihood must rise by the 1.5 margins that stop a test without transcripts, and the WER must not rise.
    """
    return decide(evidence).is_better and evidence.score_rises_by(STRONG)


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
