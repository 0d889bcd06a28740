"""A bounded sample of the speech, in pieces."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..importers.corpus import Corpus, Turn
from ..vtln.fast import find_speech

PIECE_SECONDS = 10.0  # a longer recording is cut, unless it has a transcript
TRANSCRIBED_SECONDS = 30.0  # beyond this it is cut even so
_LEAST_SHARE_SECONDS = 12.0  # of a speaker, which gives each half a sentence or two


_PAUSE_FRAMES = 25  # longer than the closure of a stop, so that no word is taken for a pause
_STEADY_RANGE = np.log(4)  # 6 dB; speech varies by more even in noise as loud as itself


class Piece(NamedTuple):
    """A recording, or a stretch of one between two pauses."""

    key: str
    turn: Turn
    entry: str  # where its samples or features are
    seconds: float
    is_first: bool
    is_last: bool

    @property
    def speaker(self) -> str:
        return self.turn.speaker

    @property
    def is_whole(self) -> bool:
        return self.is_first and self.is_last


# Gives a recording's pieces in order. It may stop after so many seconds.
Cutter = Callable[[Turn, float], Iterable[Piece]]


def total_seconds(pieces: Iterable[Piece]) -> float:
    return sum(piece.seconds for piece in pieces)


def longest_piece(turn: Turn, is_only_one: bool) -> float:
    """Limit a piece, in seconds.

    A speaker's only recording must serve both halves, so it is cut even if transcribed.
    """
    return TRANSCRIBED_SECONDS if turn.transcript and not is_only_one else PIECE_SECONDS


def draw_sample(corpus: Corpus, cut: Cutter, seconds: float) -> list[Piece]:
    """Draw about `seconds` of speech, shared equally among the speakers, or among a fixed choice of very many."""
    speakers = list(corpus.speakers.values())
    random.Random(0).shuffle(speakers)
    speakers.sort(key=lambda turns: not any(turn.transcript for turn in turns))
    sample: list[Piece] = []
    for number, turns in enumerate(speakers):
        if seconds <= 0:
            break
        share = max(seconds / (len(speakers) - number), _LEAST_SHARE_SECONDS)
        pieces = list(speakers_share(turns, cut, share))
        seconds -= total_seconds(pieces)
        sample += pieces
    return sample


def speakers_share(turns: Sequence[Turn], cut: Cutter, seconds: float) -> Iterator[Piece]:
    """Take a speaker's pieces, the transcribed first, and two at least if there are so many."""
    count = 0
    for turn in sorted(turns, key=lambda turn: turn.transcript is None):
        # The margin keeps the end of what is read, which is at no pause, out of the pieces that are taken.
        for piece in cut(turn, max(seconds, 0) + 2 * TRANSCRIBED_SECONDS):
            yield piece
            count += 1
            seconds -= piece.seconds
            if seconds <= 0 and count >= 2:
                return


def by_speaker(pieces: Iterable[Piece]) -> dict[str, list[Piece]]:
    groups: dict[str, list[Piece]] = {}
    for piece in pieces:
        groups.setdefault(piece.speaker, []).append(piece)
    return groups


def frame_levels(samples: np.ndarray, frame_length: int) -> np.ndarray:
    """Compute the log power of consecutive frames."""
    frames = samples[: len(samples) // frame_length * frame_length].reshape(-1, frame_length)
    return np.log1p(frames.var(axis=1))


def is_steady(levels: np.ndarray) -> bool:
    """Tell whether these `frame_levels` are of silence or hum alone, in which a recogniser may still hear words."""
    quiet, loud = np.percentile(levels, [5, 95])
    return bool(loud - quiet < _STEADY_RANGE)


def cut_at_pauses(levels: np.ndarray, longest: int) -> list[tuple[int, int]]:
    """Find the first frame and the end of each piece, from the level of each frame.

    Each cut is at the quietest place that leaves a piece of a third of `longest` to all of it, and a third for the
    rest. Pieces without speech are left out.
    """
    if len(levels) <= longest:
        return [(0, len(levels))]
    padded = np.pad(levels, _PAUSE_FRAMES // 2, mode="edge")
    loudness = np.convolve(padded, np.ones(_PAUSE_FRAMES), mode="valid")
    shortest = max(longest // 3, 1)
    cuts = [0]
    while len(levels) - cuts[-1] > longest:
        earliest = cuts[-1] + shortest
        latest = min(cuts[-1] + longest, len(levels) - shortest)
        cuts.append(earliest + int(loudness[earliest : latest + 1].argmin()))
    pieces = list(pairwise([*cuts, len(levels)]))

    is_speech = find_speech(levels)
    return [(start, end) for start, end in pieces if is_speech[start:end].any()] or pieces
