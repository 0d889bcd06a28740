"""A bounded sample of the speech, in pieces, and its two halves: what is found on one is checked on the other."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from .corpus import Corpus, Recording

PIECE_SECONDS = 10.0  # a longer recording is cut, unless it has a transcript
TRANSCRIBED_SECONDS = 30.0  # beyond this it is cut even so
_LEAST_SHARE_SECONDS = 12.0  # of a speaker, which gives each half a sentence or two


class Piece(NamedTuple):
    """A recording, or a stretch of one between two pauses."""

    key: str
    recording: Recording
    entry: str  # where its samples or features are
    seconds: float
    is_first: bool
    is_last: bool

    @property
    def speaker(self) -> str:
        return self.recording.speaker

    @property
    def is_whole(self) -> bool:
        return self.is_first and self.is_last


# Gives a recording's pieces in order. It may stop after so many seconds.
Cutter = Callable[[Recording, float], Iterable[Piece]]


def longest_piece(recording: Recording, is_only_one: bool) -> float:
    """In seconds. A speaker's only recording must serve both halves, so its transcript does not keep it whole."""
    return TRANSCRIBED_SECONDS if recording.transcript and not is_only_one else PIECE_SECONDS


def draw_sample(corpus: Corpus, cut: Cutter, seconds: float) -> list[Piece]:
    """About `seconds` of speech at most, shared equally among the speakers, or among a fixed choice of very many."""
    speakers = list(corpus.speakers.values())
    random.Random(0).shuffle(speakers)
    speakers.sort(key=lambda recordings: not any(recording.transcript for recording in recordings))
    sample: list[Piece] = []
    for number, recordings in enumerate(speakers):
        if seconds <= 0:
            break
        share = max(seconds / (len(speakers) - number), _LEAST_SHARE_SECONDS)
        pieces = list(_speakers_share(recordings, cut, share))
        seconds -= sum(piece.seconds for piece in pieces)
        sample += pieces
    return sample


def _speakers_share(recordings: Sequence[Recording], cut: Cutter, seconds: float) -> Iterator[Piece]:
    """Transcribed recordings come first. There are two pieces at least, if the speaker has them."""
    count = 0
    for recording in sorted(recordings, key=lambda recording: recording.transcript is None):
        # The margin keeps the end of what is read, which is at no pause, out of the pieces that are taken.
        for piece in cut(recording, max(seconds, 0) + 2 * TRANSCRIBED_SECONDS):
            yield piece
            count += 1
            seconds -= piece.seconds
            if seconds <= 0 and count >= 2:
                return


def halves(sample: Sequence[Piece]) -> list[tuple[list[Piece], list[Piece]]]:
    """The pieces to adapt on and those to check on, both ways round. A speaker's pieces go to each side in turn."""
    even, odd = list(sample[0::2]), list(sample[1::2])
    return [(even, odd), (odd, even)]


def by_speaker(pieces: Iterable[Piece]) -> dict[str, list[Piece]]:
    groups: dict[str, list[Piece]] = {}
    for piece in pieces:
        groups.setdefault(piece.speaker, []).append(piece)
    return groups
