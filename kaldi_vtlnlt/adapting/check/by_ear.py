"""Finding the transcripts that are not what was said, by what the model hears. It serves every format alike."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

from ...support.sampling import evenly_spaced
from ..corpus.turns import Corpus
from .word_errors import Words, align_words

_MISCHANCE = 0.01  # that any true transcript has so few words right, if errors came singly
_FEW = 1 / 3  # of the usual share of right words; shuffled sentences have about a tenth of it
_READINGS_FOR_CHANCE = 30

_FALSE = "the text shares almost no word with what the model hears, while others do"
_FALSE_FOR_SPEAKER = "the speaker's texts share almost no word with what the model hears, while others do"


class Reading(NamedTuple):
    speaker: str
    transcript: Words
    heard: Sequence[Words]  # by each system


def false_transcripts(readings: Mapping[str, Reading]) -> dict[str, str]:
    """Give the reason against each one that shares almost nothing with what was heard, while the others do.

    A short sentence can be missed whole, so a speaker's are also judged together.
    """
    by_speaker: dict[str, list[Reading]] = {}
    for reading in readings.values():
        by_speaker.setdefault(reading.speaker, []).append(reading)
    speakers = {name for name in _with_few_right(by_speaker) if not _beats_chance(by_speaker[name])}
    single = _with_few_right({key: [reading] for key, reading in readings.items()})

    reasons = {key: _FALSE_FOR_SPEAKER for key in readings if readings[key].speaker in speakers}
    return dict.fromkeys(single, _FALSE) | reasons


def without_false_transcripts(corpus: Corpus, reasons: Mapping[str, str]) -> Corpus:
    """Set those transcripts aside. Where all of a speaker's were false, so are theirs that the check has not heard."""
    speakers = {turn.speaker for turn in corpus.turns if reasons.get(turn.key) == _FALSE_FOR_SPEAKER}
    theirs = [turn.key for turn in corpus.turns if turn.speaker in speakers and turn.transcript]
    return corpus.without_transcripts(dict.fromkeys(theirs, _FALSE_FOR_SPEAKER) | dict(reasons))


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


def _beats_chance(readings: Sequence[Reading]) -> bool:
    """Tell a speaker who is only hard to understand: their speech suits its own transcripts better than the rest."""
    readings = evenly_spaced(readings, _READINGS_FOR_CHANCE)
    if len(readings) < 2:
        return True  # a single transcript has its own test
    own = sum(_right_words(each.transcript, each.heard) for each in readings)
    crossed = sum(_right_words(one.transcript, other.heard) for one, other in permutations(readings, 2))
    chance = crossed / (len(readings) - 1)
    return own > chance + 2 * math.sqrt(chance)
