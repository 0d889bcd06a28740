"""Cross-validation of a GMM system: each fold of a sample is decoded after adapting on the other folds."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

from ..engine.system import System
from ..importers.words import Vocabulary
from ..support.errors import log
from ..support.progress import describe_duration
from .evidence import Comparison, Hypothesis, tally
from .gmm_passes import GmmFit, GmmPasses, HeldOut
from .sampling import Segment, by_speaker, first_seconds, total_seconds
from .verdict import is_clear_gain_in_likelihood, is_settled

_ROUND_SECONDS = 300.0  # about 450 words of slow reading; fewer words would seldom give a conclusive result
_ALIGNING_COST = 0.2  # the time for alignment and estimation, relative to decoding
_FOLD_SECONDS = 180.0  # more than two folds are used only while folds x sample duration stays below this


def cross_validate(
    passes: GmmPasses,
    fit: Callable[[Sequence[Segment], HeldOut], GmmFit],
    sample: Sequence[Segment],
    fitted_later: Sequence[Segment],
    sounds_like_speech: bool,
    vocabulary: Vocabulary,
) -> tuple[list[Segment], Comparison]:
    """Cross-validate an adaptation against the baseline, and return the tested segments and the comparison.

    `fit` adapts on the given training segments, and is told which utterances are held out. The sample is decoded in
    rounds of growing size, stopping once the result is conclusive. `fitted_later` is the speech that the final
    adaptation will use; it is needed only to estimate the remaining time.
    """
    sample = [segment for segments in by_speaker(sample).values() if len(segments) > 1 for segment in segments]
    if not sample:
        return [], tally([], [{}, {}], sounds_like_speech).compare(0, 1)
    fold_of = assign_folds(sample, count_folds(sample))
    held_out = {
        fold: frozenset(segment.utterance.key for segment in sample if fold_of[segment.key] == fold)
        for fold in sorted(set(fold_of.values()))
    }
    graphs = {fold: passes.graph(keys) for fold, keys in held_out.items()}

    def recognise_baseline(segments: Sequence[Segment]) -> dict[str, Hypothesis]:
        hypotheses: dict[str, Hypothesis] = {}
        for graph in dict.fromkeys(graphs.values()):
            of_graph = [segment for segment in segments if graphs[fold_of[segment.key]] == graph]
            hypotheses |= passes.recognise_baseline(of_graph, graph)
        return hypotheses

    is_costly = passes.is_large and total_seconds(sample) > _FOLD_SECONDS
    rounds = list(_doubling_parts(sample) if is_costly else _growing_parts(sample))
    log.info("Decoding without adaptation.")
    start = time.monotonic()
    recognise_baseline(rounds[0])
    pace = (time.monotonic() - start) / total_seconds(rounds[0])
    fitting = sum(each.seconds * (_ALIGNING_COST if passes.can_align(each) else 2) for each in [*sample, *fitted_later])
    log.info("Time left: %s.", describe_duration(pace * (total_seconds(sample) + fitting)))

    log.info("Cross-validating the adaptation in %d folds.", len(held_out))

    # Only a long sample has several rounds, and that has two folds. The models of many folds would fill the memory.
    @lru_cache(maxsize=2)
    def adapted_without(fold: int) -> System:
        return fit([segment for segment in sample if fold_of[segment.key] != fold], held_out[fold]).system

    after: dict[str, Hypothesis] = {}
    for tested in rounds:
        for fold in held_out:
            if new := [segment for segment in tested if fold_of[segment.key] == fold and segment.key not in after]:
                after |= passes.recognise(new, adapted_without(fold), graphs[fold])
        comparison = tally(tested, [recognise_baseline(tested), after], sounds_like_speech, vocabulary).compare(0, 1)
        if is_settled(comparison) or (is_costly and is_clear_gain_in_likelihood(comparison)):
            break
    return tested, replace(comparison, stopped_early=len(tested) < len(sample))


def _doubling_parts(sample: Sequence[Segment]) -> Iterator[list[Segment]]:
    """Yield subsets of the sample that double in duration, from half of `_ROUND_SECONDS` to the whole sample.

    Each subset's duration is divided equally among the speakers.
    """
    half_segment = total_seconds(sample) / len(sample) / 2  # the mean overshoot of `first_seconds`
    seconds, size = _ROUND_SECONDS / 2, 0
    while size < len(sample):
        share = seconds / len(by_speaker(sample))
        part = first_seconds(sample, max(share - half_segment, half_segment))
        if len(part) > size:
            yield part
        seconds, size = 2 * seconds, len(part)


def _growing_parts(sample: Sequence[Segment]) -> Iterator[list[Segment]]:
    """Yield subsets of the sample that grow by about `_ROUND_SECONDS` each, ending with the whole sample.

    Each subset holds the same leading fraction of every speaker's segments.
    """
    num_rounds = max(round(total_seconds(sample) / _ROUND_SECONDS), 1)
    speakers = by_speaker(sample).values()
    for number in range(1, num_rounds + 1):
        yield [
            segment
            for of_speaker in speakers
            for segment in of_speaker[: math.ceil(len(of_speaker) * number / num_rounds)]
        ]


def count_folds(sample: Sequence[Segment]) -> int:
    """Return the number of folds: up to leave-one-out for a short sample, and two for a long one.

    With very little speech, adapting on half of it is far worse than adapting on all, so two folds would understate the
    gain.
    """
    most_segments = max(map(len, by_speaker(sample).values()))
    return max(min(most_segments, int(_FOLD_SECONDS / total_seconds(sample))), 2)


def assign_folds(sample: Sequence[Segment], num_folds: int) -> dict[str, int]:
    """Map each segment's key to a fold, spreading each speaker's segments evenly. Each speaker needs at least two.

    Recordings of the same sentence go to the same fold where possible, because a model adapted on a sentence would do
    unfairly well on it.
    """
    fold_of: dict[str, int] = {}
    assigned: Counter[tuple[str, int]] = Counter()  # by speaker and fold
    for readings in sorted(_by_sentence(sample, num_folds), key=len, reverse=True):
        loads = [sum(assigned[segment.speaker, fold] for segment in readings) for fold in range(num_folds)]
        for segment in readings:
            fold_of[segment.key] = loads.index(min(loads))
            assigned[segment.speaker, fold_of[segment.key]] += 1
    for of_speaker in by_speaker(sample).values():
        if len({fold_of[segment.key] for segment in of_speaker}) == 1:
            fold_of.update((segment.key, number % num_folds) for number, segment in enumerate(of_speaker))
    return fold_of


def _by_sentence(sample: Sequence[Segment], num_folds: int) -> list[list[Segment]]:
    """Group the segments that probably contain the same words, so that each group can be kept in one fold.

    Segments are grouped by transcript. A recording that was cut into segments is divided into `num_folds` consecutive
    parts, and each part is grouped with the same part of other recordings of that text.
    """
    lengths = Counter(segment.utterance.key for segment in sample)
    seen: Counter[str] = Counter()
    groups: dict[object, list[Segment]] = {}
    for segment in sample:
        utterance = segment.utterance
        part = num_folds * seen[utterance.key] // lengths[utterance.key]
        seen[utterance.key] += 1
        groups.setdefault((utterance.transcript, part) if utterance.transcript else segment.key, []).append(segment)
    return list(groups.values())
