"""Finding the transcripts that are not what was said, by what the model hears. It serves every format alike."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..importers.corpus import Corpus
from ..support.errors import import_extra

_MISCHANCE = 0.01  # that any true transcript has so few words right, if errors came singly
_FEW = 1 / 3  # of the usual share of right words; shuffled sentences have about a tenth of it
_OF_USE = 0.15  # a model that has no such share of words right, beyond chance, recognises nothing
_NEIGHBOURS = 10  # the other transcripts that each reading is held against
_SHIFTS = (-2, -1, 1, 2)  # a recording or a line that is missing moves all later transcripts

_FALSE = "the text shares almost no word with what the model hears, while others do"
_FALSE_FOR_SPEAKER = "the speaker's texts share almost no word with what the model hears, or suit other recordings"
_ALL_FALSE = "the texts suit the neighbouring recordings better than their own. Are they shuffled?"

_MOST_SAID = 5  # words for each that is recognised; it bounds the search for the end of a transcript
_GAP = ""  # in an alignment, across from an inserted or a deleted word

Words = Sequence[str]


class Reading(NamedTuple):
    speaker: str
    transcript: Words
    heard: Sequence[Words]  # by each system


def false_transcripts(readings: Mapping[str, Reading]) -> dict[str, str]:
    """Give the reason against each one that shares almost nothing with what was heard.

    A short sentence can be missed whole, so a speaker's are also judged together, and so are all.
    """
    by_speaker: dict[str, list[Reading]] = {}
    for reading in readings.values():
        by_speaker.setdefault(reading.speaker, []).append(reading)
    if _are_shifted(by_speaker.values()):
        return dict.fromkeys(readings, _ALL_FALSE)
    with_several = [name for name in _with_few_right(by_speaker) if len(by_speaker[name]) > 1]
    speakers = {name for name in with_several if not _agreement(by_speaker[name]).beats_chance}
    speakers |= {name for name, own in by_speaker.items() if _are_shifted([own])}
    single = _with_few_right({key: [reading] for key, reading in readings.items()})

    reasons = {key: _FALSE_FOR_SPEAKER for key in readings if readings[key].speaker in speakers}
    return dict.fromkeys(single, _FALSE) | reasons


def without_false_transcripts(corpus: Corpus, reasons: Mapping[str, str]) -> Corpus:
    """Set those transcripts aside. Where they were judged together, so are those that the check has not heard."""
    transcribed = [utterance for utterance in corpus.utterances if utterance.transcript]
    if _ALL_FALSE in reasons.values():
        return corpus.without_transcripts({utterance.key: _ALL_FALSE for utterance in transcribed})
    speakers = {utterance.speaker for utterance in transcribed if reasons.get(utterance.key) == _FALSE_FOR_SPEAKER}
    theirs = {utterance.key: _FALSE_FOR_SPEAKER for utterance in transcribed if utterance.speaker in speakers}
    return corpus.without_transcripts(theirs | dict(reasons))


def agree_only_by_chance(readings: Sequence[Reading]) -> bool:
    """Tell whether the transcripts do no better than wrong ones, on enough words to rule out that they are of use.

    Either all are false, or the model understands nothing. Listening cannot tell which, so none is set aside for it.
    """
    from scipy.special import bdtr

    found = _agreement(readings)
    is_of_no_use = bdtr(found.right, found.words, min(found.chance + _OF_USE, 1)) < _MISCHANCE
    return bool(is_of_no_use) and not found.beats_chance


def _right_words(transcript: Words, heard: Sequence[Words]) -> int:
    return max(sum(said == word for said, word in align_words(transcript, words)) for words in heard)


def _with_few_right(groups: Mapping[str, Sequence[Reading]]) -> list[str]:
    """Find the groups with a far lower share of right words than the others, and by more than chance."""
    from scipy.special import bdtr

    right = {name: sum(_right_words(each.transcript, each.heard) for each in own) for name, own in groups.items()}
    words = {name: sum(len(each.transcript) for each in own) for name, own in groups.items()}
    all_right, all_words = sum(right.values()), sum(words.values())
    found = []
    for name in groups:
        usual = (all_right - right[name]) / (all_words - words[name] + 2)  # the 2 keeps a few words from certainty
        is_unlikely = bdtr(right[name], words[name], usual) < _MISCHANCE / len(groups)
        if right[name] < _FEW * usual * words[name] and is_unlikely:
            found.append(name)
    return found


def _are_shifted(speakers: Collection[Sequence[Reading]]) -> bool:
    """Tell whether the recordings suit the transcripts of their neighbours better than their own, beyond doubt.

    Such transcripts may still beat chance, since prompts that follow each other are often alike.
    """

    def right_words(shift: int) -> int:
        return sum(
            _right_words(own[(number + shift) % len(own)].transcript, reading.heard)
            for own in speakers
            for number, reading in enumerate(own)
        )

    as_given, shifted = right_words(0), max(map(right_words, _SHIFTS))
    return shifted - as_given > 3 * math.sqrt(shifted + as_given)


class _Agreement(NamedTuple):
    words: int  # of the transcripts
    right: int
    chance: float  # the share of right words that wrong transcripts have

    @property
    def beats_chance(self) -> bool:
        """Whether the speech suits its own transcripts best, as that of a speaker who is only hard to understand."""
        expected = self.chance * self.words
        return self.right > expected + 2 * math.sqrt(expected)


def _agreement(readings: Sequence[Reading]) -> _Agreement:
    """Hold what was heard against its own transcripts, and against others. Failing those, its own read backwards.

    A transcript that is much like the true one, as prompts in one carrier phrase are, is no wrong one.
    """
    others: list[tuple[Words, Reading]] = []
    for number, reading in enumerate(readings):
        neighbours = [*readings[number + 1 :], *readings[:number]][:_NEIGHBOURS]
        others += [(other.transcript, reading) for other in neighbours]
    wrong = _unlike(others) or _unlike([(reading.transcript[::-1], reading) for reading in readings])
    return _Agreement(
        words=sum(len(reading.transcript) for reading in readings),
        right=sum(_right_words(reading.transcript, reading.heard) for reading in readings),
        chance=sum(_right_words(*pair) for pair in wrong) / max(sum(len(words) for words, _ in wrong), 1),
    )


def _unlike(pairs: Sequence[tuple[Words, Reading]]) -> list[tuple[Words, Sequence[Words]]]:
    """Keep the texts that mostly differ from their reading's transcript, each with what was heard there."""
    return [(text, each.heard) for text, each in pairs if _right_words(text, [each.transcript]) < len(text) / 2]


