"""Choose the rule of a network's verdict by cross-validation over speakers, and print the table of docs/verdict.md.

    python benchmarks/verdict_rule.py ../shared <work-dir>

Both networks decode every utterance of the 38 children and 12 adults at a few warps. A trial is one speaker or five,
with or without transcripts, and with all their speech or a random half minute each, of which the rest is tested. The
speakers are halved at random several times. A rule is chosen on the trials of one half, and judges those of the other.
The work directory may be that of verdict.py, which shares its decodes.
"""

from __future__ import annotations

import argparse
import logging
import os
import random
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import permutations, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from result_tables import memo
from result_tables.clients import prepare_groups
from result_tables.page import markdown_table, percent

from kaldi_vtlnlt.adaptation import vosk_search as search
from kaldi_vtlnlt.adaptation.evidence import Comparison, tally
from kaldi_vtlnlt.adaptation.sampling import Segment, by_speaker, draw_sample, total_seconds
from kaldi_vtlnlt.adaptation.verdict import LEAST_RISE, decide
from kaldi_vtlnlt.adaptation.vosk_recogniser import AudioSegments, Recogniser
from kaldi_vtlnlt.importers.reading import read_corpus
from kaldi_vtlnlt.importers.words import Vocabulary
from kaldi_vtlnlt.kaldi.model.fst import read_vosk_words
from kaldi_vtlnlt.kaldi.model.reading import read_model_dir

NETWORKS = ("men", "adults")
WARPS = (1.0, 0.95, 0.9, 0.85, 0.8)
SHORT_SECONDS = 30
SHORT_DRAWS = 10
HALVINGS = 10
GROUP_SIZE = 5
MOST_HARM = 0.3  # points of word error rate, in any cell


class Cell(NamedTuple):
    model: str
    group: str
    size: int
    is_short: bool
    is_transcribed: bool


class Draw(NamedTuple):
    """Of one speaker's speech."""

    given: list[Segment]
    tested: list[Segment]


@dataclass(eq=False)
class Trial:
    cell: Cell
    comparisons: dict[float, Comparison]  # with no warp, on the speech that is given
    more_errors: dict[float, int]  # than with no warp, on the speech that is tested
    words: int
    searched_warp: float | None  # of a group: the nearest to that which its search would test


class Rule(NamedTuple):
    warp: float  # that is tested where there is no search
    least_rise: float  # of the log-likelihood, in margins of its 95% interval
    heeds_confidence: bool

    def is_gain(self, trial: Trial) -> bool:
        comparison = trial.comparisons[trial.searched_warp or self.warp]
        if not self.heeds_confidence:
            comparison = replace(comparison, confidence=None)
        return decide(comparison, self.least_rise).is_better


RULES = [Rule(*values) for values in product(WARPS[1:], (1, 1.25, 1.5), (True, False))]
SHIPPED = RULES.index(Rule(search.USUAL_WARP, LEAST_RISE, heeds_confidence=True))


class Speakers:
    """What one network makes of the children, or of the adults."""

    def __init__(self, name: str, data: Path, scratch: Path) -> None:
        self._names = name, data.name
        model = read_model_dir(Path("../vosk", name))
        corpus = read_corpus(data, Vocabulary(read_vosk_words(model.parts.files)), needs_audio=True)
        segments = draw_sample(corpus, AudioSegments(corpus, model.config, scratch).cut, seconds=3600)
        recogniser = Recogniser(model, scratch, num_jobs=1, with_words=True)
        self._systems = [recogniser.decode(segments, [warp] * len(segments)) for warp in WARPS]
        self._draws = {speaker: list(self._draw(own)) for speaker, own in sorted(by_speaker(segments).items())}

    def halve(self, seed: int) -> tuple[list[str], list[str]]:
        speakers = random.Random(seed).sample(list(self._draws), len(self._draws))
        return speakers[0::2], speakers[1::2]

    def trials(self, speakers: list[str]) -> Iterator[Trial]:
        """Make trials of each speaker alone, and of as many groups."""
        for number, speaker in enumerate(speakers):
            for draw in range(1 + SHORT_DRAWS):
                yield from self._try((speaker,), draw)
            group = tuple((2 * speakers)[number : number + GROUP_SIZE])
            yield from self._try(group, 0) + self._try(group, 1 + number % SHORT_DRAWS)

    def _draw(self, segments: list[Segment]) -> Iterator[Draw]:
        """Give all the speech first, and then the half minutes."""
        yield Draw(segments, segments)
        utterances = list(dict.fromkeys(segment.utterance for segment in segments))
        for seed in range(SHORT_DRAWS):
            given: list[Segment] = []
            for utterance in random.Random(seed).sample(utterances, len(utterances)):
                if total_seconds(given) < SHORT_SECONDS:
                    given += [segment for segment in segments if segment.utterance == utterance]
            yield Draw(given, [segment for segment in segments if segment not in given])

    @cache  # noqa: B019 (there are four of these objects, and they live to the end)
    def _try(self, speakers: tuple[str, ...], draw: int) -> list[Trial]:
        """Make a trial without transcripts, and one with."""
        draws = [self._draws[speaker][draw] for speaker in speakers]
        evidence = tally([segment for each in draws for segment in each.given], self._systems)
        truth = tally([segment for each in draws for segment in each.tested], self._systems)
        errors = truth.errors.sum(axis=1)
        counted = {warp: evidence.compare(0, number, search.score_error(warp)) for number, warp in enumerate(WARPS)}
        uncounted = {warp: replace(comparison, errors=None) for warp, comparison in counted.items()}

        searched_warp = None
        if len(speakers) > 1:
            best = search.peak(WARPS[::-2], evidence.scores.sum(axis=1)[::-2])  # of 0.8, 0.9 and 1
            wanted = search.warp_to_test(min(best, 1), len(speakers))
            searched_warp = min(WARPS[1:], key=lambda warp: abs(warp - wanted))
        return [
            Trial(
                Cell(*self._names, len(speakers), draw > 0, is_transcribed),
                counted if is_transcribed else uncounted,
                dict(zip(WARPS, errors - errors[0], strict=True)),
                truth.words.sum(),
                searched_warp,
            )
            for is_transcribed in (False, True)
        ]


