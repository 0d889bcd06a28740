"""The check of a GMM system: each fold of a sample is recognised after adapting on the others."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ..importers.corpus import Corpus
from ..support.errors import log
from ..support.progress import describe_duration
from .evidence import Comparison, Hypothesis, tally
from .gmm_passes import Adapted, GmmPasses
from .sampling import Piece, by_speaker, total_seconds
from .verdict import is_settled

_ROUND_SECONDS = 300.0  # some 450 words of slow reading; fewer would seldom settle anything
_ALIGNING_COST = 0.2  # of aligning and estimating, against decoding

_FOLD_SECONDS = 180.0  # more than two folds must not hold more speech than this in all, tested or adapted on


class Speech(NamedTuple):
    sample: list[Piece]  # for the check
    everything: list[Piece]  # for what is written
    sounds_like_speech: bool

    def as_read_in(self, corpus: Corpus) -> Speech:
        """Give the same pieces, with the transcripts that their turns now have."""
        turns = {turn.key: turn for turn in corpus.rows}
        return self._replace(
            sample=[piece._replace(turn=turns[piece.turn.key]) for piece in self.sample],
            everything=[piece._replace(turn=turns[piece.turn.key]) for piece in self.everything],
        )


class Checked(NamedTuple):
    pieces: list[Piece]
    comparison: Comparison


def check(passes: GmmPasses, speech: Speech, adapt: Callable[[Sequence[Piece]], Adapted]) -> Checked:
    """Compare the system with and without what `adapt` makes, on as much of the sample as it takes."""
    sample = [piece for own in by_speaker(speech.sample).values() if len(own) > 1 for piece in own]
    if not sample:
        return Checked([], tally([], [{}, {}], speech.sounds_like_speech).compare(0, 1))
    rounds = list(_growing_parts(sample))
    log.info("Decoding without adaptation.")
    start = time.monotonic()
    passes.recognise(rounds[0], adapted=None)
    pace = (time.monotonic() - start) / total_seconds(rounds[0])
    adapted_on = [*sample, *speech.everything]
    adapting = sum(piece.seconds * (_ALIGNING_COST if passes.can_align(piece) else 2) for piece in adapted_on)
    log.info("Time left: %s.", describe_duration(pace * (total_seconds(sample) + adapting)))

    log.info("Checking whether adapting helps.")
    fold_of = deal(sample, count_folds(sample))
    adapted = {
        fold: adapt([piece for piece in sample if fold_of[piece.key] != fold]) for fold in sorted(set(fold_of.values()))
    }
    after: dict[str, Hypothesis] = {}
    for checked in rounds:
        for fold in adapted:
            if new := [piece for piece in checked if fold_of[piece.key] == fold and piece.key not in after]:
                after |= passes.recognise(new, adapted[fold])
        before = passes.recognise(checked, adapted=None)
        comparison = tally(checked, [before, after], speech.sounds_like_speech).compare(0, 1)
        if is_settled(comparison):
            break
    return Checked(checked, comparison)


def _growing_parts(sample: Sequence[Piece]) -> Iterator[list[Piece]]:
    """Give more and more of the start of each speaker's pieces, and at last all."""
    num_rounds = max(round(total_seconds(sample) / _ROUND_SECONDS), 1)
    speakers = by_speaker(sample).values()
    for number in range(1, num_rounds + 1):
        yield [piece for own in speakers for piece in own[: math.ceil(len(own) * number / num_rounds)]]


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
