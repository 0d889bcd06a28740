"""Forced alignment of one transcript, as `gmm-align` does it with the scales of Kaldi's `steps/`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..estimation.likelihood import Scorer
from ..kaldi.models.expdir import read_integer_rows
from ..kaldi.models.model import AcousticModel
from ..support.atomic import PathLike
from .graph import SELF_LOOP_SCALE
from .viterbi import BestPath, best_path
from .wheels import fst, khg, read_fst, read_tree, to_wheel_transitions

ACOUSTIC_SCALE = 0.1
WIDE_BEAM = 1e5  # no pruning: at a wrong warp, the right path can fall far behind


class TranscriptGraph(NamedTuple):
    graph: Any
    pdfs: np.ndarray  # those that it uses


class Aligner:
    def __init__(self, model: AcousticModel, tree: PathLike, lang_dir: PathLike) -> None:
        self._transitions, self._scorer = model.transitions, Scorer(model.gmms)
        # The compiler borrows all three, so they must live as long as it does.
        self._tree, self._lexicon = read_tree(tree), read_fst(Path(lang_dir) / "L.fst")
        self._wheel_transitions = to_wheel_transitions(model.transitions, self._tree)
        marks = [row[0] for row in read_integer_rows(Path(lang_dir) / "phones/disambig.int")]
        options = khg().TrainingGraphCompilerOptions(transition_scale=0, self_loop_scale=0)
        self._compiler = khg().TrainingGraphCompiler(self._wheel_transitions, self._tree, self._lexicon, marks, options)

    def compile_unweighted(self, words: Sequence[int]) -> TranscriptGraph:
        """A graph without transition probabilities, which training can keep from pass to pass."""
        graph = self._compiler.compile_graph_from_text(list(words))
        arcs = (line.split() for line in graph.to_str().splitlines())
        return TranscriptGraph(graph, np.unique(self._transitions.pdf[[int(arc[2]) for arc in arcs if len(arc) > 3]]))

    def weighted(self, unweighted: TranscriptGraph) -> TranscriptGraph:
        graph = fst().StdVectorFst(unweighted.graph)
        khg().add_transition_probs(self._wheel_transitions, [], 1.0, SELF_LOOP_SCALE, graph)
        return TranscriptGraph(graph, unweighted.pdfs)

    def compile(self, words: Sequence[int]) -> TranscriptGraph:
        return self.weighted(self.compile_unweighted(words))

    def align(self, transcript: TranscriptGraph, features: np.ndarray, beams: Sequence[float]) -> BestPath | None:
        """The best complete path, by the first beam that finds one."""
        log_likelihoods = self._scorer.log_likelihoods(features, transcript.pdfs)
        for beam in beams:
            path = best_path(transcript.graph, self._transitions, log_likelihoods, ACOUSTIC_SCALE, beam)
            if path and path.is_complete:
                return path
        return None

    def viterbi_scores(self, words: Sequence[int], versions: Iterable[np.ndarray]) -> np.ndarray | None:
        """The best path's log-likelihood for each version of an utterance; None if one has no path."""
        transcript = self.compile(words)
        paths = [self.align(transcript, features, [WIDE_BEAM]) for features in versions]
        return np.array([-path.cost / ACOUSTIC_SCALE for path in paths if path]) if all(paths) else None
