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
from .sampling import Segment, by_speaker, total_seconds
from .verdict import is_settled

_ROUND_SECONDS = 300.0  # some 450 words of slow reading; fewer would seldom settle anything
_ALIGNING_COST = 0.2  # of aligning and estimating, against decoding

_FOLD_SECONDS = 180.0  # more than two folds must not hold more speech than this in all, tested or adapted on


class Speech(NamedTuple):
    sample: list[Segment]  # for the check
    everything: list[Segment]  # for what is written
    sounds_like_speech: bool

    def as_read_in(self, corpus: Corpus) -> Speech:
        """Give the same segments, with the transcripts that their utterances now have."""
        utterances = {utterance.key: utterance for utterance in corpus.rows}
        return self._replace(
            sample=[segment._replace(utterance=utterances[segment.utterance.key]) for segment in self.sample],
            everything=[segment._replace(utterance=utterances[segment.utterance.key]) for segment in self.everything],
        )


class Checked(NamedTuple):
    segments: list[Segment]
    comparison: Comparison


def check(passes: GmmPasses, speech: Speech, adapt: Callable[[Sequence[Segment]], Adapted]) -> Checked:
    """Compare the system with and without what `adapt` makes, on as much of the sample as it takes."""
    sample = [segment for own in by_speaker(speech.sample).values() if len(own) > 1 for segment in own]
    if not sample:
        return Checked([], tally([], [{}, {}], speech.sounds_like_speech).compare(0, 1))
    rounds = list(_growing_parts(sample))
    log.info("Decoding without adaptation.")
    start = time.monotonic()
    passes.recognise(rounds[0], adapted=None)
    pace = (time.monotonic() - start) / total_seconds(rounds[0])
    adapted_on = [*sample, *speech.everything]
    adapting = sum(segment.seconds * (_ALIGNING_COST if passes.can_align(segment) else 2) for segment in adapted_on)
    log.info("Time left: %s.", describe_duration(pace * (total_seconds(sample) + adapting)))

    log.info("Checking whether adapting helps.")
    fold_of = deal(sample, count_folds(sample))
    adapted = {
        fold: adapt([segment for segment in sample if fold_of[segment.key] != fold])
        for fold in sorted(set(fold_of.values()))
    }
    after: dict[str, Hypothesis] = {}
    for checked in rounds:
        for fold in adapted:
            if new := [segment for segment in checked if fold_of[segment.key] == fold and segment.key not in after]:
                after |= passes.recognise(new, adapted[fold])
        before = passes.recognise(checked, adapted=None)
        comparison = tally(checked, [before, after], speech.sounds_like_speech).compare(0, 1)
        if is_settled(comparison):
            break
    return Checked(checked, comparison)


def _growing_parts(sample: Sequence[Segment]) -> Iterator[list[Segment]]:
    """Give more and more of the start of each speaker's segments, and at last all."""
    num_rounds = max(round(total_seconds(sample) / _ROUND_SECONDS), 1)
    speakers = by_speaker(sample).values()
    for number in range(1, num_rounds + 1):
        yield [segment for own in speakers for segment in own[: math.ceil(len(own) * number / num_rounds)]]


def count_folds(sample: Sequence[Segment]) -> int:
    """Leave out one segment at a time where that is cheap: half of very little speech adapts far worse than all."""
    most_segments = max(map(len, by_speaker(sample).values()))
    return max(min(most_segments, int(_FOLD_SECONDS / total_seconds(sample))), 2)


def deal(sample: Sequence[Segment], num_folds: int) -> dict[str, int]:
    """Give each segment's key a fold, so that each speaker's are spread evenly. Every speaker must have two at least.

    The readings of one sentence stay together where they can: a model that has heard it would do unfairly well.
    """
    fold_of: dict[str, int] = {}
    dealt: Counter[tuple[str, int]] = Counter()  # by speaker and fold
    for readings in sorted(_by_sentence(sample, num_folds), key=len, reverse=True):
        loads = [sum(dealt[segment.speaker, fold] for segment in readings) for fold in range(num_folds)]
        for segment in readings:
            fold_of[segment.key] = loads.index(min(loads))
            dealt[segment.speaker, fold_of[segment.key]] += 1
    for own in by_speaker(sample).values():
        if len({fold_of[segment.key] for segment in own}) == 1:
            fold_of.update((segment.key, number % num_folds) for number, segment in enumerate(own))
    return fold_of


def _by_sentence(sample: Sequence[Segment], num_folds: int) -> list[list[Segment]]:
    """Group the segments that say the same. Of a story that was cut, each group is about the same stretch."""
    lengths = Counter(segment.utterance.key for segment in sample)
    seen: Counter[str] = Counter()
    groups: dict[object, list[Segment]] = {}
    for segment in sample:
        utterance = segment.utterance
        stretch = num_folds * seen[utterance.key] // lengths[utterance.key]
        seen[utterance.key] += 1
        groups.setdefault((utterance.transcript, stretch) if utterance.transcript else segment.key, []).append(segment)
    return list(groups.values())
