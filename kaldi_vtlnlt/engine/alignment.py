"""Forced alignment, as `gmm-align` does it with the scales of Kaldi's `steps/`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..gmm.likelihood import Scorer
from ..kaldi.data.datadir import Speaker
from ..kaldi.data.speaker_jobs import map_speakers
from ..kaldi.model.gmm_files import AcousticModel
from ..support.atomic import PathLike
from ..support.jobs import Jobs
from .bindings import Fst, KhgGmms, fst, khg, read_fst, read_tree, to_khg_gmms, to_khg_transitions
from .decoding import BestPath, best_path, trace_back
from .graph import SELF_LOOP_SCALE, read_disambig_phones
from .system import System

ACOUSTIC_SCALE = 0.1
WIDE_BEAM = 1e5  # no pruning: at a wrong warp, the right path can fall far behind

DEFAULT_BEAMS = (10.0, 40.0)  # of the first try and the second, as in steps/align_si.sh


class TranscriptGraph(NamedTuple):
    """The training graph of one transcript: an FST of all transition-id sequences that match it."""

    graph: Fst
    pdfs: np.ndarray  # the pdfs in the graph; no other likelihoods need to be computed


class ForcedAligner:
    """Compiles transcripts into graphs, and aligns features with them."""

    def __init__(self, model: AcousticModel, tree: PathLike, lang_dir: PathLike) -> None:
        self._transitions, self._gmms = model
        # The compiler keeps references to these three objects, so they must live as long as it does.
        self._tree = read_tree(tree)
        self._lexicon = read_fst(Path(lang_dir) / "L.fst")
        self._khg_transitions = to_khg_transitions(model.transitions, self._tree)
        options = khg().TrainingGraphCompilerOptions(transition_scale=0, self_loop_scale=0)
        self._compiler = khg().TrainingGraphCompiler(
            self._khg_transitions, self._tree, self._lexicon, read_disambig_phones(lang_dir), options
        )

    @cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self._gmms)

    @cached_property
    def _khg_gmms(self) -> KhgGmms:
        return to_khg_gmms(self._gmms)

    def align_words(self, words: Sequence[int], features: np.ndarray, beams: Sequence[float]) -> BestPath | None:
        """Align (frames, dim) features with the word ids `words`, trying `beams` in turn. Return None on failure.

        Only the pdfs inside the beam are scored, so the time for a frame does not grow with the transcript's length.
        """
        graph = self._compiler.compile_graph_from_text(list(words))
        if not len(features) or not graph.num_states:
            return None
        self._add_transition_probs(graph)
        scores = khg().DecodableAmDiagGmmScaled(self._khg_gmms, self._khg_transitions, features, ACOUSTIC_SCALE)
        for beam in beams:
            decoder = khg().FasterDecoder(graph, khg().FasterDecoderOptions(beam))
            decoder.decode(scores)
            if decoder.reached_final():
                return trace_back(decoder)
        return None

    def compile_unweighted(self, words: Sequence[int]) -> TranscriptGraph:
        """Compile the graph of the word ids `words` without transition probabilities, so that training can reuse it."""
        graph = self._compiler.compile_graph_from_text(list(words))
        return TranscriptGraph(graph, np.unique(self._transitions.pdf[_input_labels(graph)]))

    def weighted(self, unweighted: TranscriptGraph) -> TranscriptGraph:
        """Return a copy of a transcript's graph with the model's transition probabilities added to its arcs."""
        graph = fst().StdVectorFst(unweighted.graph)
        self._add_transition_probs(graph)
        return TranscriptGraph(graph, unweighted.pdfs)

    def _add_transition_probs(self, graph: Fst) -> None:
        khg().add_transition_probs(
            trans_model=self._khg_transitions,
            disambig_syms=[],
            transition_scale=1.0,
            self_loop_scale=SELF_LOOP_SCALE,
            fst=graph,
        )

    def compile(self, words: Sequence[int]) -> TranscriptGraph:
        return self.weighted(self.compile_unweighted(words))

    def log_likelihoods(self, transcript: TranscriptGraph, features: np.ndarray) -> np.ndarray:
        """Return the (frames, pdfs) log-likelihoods of (frames, dim) features. Pdfs not in `transcript` get 0."""
        return self._scorer.log_likelihoods(features, transcript.pdfs)

    def align(self, transcript: TranscriptGraph, features: np.ndarray, beams: Sequence[float]) -> BestPath | None:
        """Align (frames, dim) features with a compiled graph, trying `beams` in turn. Return None on failure.

        Unlike `align_words`, this computes the likelihoods of all the graph's pdfs on every frame.
        """
        return self._best_path(transcript, self.log_likelihoods(transcript, features), beams)

    def viterbi_score(self, transcript: TranscriptGraph, log_likelihoods: np.ndarray) -> float | None:
        """Return the log-likelihood of the best complete path through `transcript`, or None if there is none."""
        path = self._best_path(transcript, log_likelihoods, [WIDE_BEAM])
        return None if path is None else -path.cost / ACOUSTIC_SCALE

    def _best_path(
        self, transcript: TranscriptGraph, log_likelihoods: np.ndarray, beams: Sequence[float]
    ) -> BestPath | None:
        for beam in beams:
            path = best_path(transcript.graph, self._transitions, log_likelihoods, ACOUSTIC_SCALE, beam)
            if path is not None and path.is_complete:
                return path
        return None


def _input_labels(graph: Fst) -> list[int]:
    """List all arcs' input labels. An arc's line is: source destination ilabel olabel [cost]."""
    labels = []
    for line in graph.to_str().splitlines():
        columns = line.split()
        if len(columns) >= 4:
            labels.append(int(columns[2]))
    return labels


def align_speakers(
    system: System,
    speakers: Sequence[Speaker],
    tree: Path,
    lang: Path,
    jobs: Jobs,
    beams: Sequence[float] = DEFAULT_BEAMS,
) -> Iterable[tuple[str, np.ndarray]]:
    """Align each utterance with its `words`, and return (key, transition-ids) for each utterance that aligns."""
    return map_speakers(partial(_align, system, tree, lang, beams), speakers, jobs, "align")


def _align(
    system: System, tree: Path, lang: Path, beams: Sequence[float], speakers: Iterable[Speaker]
) -> Iterator[tuple[str, np.ndarray]]:
    aligner = ForcedAligner(system.model, tree, lang)
    for _, utterance, features in system.features(speakers):
        if utterance.words is not None and (path := aligner.align_words(utterance.words, features, beams)):
            yield utterance.key, path.alignment
