"""Transcript validation: finding transcripts that do not match their audio, by comparing them with hypotheses.

It works on decoder output alone, so it is the same for every corpus format.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..importers.corpus import Corpus
from ..support.errors import import_extra

_SIGNIFICANCE_LEVEL = 0.01  # of the binomial tests, which assume that word errors are independent
_LOW_ACCURACY_RATIO = 1 / 3  # of the other transcripts' word accuracy; shuffled sentences reach about a tenth
_USEFUL_ACCURACY = 0.15  # a model whose word accuracy is not this far above chance recognises nothing useful
_NEIGHBOURS = 10  # how many other transcripts each hypothesis is scored against, to estimate chance accuracy
_SHIFTS = (-2, -1, 1, 2)  # offsets to try, because a missing recording or line shifts all later transcripts

_MISMATCH = "the transcript shares almost no word with the recognised text, unlike the other transcripts"
_MISMATCH_FOR_SPEAKER = "this speaker's transcripts do not match the recognised text, or match other recordings"
_ALL_SHIFTED = "the transcripts match neighbouring recordings better than the paired ones. Are they shuffled?"

_MAX_LENGTH_RATIO = 5  # reference words per hypothesis word; it bounds the search in `words_covered`
_GAP = ""  # in a word alignment, the partner of an inserted or deleted word

Words = Sequence[str]


class DecodedUtterance(NamedTuple):
    speaker: str
    reference: Words
    hypotheses: Sequence[Words]  # one for each system


def mismatched_transcripts(utterances: Mapping[str, DecodedUtterance]) -> dict[str, str]:
    """Return the reason for rejecting each transcript that does not match its hypotheses, by utterance id.

    A short sentence can be misrecognised entirely, so the transcripts are tested at three levels: singly, per speaker,
    and all together.
    """
    by_speaker: dict[str, list[DecodedUtterance]] = {}
    for utterance in utterances.values():
        by_speaker.setdefault(utterance.speaker, []).append(utterance)
    if _are_shifted(by_speaker.values()):
        return dict.fromkeys(utterances, _ALL_SHIFTED)
    with_several = [name for name in _with_low_accuracy(by_speaker) if len(by_speaker[name]) > 1]
    speakers = {name for name in with_several if not _agreement(by_speaker[name]).beats_chance}
    speakers |= {name for name, group in by_speaker.items() if _are_shifted([group])}
    single = _with_low_accuracy({key: [utterance] for key, utterance in utterances.items()})

    reasons = {key: _MISMATCH_FOR_SPEAKER for key in utterances if utterances[key].speaker in speakers}
    return dict.fromkeys(single, _MISMATCH) | reasons


def without_mismatched_transcripts(corpus: Corpus, reasons: Mapping[str, str]) -> Corpus:
    """Return the corpus without the rejected transcripts. `reasons` is the result of `mismatched_transcripts`.

    If a whole speaker or the whole corpus was rejected, its transcripts that were never decoded are dropped too.
    """
    transcribed = [utterance for utterance in corpus.utterances if utterance.transcript]
    if _ALL_SHIFTED in reasons.values():
        return corpus.without_transcripts({utterance.key: _ALL_SHIFTED for utterance in transcribed})
    speakers = {utterance.speaker for utterance in transcribed if reasons.get(utterance.key) == _MISMATCH_FOR_SPEAKER}
    theirs = {utterance.key: _MISMATCH_FOR_SPEAKER for utterance in transcribed if utterance.speaker in speakers}
    return corpus.without_transcripts(theirs | dict(reasons))


def agree_only_by_chance(utterances: Sequence[DecodedUtterance]) -> bool:
    """Return whether the hypotheses match their references no better than they match wrong references.

    The result is true only if there are enough words to show that the accuracy is less than `_USEFUL_ACCURACY` above
    chance. Then either all transcripts are wrong, or the model recognises nothing. Decoding cannot distinguish these
    cases, so no transcript is rejected for this reason.
    """
    from scipy.special import bdtr

    found = _agreement(utterances)
    is_of_no_use = bdtr(found.right, found.words, min(found.chance + _USEFUL_ACCURACY, 1)) < _SIGNIFICANCE_LEVEL
    return bool(is_of_no_use) and not found.beats_chance


def _correct_words(reference: Words, hypotheses: Sequence[Words]) -> int:
    """Count the correctly recognised words of `reference` in the best of the `hypotheses`."""
    return max(sum(expected == word for expected, word in align_words(reference, words)) for words in hypotheses)


def _with_low_accuracy(groups: Mapping[str, Sequence[DecodedUtterance]]) -> list[str]:
    """Return the keys of `groups` whose word accuracy is far, and significantly, below that of all the others.

    Each group is a set of utterances whose transcripts are judged together, such as one speaker's.
    """
    from scipy.special import bdtr

    right = {
        name: sum(_correct_words(each.reference, each.hypotheses) for each in group) for name, group in groups.items()
    }
    words = {name: sum(len(each.reference) for each in group) for name, group in groups.items()}
    all_right, all_words = sum(right.values()), sum(words.values())
    found = []
    for name in groups:
        usual = (all_right - right[name]) / (all_words - words[name] + 2)  # + 2 keeps it below 1 on few words
        is_unlikely = bdtr(right[name], words[name], usual) < _SIGNIFICANCE_LEVEL / len(groups)
        if right[name] < _LOW_ACCURACY_RATIO * usual * words[name] and is_unlikely:
            found.append(name)
    return found


def _are_shifted(speakers: Collection[Sequence[DecodedUtterance]]) -> bool:
    """Return whether the transcripts are out of step with the recordings, as when a line is missing.

    They are if the hypotheses match the transcripts one or two places away better than their own, by over three
    standard errors. A test against chance accuracy could miss this, because consecutive prompts are often similar.
    """

    def right_words(shift: int) -> int:
        return sum(
            _correct_words(group[(number + shift) % len(group)].reference, utterance.hypotheses)
            for group in speakers
            for number, utterance in enumerate(group)
        )

    as_given, shifted = right_words(0), max(map(right_words, _SHIFTS))
    return shifted - as_given > 3 * math.sqrt(shifted + as_given)


class _Agreement(NamedTuple):
    words: int  # the number of reference words
    right: int  # how many of them were recognised correctly
    chance: float  # the word accuracy against wrong references

    @property
    def beats_chance(self) -> bool:
        """Whether word accuracy is two standard errors above chance, which suggests that the transcripts are right.

        This holds even for a speaker who is hard to recognise.
        """
        expected = self.chance * self.words
        return self.right > expected + 2 * math.sqrt(expected)


def _agreement(utterances: Sequence[DecodedUtterance]) -> _Agreement:
    """Measure the word accuracy of the hypotheses against their references, and against wrong references.

    The wrong references are those of neighbouring utterances, except any that resemble the true one (as prompts with a
    shared carrier phrase do). If none is left, each reference is reversed instead.
    """
    others: list[tuple[Words, DecodedUtterance]] = []
    for number, utterance in enumerate(utterances):
        neighbours = [*utterances[number + 1 :], *utterances[:number]][:_NEIGHBOURS]
        others += [(other.reference, utterance) for other in neighbours]
    wrong = _dissimilar(others) or _dissimilar([(utterance.reference[::-1], utterance) for utterance in utterances])
    return _Agreement(
        words=sum(len(utterance.reference) for utterance in utterances),
        right=sum(_correct_words(utterance.reference, utterance.hypotheses) for utterance in utterances),
        chance=sum(_correct_words(*pair) for pair in wrong) / max(sum(len(words) for words, _ in wrong), 1),
    )


def _dissimilar(pairs: Sequence[tuple[Words, DecodedUtterance]]) -> list[tuple[Words, Sequence[Words]]]:
    """Filter (wrong reference, utterance) pairs, which are used to measure chance accuracy.

    A pair is kept if under half the wrong reference's words match the utterance's true reference. The result has (wrong
    reference, the utterance's hypotheses) for each pair kept.
    """
    return [(text, each.hypotheses) for text, each in pairs if _correct_words(text, [each.reference]) < len(text) / 2]


def align_words(reference: Words, recognised: Words) -> list[tuple[str, str]]:
    if reference and recognised:
        return list(import_extra("kaldialign", "vosk").align(list(reference), list(recognised), _GAP))
    return [(word, _GAP) for word in reference] + [(_GAP, word) for word in recognised]


def errors_by_segment(reference: Words, segments: Sequence[Words]) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of reference words and of word errors in each segment of one recording.

    `segments` holds each segment's hypothesis. They are concatenated and aligned with the reference as a whole, so the
    totals do not depend on where the recording was cut.
    """
    recognised = [word for segment in segments for word in segment]
    segment_of_word = [number for number, segment in enumerate(segments) for _ in segment]
    words = np.zeros(len(segments), int)
    errors = np.zeros(len(segments), int)
    owners = iter(segment_of_word)
    segment = 0  # a deletion is assigned to the segment of the preceding word
    for reference_word, hypothesis_word in align_words(reference, recognised):
        if hypothesis_word != _GAP:
            segment = next(owners)
        words[segment] += reference_word != _GAP
        errors[segment] += reference_word != hypothesis_word
    return words, errors


def words_covered(reference: Words, recognised: Words) -> int:
    """Estimate how many leading words of `reference` were spoken, when only the start of the recording was decoded.

    The prefix with the fewest errors is too short if the decoder deleted words. The prefix with the lowest WER is too
    long if words match by chance. So the result is halfway between their lengths.

    >>> words_covered("one two three four five".split(), "one too three".split())
    3
    """
    # Each step adds one recognised word, and updates the edit distance to every prefix of the reference.
    prefix = np.array(reference[: _MAX_LENGTH_RATIO * len(recognised)], dtype=object)
    lengths = np.arange(len(prefix) + 1)
    distances = lengths
    for word in recognised:
        inserted = distances + 1
        matched = distances[:-1] + (prefix != word)
        best = np.concatenate([inserted[:1], np.minimum(inserted[1:], matched)])
        distances = np.minimum.accumulate(best - lengths) + lengths  # with any run of deletions after it
    fewest_errors = np.flatnonzero(distances == distances.min())[-1]
    lowest_rate = (distances / np.maximum(lengths, 0.5)).argmin()
    return int(fewest_errors + lowest_rate) // 2
