"""The evidence: what two systems made of the same speech, and how sure each difference is. `verdict.py` judges it."""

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
from .validation import Reading, agree_only_by_chance, errors_by_segment, false_transcripts, words_covered

# A change is measured in *margins*: a margin is half the width of its 95% Student interval, so a change of more than
# one margin is significant. That is two standard errors with many speakers, and more with few segments.
SUGGESTIVE, SIGNIFICANT, STRONG = 0.5, 1.0, 1.5

_DEVIATIONS_IN_MARGIN = 2  # of a normal distribution, rounded
_EXAMPLES = 8


class Hypothesis(NamedTuple):
    text: str
    score: float | None  # of the best path, where higher is better; None if there was no path
    confidences: Sequence[float] = ()  # of its words, from 0 to 1, if the recogniser gives them


Hypotheses = Mapping[str, Hypothesis]  # by the key of the segment


class Example(NamedTuple):
    key: str
    said: str
    before: str
    after: str


@dataclass(frozen=True)
class Comparison:
    """Two systems on the same speech."""

    errors: Change | None  # in percent of the transcribed words
    score: Change | None  # for a second of speech
    confidence: tuple[float, float] | None  # the mean over the recognised words, before and after, if it was measured
    words: int
    is_mostly_transcribed: bool
    unit: str = "word"  # of `errors` and `words`; "character" in a script without spaces
    num_speakers: int = 1
    score_error: float = 0.0  # how far a speaker's log-likelihood moves at an unchanged WER, however long they speak
    sounds_like_speech: bool = True
    doubts: Mapping[str, str] = field(default_factory=dict)  # why the transcripts of some utterances were not counted
    examples: Sequence[Example] = ()
    agrees_only_by_chance: bool = False  # the hypotheses, with the transcripts that were counted
    seconds: float = math.inf  # of the speech that was compared
    stopped_early: bool = False  # the sample had more speech than the verdict needed

    def score_rises_by(self, margins: float) -> bool:
        """Tell whether the log-likelihood rises by so many margins, and by more than `score_error`.

        Similar speakers share that error, so no number of them makes a smaller rise count.
        """
        return self.score is not None and self.score.difference > max(margins * self.score_margin, self.score_error)

    def score_stays_by(self, margins: float) -> bool:
        """Tell whether the log-likelihood rises by no more than `score_error`, even with so many margins added."""
        return self.score is not None and self.score.difference + margins * self.score_margin <= self.score_error

    def errors_fall_by(self, margins: float) -> bool:
        return self.errors is not None and self.errors.difference < -margins * self.errors.margin

    @property
    def score_margin(self) -> float:
        """Add `score_error` to the variation between segments. An interval over speakers includes it already."""
        assert self.score is not None
        of_speakers = self.score_error / math.sqrt(self.num_speakers) if self.num_speakers < ENOUGH_SPEAKERS else 0.0
        return math.hypot(self.score.margin, _DEVIATIONS_IN_MARGIN * of_speakers)