# For each cell, the sums over its trials: "Better" and further errors for each rule, and the trials and words.
Sums = dict[Cell, np.ndarray]


def judge(trials: Iterable[Trial]) -> Sums:
    sums: Sums = defaultdict(lambda: np.zeros((4, len(RULES))))
    for trial in trials:
        sums[trial.cell] += judge_trial(trial)
    return sums


@cache
def judge_trial(trial: Trial) -> np.ndarray:
    is_better = np.array([rule.is_gain(trial) for rule in RULES])
    more_errors = [trial.more_errors[trial.searched_warp or rule.warp] for rule in RULES]
    return np.array(np.broadcast_arrays(is_better, is_better * more_errors, 1, trial.words))


def figures(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the share of "Better", and the change in word error rate."""
    better, more_errors, trials, words = sums
    return better / trials, 100 * more_errors / words


def best_rule(sums: Sums, heeds_confidence: bool) -> int:
    """Take the rule with the fewest errors over all cells, among those that harm the fewest."""
    changes = np.array([figures(cell_sums)[1] for cell_sums in sums.values()])  # (cells, rules)
    is_barred = [rule.heeds_confidence != heeds_confidence for rule in RULES]
    return int(np.lexsort((changes.sum(axis=0), (changes > MOST_HARM).sum(axis=0), is_barred))[0])


def held_out_rows(name: str, halvings: list[tuple[Sums, Sums]], choose: Callable[[Sums], int]) -> Iterator[list[str]]:
    """Judge each half by the rule that is chosen on the other."""
    held_out: Sums = defaultdict(lambda: np.zeros(4))
    for halves in halvings:
        for chosen_on, judged in permutations(halves):
            rule = choose(chosen_on)
            for cell, sums in judged.items():
                held_out[cell] += sums[:, rule]
    for model, group, size in dict.fromkeys(cell[:3] for cell in held_out):
        row = [name, f"`{model}`", group, str(size)]
        for is_short, is_transcribed in product((True, False), (False, True)):
            share, change = figures(held_out[Cell(model, group, size, is_short, is_transcribed)])
            row.append(f"{percent(share)}, {change:+.1f}")
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shared", type=Path, help="the directory with kaldi-reference, vosk and speechocean762")
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    work = arguments.work.resolve()
    os.chdir(arguments.shared / "kaldi-reference")  # its scp files have relative paths
    logging.disable(logging.WARNING)
    memo.remember_decoding(work)
    everyone = []
    for name, data in product(NETWORKS, prepare_groups(work)):
        with tempfile.TemporaryDirectory(dir=work) as scratch:
            everyone.append(Speakers(name, data, Path(scratch)))

    def judge_half(seed: int, half: int) -> Sums:
        return judge(trial for speakers in everyone for trial in speakers.trials(speakers.halve(seed)[half]))

    halvings = [(judge_half(seed, 0), judge_half(seed, 1)) for seed in range(HALVINGS)]
    pooled = {cell: sum(first[cell] + second[cell] for first, second in halvings) for cell in halvings[0][0]}
    print(f"The best rule for all the speakers: {RULES[best_rule(pooled, heeds_confidence=True)]}\n")
    rows = [
        *held_out_rows("chosen", halvings, partial(best_rule, heeds_confidence=True)),
        *held_out_rows("chosen, without the confidence", halvings, partial(best_rule, heeds_confidence=False)),
        *held_out_rows("shipped", halvings, lambda sums: SHIPPED),
    ]
    header = ["rule", "model", "speakers", "at once", "30 s", "30 s, transcribed", "all", "all, transcribed"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