def align_words(transcript: Words, recognised: Words) -> list[tuple[str, str]]:
    if transcript and recognised:
        return list(import_extra("kaldialign", "vosk").align(list(transcript), list(recognised), _GAP))
    return [(word, _GAP) for word in transcript] + [(_GAP, word) for word in recognised]


def errors_by_segment(transcript: Words, segments: Sequence[Words]) -> tuple[np.ndarray, np.ndarray]:
    """Count, for each segment, the transcript's words and the errors that fall to its hypothesis.

    The hypotheses are joined and aligned as one, so the sums do not depend on where the recording was cut.
    """
    recognised = [word for segment in segments for word in segment]
    segment_of_word = [number for number, segment in enumerate(segments) for _ in segment]
    words = np.zeros(len(segments), int)
    errors = np.zeros(len(segments), int)
    owners = iter(segment_of_word)
    segment = 0  # a deletion falls to the segment of the word before it
    for said, heard in align_words(transcript, recognised):
        if heard != _GAP:
            segment = next(owners)
        words[segment] += said != _GAP
        errors[segment] += said != heard
    return words, errors


def words_covered(transcript: Words, recognised: Words) -> int:
    """Count how many of a transcript's words belong to a hypothesis of only the start of its recording.

    The start with the fewest errors is too short where words were missed. That with the lowest error rate is too long
    where words match by chance. So the end is taken halfway between them.

    >>> words_covered("one two three four five".split(), "one too three".split())
    3
    """
    # Each step gives the edit distances from one more recognised word to every start of the transcript.
    said = np.array(transcript[: _MOST_SAID * len(recognised)], dtype=object)
    lengths = np.arange(len(said) + 1)
    distances = lengths
    for word in recognised:
        inserted = distances + 1
        matched = distances[:-1] + (said != word)
        best = np.concatenate([inserted[:1], np.minimum(inserted[1:], matched)])
        distances = np.minimum.accumulate(best - lengths) + lengths  # with any run of deletions after it
    fewest_errors = np.flatnonzero(distances == distances.min())[-1]
    lowest_rate = (distances / np.maximum(lengths, 0.5)).argmin()
    return int(fewest_errors + lowest_rate) // 2