class Tally(NamedTuple):
    """What several systems made of the same segments. What cannot be counted for one of them is 0 for all."""

    speakers: np.ndarray  # (segments,)
    seconds: np.ndarray  # (segments,)
    is_transcribed: np.ndarray  # (segments,)
    words: np.ndarray  # (segments,)
    is_unspaced: np.ndarray  # (segments,); whether those words are characters
    errors: np.ndarray  # (systems, segments)
    is_scored: np.ndarray  # (segments,)
    scores: np.ndarray  # (systems, segments)
    sounds_like_speech: bool
    doubts: dict[str, str]
    agrees_only_by_chance: bool
    heard: list[tuple[Segment, list[str]]]  # each segment, with the text of each system
    confidences: list[float | None]  # (systems,) means over the words, or None if there are none

    def compare(self, before: int, after: int, score_error: float = 0.0) -> Comparison:
        """Compare two of the systems, by their numbers."""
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
            doubts=self.doubts,
            agrees_only_by_chance=self.agrees_only_by_chance,
            seconds=float(self.seconds.sum()),
            examples=self._examples(before, after),
            unit="character" if self.words[self.is_unspaced].sum() > self.words.sum() / 2 else "word",
        )

    def _examples(self, before: int, after: int) -> list[Example]:
        """Take segments at even steps, and not those that gain most."""
        return [
            Example(
                segment.utterance.key, segment.utterance.text if segment.is_whole else "", texts[before], texts[after]
            )
            for segment, texts in evenly_spaced(self.heard, _EXAMPLES)
        ]

    def _change_in_errors(self, before: int, after: int) -> Change | None:
        chosen = self.is_transcribed
        old, new = self.errors[before, chosen], self.errors[after, chosen]
        change = paired_change(100 * old, 100 * new, self.words[chosen], self.speakers[chosen])
        if change is None:
            return None
        # A few segments can change alike by chance, and give an interval of no width. A count is never so exact.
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
    """Count each system's errors and scores. The segments of a recording must stand in their order, from its first.

    The `vocabulary` tells which words are silence, and which hold punctuation. Without one, spelling decides.
    """
    vocabulary = vocabulary or Vocabulary([])
    is_scored = np.zeros(len(segments), bool)
    scores = np.zeros((len(systems), len(segments)))
    for column, segment in enumerate(segments):
        hypotheses = [system[segment.key] for system in systems]
        # Noise too scores better under one warp than another. So a segment counts only if a word was heard in it.
        has_words = any(vocabulary.scored_words(hypothesis.text) for hypothesis in hypotheses)
        if has_words and all(hypothesis.score is not None for hypothesis in hypotheses):
            is_scored[column] = True
            scores[:, column] = [hypothesis.score for hypothesis in hypotheses]
    words, errors, doubts, readings = _count_errors(segments, systems, vocabulary)
    confidences = [[value for segment in segments for value in system[segment.key].confidences] for system in systems]
    return Tally(
        speakers=np.array([segment.speaker for segment in segments], object),
        seconds=np.array([segment.seconds for segment in segments]),
        is_transcribed=np.array(
            [bool(segment.utterance.transcript) and segment.utterance.key not in doubts for segment in segments], bool
        ),
        words=words,
        is_unspaced=np.array(
            [counting_unit(segment.utterance.transcript or "") != "word" for segment in segments], bool
        ),
        errors=errors,
        is_scored=is_scored,
        scores=scores,
        sounds_like_speech=sounds_like_speech,
        doubts=doubts,
        agrees_only_by_chance=agree_only_by_chance(readings),
        heard=[(segment, [system[segment.key].text for system in systems]) for segment in segments],
        confidences=[float(np.mean(values)) if values else None for values in confidences],
    )


def _count_errors(
    segments: Sequence[Segment], systems: Sequence[Hypotheses], vocabulary: Vocabulary
) -> tuple[np.ndarray, np.ndarray, dict[str, str], list[Reading]]:
    """Count the words of each segment, and (systems, segments) errors.

    Also name the transcripts that the audio belies, and give the others with what was heard.
    """
    columns_of_utterance: dict[str, list[int]] = {}
    for column, segment in enumerate(segments):
        if segment.utterance.transcript:
            columns_of_utterance.setdefault(segment.utterance.key, []).append(column)

    words = np.zeros(len(segments), int)
    errors = np.zeros((len(systems), len(segments)), int)
    doubts, readings = {}, {}
    for key, columns in columns_of_utterance.items():
        last = segments[columns[-1]]
        transcript = vocabulary.scored_words(last.utterance.transcript or "")
        recognised = []  # for each system, the words of each segment
        for system in systems:
            recognised.append([vocabulary.scored_words(system[segments[column].key].text) for column in columns])
        joined = [list(chain.from_iterable(by_segment)) for by_segment in recognised]
        if not last.is_last:
            # All systems are held to the same words, and none has more say in which those are.
            transcript = transcript[: round(np.mean([words_covered(transcript, heard) for heard in joined]))]
        elif is_too_fast(
            last.utterance.transcript or "", sum(segments[column].seconds for column in columns), vocabulary
        ):
            doubts[key] = TOO_MANY_WORDS
            continue
        for row, by_segment in enumerate(recognised):
            words[columns], errors[row, columns] = errors_by_segment(transcript, by_segment)
        readings[key] = Reading(last.speaker, transcript, joined)
    doubts |= false_transcripts(readings)
    for key in doubts:
        words[columns_of_utterance[key]] = errors[:, columns_of_utterance[key]] = 0
    return words, errors, doubts, [reading for key, reading in readings.items() if key not in doubts]
