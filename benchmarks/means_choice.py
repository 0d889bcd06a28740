"""Choose how the group's means are updated, by cross-validation over speakers. Prints a table of docs/methods.md.

    python benchmarks/means_choice.py ../shared <work-dir>

The 38 children get their transforms from five sentences each, and those sentences move the model in each of several
ways. Their other sentences are then decoded. The children are halved at random many times: the way with the fewest
errors on one half, over both systems, is judged on the other.
"""

from __future__ import annotations

import argparse
import logging
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from kaldialign import edit_distance
from result_tables.page import markdown_table

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.engine.alignment import ForcedAligner
from kaldi_vtlnlt.engine.bindings import read_fst
from kaldi_vtlnlt.engine.decoding import best_path
from kaldi_vtlnlt.engine.system import System
from kaldi_vtlnlt.gmm.likelihood import Scorer, TiledFrames
from kaldi_vtlnlt.gmm.means import map_means, occupancies
from kaldi_vtlnlt.gmm.model import Gmms
from kaldi_vtlnlt.kaldi.data.datadir import DataDir, with_transcripts
from kaldi_vtlnlt.support.textfile import read_lines

# Acoustic scale, beam and max-active. The beams are narrower than in docs/results.md, for the many passes.
SEARCHES = {"tri_sat": (1 / 18, 8.0, 1000), "mono": (1 / 12, 10.0, 1000)}
PRIORS = (4, 8, 15, 30)
PRIOR = 15  # of the ways that add something to the means
SHARED_PRIOR = 50
HALVINGS = 200


class Children:
    """The children's features under their transforms, with one system."""

    def __init__(self, name: str, work: Path) -> None:
        self.name = name
        vtln.estimate("data/children", "data/lang", f"exp/{name}_ali_adapt", work / name, refine="auto", nj=1)
        data = with_transcripts(DataDir.read("data/children"), "data/lang")
        system = System.read(data, f"exp/{name}", work / name)
        self.model = system.model
        self.speakers = [speaker.name for speaker in data.speakers]
        everything = list(system.features(data.speakers))
        adapted_on, tested = (set(read_lines(f"data/children/{part}.list")) for part in ("adapt", "sentences_all"))
        self.adapted_on = [each for each in everything if each[1].key in adapted_on]
        self.tested = [each for each in everything if each[1].key in tested]

    def moments(self, gmms: Gmms) -> np.ndarray:
        """Align the five sentences with these Gaussians, and sum the frames of each."""
        aligner = ForcedAligner(self.model._replace(gmms=gmms), f"exp/{self.name}/tree", "data/lang")
        scorer = Scorer(gmms)
        total = np.zeros((len(gmms.weights), 2 * gmms.dim + 1))
        for _, utterance, features in self.adapted_on:
            if path := aligner.align(aligner.compile(utterance.words or ()), features, (10, 40)):
                pdfs = self.model.transitions.pdf[path.alignment]
                frames = TiledFrames.arrange(scorer, features, pdfs, np.ones(len(pdfs)))
                total += frames.layout.moments(frames.features)[0]
        return total

    def errors(self, gmms: Gmms) -> np.ndarray:
        """Count each speaker's errors."""
        graph, scorer = read_fst(f"exp/{self.name}/HCLG_unigram.fst"), Scorer(gmms)
        errors = np.zeros(len(self.speakers))
        for speaker, utterance, features in self.tested:
            path = best_path(graph, self.model.transitions, scorer.log_likelihoods(features), *SEARCHES[self.name])
            distance = edit_distance(utterance.words, path.words if path else [])
            errors[self.speakers.index(speaker.name)] += distance["total"]
        return errors

    def words(self) -> np.ndarray:
        counts = Counter(speaker.name for speaker, utterance, _ in self.tested for _ in utterance.words or ())
        return np.array([counts[name] for name in self.speakers])


def shifted_by_pdf(gmms: Gmms, moments: np.ndarray) -> Gmms:
    """Move all the Gaussians of a pdf alike."""
    residuals = moments[:, : gmms.dim] - occupancies(moments)[:, None] * gmms.means
    counts = np.add.reduceat(occupancies(moments), gmms.starts[:-1])
    shifts = np.add.reduceat(residuals, gmms.starts[:-1]) / (counts + SHARED_PRIOR)[:, None]
    return replace(gmms, means=gmms.means + shifts[gmms.pdf_of_gaussian])


def map_weights(gmms: Gmms, moments: np.ndarray) -> np.ndarray:
    """The prior of a pdf is as many frames as its Gaussians' means have together."""
    counts = occupancies(moments) + PRIOR * gmms.weights * np.diff(gmms.starts)[gmms.pdf_of_gaussian]
    return counts / np.add.reduceat(counts, gmms.starts[:-1])[gmms.pdf_of_gaussian]


def map_precisions(gmms: Gmms, moments: np.ndarray, new_means: np.ndarray) -> np.ndarray:
    squares = moments[:, gmms.dim : -1] + PRIOR * (gmms.means**2 + 1 / gmms.precisions)
    return 1 / (squares / (occupancies(moments) + PRIOR)[:, None] - new_means**2)


def ways(children: Children) -> Iterator[tuple[str, Gmms]]:
    original = children.model.gmms
    moments = children.moments(original)
    yield "transforms alone", original
    for prior in PRIORS:
        yield f"means, with a prior of {prior} frames", map_means(original, moments, prior)
    moved = map_means(original, moments, PRIOR)
    yield f"{PRIOR} frames, after a shift for each pdf", map_means(shifted_by_pdf(original, moments), moments, PRIOR)
    yield f"{PRIOR} frames, and weights", replace(moved, weights=map_weights(original, moments))
    yield f"{PRIOR} frames, and variances", replace(moved, precisions=map_precisions(original, moments, moved.means))
    yield f"{PRIOR} frames, in a second round", map_means(original, children.moments(moved), PRIOR)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shared", type=Path, help="the directory with kaldi-reference")
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    work = arguments.work.resolve()
    os.chdir(arguments.shared / "kaldi-reference")  # its scp files have relative paths
    logging.disable(logging.WARNING)

    by_way: dict[str, list[np.ndarray]] = {}
    for name in SEARCHES:
        children = Children(name, work)
        words = children.words()
        for way, gmms in ways(children):
            by_way.setdefault(way, []).append(children.errors(gmms))
            print(name, way, f"{100 * by_way[way][-1].sum() / words.sum():.1f}", sep=" | ", flush=True)
    errors = np.array(list(by_way.values()))  # (ways, systems, speakers)

    times_chosen, held_out = np.zeros(len(errors)), np.zeros(len(SEARCHES))
    for seed in range(HALVINGS):
        halves = np.array_split(np.random.default_rng(seed).permutation(len(words)), 2)
        for chosen_on, judged in (halves, halves[::-1]):
            best = errors[:, :, chosen_on].sum(axis=(1, 2)).argmin()
            times_chosen[best] += 1
            held_out += errors[best][:, judged].sum(axis=1)

    def rates(counts: np.ndarray) -> list[str]:
        return [f"{100 * count / words.sum():.1f}" for count in counts]

    rows = [
        [way, *rates(errors[row].sum(axis=1)), f"{times_chosen[row] / times_chosen.sum():.0%}"]
        for row, way in enumerate(by_way)
    ]
    rows.append(["the best of one half, on the other", *rates(held_out / HALVINGS), ""])
    print(markdown_table(["update", "SAT", "monophones", "best in so many halves"], rows))


if __name__ == "__main__":
    main()
