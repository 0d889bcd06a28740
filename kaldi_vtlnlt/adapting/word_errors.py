"""Word errors of the pieces of a recording, which has one transcript for all of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..support.errors import import_extra

_GAP = ""  # in an alignment, across from an inserted or a deleted word

Words = Sequence[str]


def errors_by_piece(transcript: Words, pieces: Sequence[Words]) -> tuple[np.ndarray, np.ndarray]:
    """(pieces,) each: the transcript's words and the errors that fall to each piece's hypothesis.

    The hypotheses are joined and aligned as one, so the sums do not depend on where the recording was cut.
    """
    recognised = [word for piece in pieces for word in piece]
    piece_of_word = [number for number, piece in enumerate(pieces) for _ in piece]
    if transcript and recognised:
        pairs = import_extra("kaldialign", "vosk").align(list(transcript), recognised, _GAP)
    else:
        pairs = [(word, _GAP) for word in transcript] + [(_GAP, word) for word in recognised]

    words = np.zeros(len(pieces), int)
    errors = np.zeros(len(pieces), int)
    owners = iter(piece_of_word)
    piece = 0  # a deletion falls to the piece of the word before it
    for said, heard in pairs:
        if heard != _GAP:
            piece = next(owners)
        words[piece] += said != _GAP
        errors[piece] += said != heard
    return words, errors


def words_covered(transcript: Words, recognised: Words) -> int:
    """How many of a transcript's words belong to a hypothesis of only the start of its recording.

    That is the start with the fewest errors, and of several such the longest.

    >>> words_covered("one two three four five".split(), "one too three".split())
    3
    """
    # Each step gives the edit distances from one more recognised word to every start of the transcript.
    said = np.array(transcript[: 2 * len(recognised)], dtype=object)  # a longer start has more errors than none
    lengths = np.arange(len(said) + 1)
    distances = lengths
    for word in recognised:
        inserted = distances + 1
        matched = distances[:-1] + (said != word)
        best = np.concatenate([inserted[:1], np.minimum(inserted[1:], matched)])
        distances = np.minimum.accumulate(best - lengths) + lengths  # with any run of deletions after it
    return int(np.flatnonzero(distances == distances.min())[-1])
