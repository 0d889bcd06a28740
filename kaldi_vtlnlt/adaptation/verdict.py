"""The decision rule of `adapt` (Better, No gain or Cannot tell) for all models. docs/verdict.md evaluates it.

The WER decides if its change is significant, which is rare on a few hundred words. Otherwise the log-likelihood
decides. It varies far less, but is only a proxy: it can rise while the WER rises too. So its rise must exceed its 95%
interval, and neither the WER nor the word confidence may contradict it.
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
# "No gain" needs this much speech. With less, each fold adapts on too little to show what more speech would gain.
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
    """Decide whether the adapted system beats the baseline, and why. The first rule that applies wins."""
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
    """Return whether a drop in mean word confidence vetoes a gain in log-likelihood.

    There is no veto if the log-likelihood rises by over `STRONG` half-widths of its 95% interval, and there are enough
    speakers to compute that interval over speakers and not segments.
    """
    if evidence.confidence is None:
        return False
    before, after = evidence.confidence
    is_overruled = evidence.num_speakers >= ENOUGH_SPEAKERS and evidence.score_rises_by(STRONG)
    return after < before and not is_overruled


def needs_confidence(evidence: Comparison) -> bool:
    """Return whether the word confidence, which is slow to measure, is still unknown and could change the verdict."""
    return evidence.confidence is None and decide(evidence) != decide(replace(evidence, confidence=(1.0, 0.0)))


def is_settled(evidence: Comparison) -> bool:
    """Return whether the comparison is conclusive enough to stop before the whole sample is decoded.

    Each early look is another chance of a false positive, so stopping with the verdict "Better" needs a change of 1.5
    half-widths of the 95% interval. "No gain" leaves the model unchanged, and needs only one half-width.
    """
    _, reason = decide(evidence)
    if reason is Reason.FEWER_ERRORS:
        return evidence.score_rises_by(STRONG) or evidence.errors_fall_by(STRONG)
    if evidence.errors:  # the remaining transcripts may still make the WER change significant
        return reason in (Reason.MORE_ERRORS, Reason.SAME_ERRORS, Reason.NO_SPEECH)
    if reason is Reason.HIGHER_SCORE:
        return evidence.score_rises_by(STRONG)
    return reason is Reason.NO_SPEECH or evidence.score_stays_by(SIGNIFICANT)


def is_clear_gain_in_likelihood(evidence: Comparison) -> bool:
    """Return whether the log-likelihood gain alone justifies ending a slow cross-validation early with "Better".

    The WER change need not be significant yet, but the WER must not rise. The log-likelihood must rise by 1.5
    half-widths of its 95% interval, which is also the rule for stopping early without transcripts.
    """
    return decide(evidence).is_better and evidence.score_rises_by(STRONG)


def speaker_warps_are_better(against_none: Comparison, against_group: Comparison, group_is_better: bool) -> bool:
    """Return whether per-speaker warps beat no warp, and are not significantly worse than one warp for all speakers.

    `against_none` and `against_group` are those two comparisons. If the shared warp has shown a gain
    (`group_is_better`), per-speaker warps only refine it, so a probable gain over no warp is enough. Otherwise they
    must lower the WER significantly, because they raise the log-likelihood even where they harm recognition.
    """
    _, reason = decide(against_none)
    refines = group_is_better and reason in (Reason.HIGHER_SCORE, Reason.LIKELY_GAIN)
    errors, score = against_group.errors, against_group.score
    loses = errors.clearly_rises if errors and errors.is_clear else score is not None and score.clearly_falls
    return (reason is Reason.FEWER_ERRORS or refines) and not loses
