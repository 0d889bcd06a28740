"""Dealing a sample into folds. Each is recognised after adapting on the others."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from ..sample.pieces import Piece, by_speaker, total_seconds

_FOLD_SECONDS = 180.0  # more than two folds must not hold more speech than this in all, tested or adapted on


def count_folds(sample: Sequence[Piece]) -> int:
    """Leave out one piece at a time where that is cheap. Half of very little speech would adapt far worse than all."""
    most_pieces = max(map(len, by_speaker(sample).values()))
    return max(min(most_pieces, int(_FOLD_SECONDS / total_seconds(sample))), 2)


def deal(sample: Sequence[Piece], num_folds: int) -> dict[str, int]:
    """Give each piece's key a fold, so that each speaker's are spread evenly. Every speaker must have two at least.

    The readings of one sentence stay together where they can: a model that has heard it would do unfairly well.
    """
    fold_of: dict[str, int] = {}
    dealt: Counter[tuple[str, int]] = Counter()  # by speaker and fold
    for readings in sorted(_by_sentence(sample, num_folds), key=len, reverse=True):
        loads = [sum(dealt[piece.speaker, fold] for piece in readings) for fold in range(num_folds)]
        for piece in readings:
            fold_of[piece.key] = loads.index(min(loads))
            dealt[piece.speaker, fold_of[piece.key]] += 1
    for own in by_speaker(sample).values():
        if len({fold_of[piece.key] for piece in own}) == 1:
            fold_of.update((piece.key, number % num_folds) for number, piece in enumerate(own))
    return fold_of


def _by_sentence(sample: Sequence[Piece], num_folds: int) -> list[list[Piece]]:
    """Group the pieces that say the same. Of a story that was cut, each group is about the same stretch."""
    lengths = Counter(piece.turn.key for piece in sample)
    seen: Counter[str] = Counter()
    groups: dict[object, list[Piece]] = {}
    for piece in sample:
        turn = piece.turn
        stretch = num_folds * seen[turn.key] // lengths[turn.key]
        seen[turn.key] += 1
        groups.setdefault((turn.transcript, stretch) if turn.transcript else piece.key, []).append(piece)
    return list(groups.values())
