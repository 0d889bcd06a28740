"""Comparing systems on the same speech: changes in WER and log-likelihood, with 95% confidence intervals.

`verdict.py` turns a comparison into a decision.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..evaluation.scoring import ENOUGH_SPEAKERS, Change, paired_change
from ..importers.times import TOO_MANY_WORDS, is_too_fast
from ..importers.words import Vocabulary, counting_unit
from ..support.sampling import evenly_spaced
from .sampling import Segment
from .validation import DecodedUtterance, agree_only_by_chance, errors_by_segment, mismatched_transcripts, words_covered

# A change is measured in *margins*: a margin is half the width of its 95% Student interval, so a change of more than
# one margin is significant. That is two standard errors with many speakers, and more with few segments.
SUGGESTIVE, SIGNIFICANT, STRONG = 0.5, 1.0, 1.5

_DEVIATIONS_IN_MARGIN = 2  # standard deviations in half a 95% normal interval, rounded
_EXAMPLES = 8


class Hypothesis(NamedTuple):
    text: str
    score: float | None  # the log-likelihood of the best path; None if decoding found no path
    confidences: Sequence[float] = ()  # of its words, from 0 to 1, if the recogniser gives them


Hypotheses = Mapping[str, Hypothesis]  # by the key of the segment


class Example(NamedTuple):
    key: str
    reference: str
    before: str
    after: str


@dataclass(frozen=True)
class Comparison:
    """The change in WER and log-likelihood between two systems ("before" and "after") on the same speech."""

    errors: Change | None  # the WER, in percent
    score: Change | None  # the log-likelihood per second of speech
    confidence: tuple[float, float] | None  # the mean over the recognised words, before and after, if it was measured
    words: int
    is_mostly_transcribed: bool
    unit: str = "word"  # of `errors` and `words`; "character" in a script without spaces
    num_speakers: int = 1
    score_error: float = 0.0  # a speaker's typical log-likelihood change at equal WER; more speech does not reduce it
    sounds_like_speech: bool = True
    rejected: Mapping[str, str] = field(default_factory=dict)  # by utterance id, why its transcript was rejected
    examples: Sequence[Example] = ()
    agrees_only_by_chance: bool = False  # whether the hypotheses match the accepted transcripts only by chance
    seconds: float = math.inf  # of the speech that was compared
    stopped_early: bool = False  # the sample had more speech than the verdict needed

    def score_rises_by(self, margins: float) -> bool:
        """Return whether adaptation raises the log-likelihood by more than `margins` half-widths of the 95% interval.

        The rise must also exceed `score_error`, which is how far a warp typically moves a speaker's log-likelihood
        without changing the WER. Similar speakers move alike, so testing more speakers does not remove this bias.
        """
        return self.score is not None and self.score.difference > max(margins * self.score_margin, self.score_error)

    def score_stays_by(self, margins: float) -> bool:
        """Return whether a real gain in log-likelihood is ruled out.

        It is ruled out if the change, plus `margins` half-widths of its 95% interval, is at most `score_error`: the
        change that a speaker typically shows even if the WER is unchanged.
        """
        return self.score is not None and self.score.difference + margins * self.score_margin <= self.score_error

    def errors_fall_by(self, margins: float) -> bool:
        """Return whether the WER falls by more than `margins` half-widths of its 95% interval."""
        return self.errors is not None and self.errors.difference < -margins * self.errors.margin

    @property
    def score_margin(self) -> float:
        """The half-width of the 95% interval of the log-likelihood change.

        With few speakers the interval is computed over segments, and so misses the variation between speakers. That
        variation, `score_error` per speaker, is then added in quadrature. An interval computed over speakers already
        includes it.
        """
        assert self.score is not None
        of_speakers = self.score_error / math.sqrt(self.num_speakers) if self.num_speakers < ENOUGH_SPEAKERS else 0.0
        return math.hypot(self.score.margin, _DEVIATIONS_IN_MARGIN * of_speakers)


class Tally(NamedTuple):
    """Word errors and log-likelihoods of several systems on the same segments.

    A value that cannot be computed for one system is 0 for all systems, which keeps the comparison paired.
    """

    speakers: np.ndarray  # (segments,)
    seconds: np.ndarray  # (segments,)
    is_transcribed: np.ndarray  # (segments,)
    words: np.ndarray  # (segments,)
    is_unspaced: np.ndarray  # (segments,); whether those words are characters
    errors: np.ndarray  # (systems, segments)
    is_scored: np.ndarray  # (segments,)
    scores: np.ndarray  # (systems, segments)
    sounds_like_speech: bool
    rejected: dict[str, str]
    agrees_only_by_chance: bool
    hypotheses: list[tuple[Segment, list[str]]]  # each segment, with the text of each system
    confidences: list[float | None]  # (systems,) means over the words, or None if there are none

    def compare(self, before: int, after: int, score_error: float = 0.0) -> Comparison:
        """Return the change in WER and log-likelihood from system number `before` to system number `after`."""
        scores = self.scores[:, self.is_scored]
        speakers = self.speakers[self.is_scored]
        old, new = self.confidences[before], self.confidences[after]
        return Comparison(
            errors=self._change_in_errors(before, after),
            score=paired_change(scores[before], scores[after], self.seconds[self.is_scored], speakers),
            confidence=None if old is None and new is None else (old or 0.0, new or 0.0),
            words=int(self.words.sum()),
            is_mostly_transcribed=bool(self.seconds[self.is_transcribed].sum() > self.seconds.sum() / 2),
            num_speakers=max(len(set(speakers)), 1),
            score_error=score_error,
            sounds_like_speech=self.sounds_like_speech,
            rejected=self.rejected,
            agrees_only_by_chance=self.agrees_only_by_chance,
            seconds=float(self.seconds.sum()),
            examples=self._examples(before, after),
            unit="character" if self.words[self.is_unspaced].sum() > self.words.sum() / 2 else "word",
        )

    def _examples(self, before: int, after: int) -> list[Example]:
        """Return example hypotheses of both systems for the report, from evenly spaced segments to avoid bias."""
        return [
            Example(
                segment.utterance.key, segment.utterance.text if segment.is_whole else "", texts[before], texts[after]
            )
            for segment, texts in evenly_spaced(self.hypotheses, _EXAMPLES)
        ]

    def _change_in_errors(self, before: int, after: int) -> Change | None:
        chosen = self.is_transcribed
        old, new = self.errors[before, chosen], self.errors[after, chosen]
        change = paired_change(100 * old, 100 * new, self.words[chosen], self.speakers[chosen])
        if change is None:
            return None
        # A few segments can change equally by chance, giving a zero-width interval. Use the Poisson error as a floor.
        counting_margin = (
            100 * _DEVIATIONS_IN_MARGIN * math.sqrt(max(abs(new.sum() - old.sum()), 1)) / int(self.words.sum())
        )
        margin = max(change.margin, counting_margin)
        return change._replace(low=change.difference - margin, high=change.difference + margin)


def tally(
    segments: Sequence[Segment],
    systems: Sequence[Hypotheses],
    sounds_like_speech: bool = True,
    vocabulary: Vocabulary | None = None,
) -> Tally:
    """Count each system's word errors and log-likelihood on each segment.

    The segments of a recording must be in order, starting with its first. `vocabulary` identifies silence words and
    words that contain punctuation; without it, they are guessed from their spelling.
    """
    vocabulary = vocabulary or Vocabulary([])
    is_scored = np.zeros(len(segments), bool)
    scores = np.zeros((len(systems), len(segments)))
    for column, segment in enumerate(segments):
        hypotheses = [system[segment.key] for system in systems]
        # The log-likelihood of noise also depends on the warp, so a segment counts only if a word was recognised in it.
        has_words = any(vocabulary.scored_words(hypothesis.text) for hypothesis in hypotheses)
        if has_words and all(hypothesis.score is not None for hypothesis in hypotheses):
            is_scored[column] = True
            scores[:, column] = [hypothesis.score for hypothesis in hypotheses]
    words, errors, rejected, decoded = _count_errors(segments, systems, vocabulary)
    confidences = [[value for segment in segments for value in system[segment.key].confidences] for system in systems]
    return Tally(
        speakers=np.array([segment.speaker for segment in segments], object),
        seconds=np.array([segment.seconds for segment in segments]),
        is_transcribed=np.array(
            [bool(segment.utterance.transcript) and segment.utterance.key not in rejected for segment in segments], bool
        ),
        words=words,
        is_unspaced=np.array(
            [counting_unit(segment.utterance.transcript or "") != "word" for segment in segments], bool
        ),
        errors=errors,
        is_scored=is_scored,
        scores=scores,
        sounds_like_speech=sounds_like_speech,
        rejected=rejected,
        agrees_only_by_chance=agree_only_by_chance(decoded),
        hypotheses=[(segment, [system[segment.key].text for system in systems]) for segment in segments],
        confidences=[float(np.mean(values)) if values else None for values in confidences],
    )


def _count_errors(
    segments: Sequence[Segment], systems: Sequence[Hypotheses], vocabulary: Vocabulary
) -> tuple[np.ndarray, np.ndarray, dict[str, str], list[DecodedUtterance]]:
    """Count word errors, and validate the transcripts.

    Returns:
        The number of reference words in each segment, the (systems, segments) error counts, the reason for each
            rejected transcript by utterance id, and the accepted utterances with their hypotheses.
    """
    columns_of_utterance: dict[str, list[int]] = {}
    for column, segment in enumerate(segments):
        if segment.utterance.transcript:
            columns_of_utterance.setdefault(segment.utterance.key, []).append(column)

    words = np.zeros(len(segments), int)
    errors = np.zeros((len(systems), len(segments)), int)
    rejected, decoded = {}, {}
    for key, columns in columns_of_utterance.items():
        last = segments[columns[-1]]
        transcript = vocabulary.scored_words(last.utterance.transcript or "")
        recognised = []  # for each system, the words of each segment
        for system in systems:
            recognised.append([vocabulary.scored_words(system[segments[column].key].text) for column in columns])
        joined = [list(chain.from_iterable(by_segment)) for by_segment in recognised]
        if not last.is_last:
            # Only the start was decoded. Score all systems on one prefix, whose length is the mean of their estimates.
            transcript = transcript[: round(np.mean([words_covered(transcript, hypothesis) for hypothesis in joined]))]
        elif is_too_fast(
            last.utterance.transcript or "", sum(segments[column].seconds for column in columns), vocabulary
        ):
            rejected[key] = TOO_MANY_WORDS
            continue
        for row, by_segment in enumerate(recognised):
            words[columns], errors[row, columns] = errors_by_segment(transcript, by_segment)
        decoded[key] = DecodedUtterance(last.speaker, transcript, joined)
    rejected |= mismatched_transcripts(decoded)
    for key in rejected:
        words[columns_of_utterance[key]] = errors[:, columns_of_utterance[key]] = 0
    return words, errors, rejected, [each for key, each in decoded.items() if key not in rejected]
