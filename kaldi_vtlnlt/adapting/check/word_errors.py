"""Comparing recognised words with a transcript, also of a recording that was cut, or of which only a part was heard."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...support.errors import import_extra

_MOST_SAID = 5  # words for each that is recognised; it bounds the search for the end of a transcript
_GAP = ""  # in an alignment, across from an inserted or a deleted word

Words = Sequence[str]


def align_words(transcript: Words, recognised: Words) -> list[tuple[str, str]]:
    if transcript and recognised:
        return list(import_extra("kaldialign", "vosk").align(list(transcript), list(recognised), _GAP))
    return [(word, _GAP) for word in transcript] + [(_GAP, word) for word in recognised]


def errors_by_piece(transcript: Words, pieces: Sequence[Words]) -> tuple[np.ndarray, np.ndarray]:
    """Count, for each piece, the transcript's words and the errors that fall to its hypothesis.

    The hypotheses are joined and aligned as one, so the sums do not depend on where the recording was cut.
    """
    recognised = [word for piece in pieces for word in piece]
    piece_of_word = [number for number, piece in enumerate(pieces) for _ in piece]
    words = np.zeros(len(pieces), int)
    errors = np.zeros(len(pieces), int)
    owners = iter(piece_of_word)
    piece = 0  # a deletion falls to the piece of the word before it
    for said, heard in align_words(transcript, recognised):
        if heard != _GAP:
            piece = next(owners)
        words[piece] += said != _GAP
        errors[piece] += said != heard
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
