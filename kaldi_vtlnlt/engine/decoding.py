"""One-best decoding, as `gmm-decode-faster` does it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..gmm.likelihood import Scorer
from ..kaldi.data.datadir import Speaker
from ..kaldi.data.speaker_jobs import gather_lines, run_by_speaker
from ..kaldi.model.expdir import Graph, read_symbols
from ..kaldi.model.gmm_files import read_model
from ..kaldi.model.transitions import Transitions
from ..kaldi.tables.writing import open_archive
from ..support.errors import import_extra, require
from ..support.textfile import read_map, write_lines
from .bindings import Fst, fst, read_fst
from .system import System

MAX_INT32 = 2**31 - 1

MIN_ACTIVE = 20  # FasterDecoder always keeps so many states


class BestPath(NamedTuple):
    alignment: np.ndarray  # (frames,) transition-ids
    words: list[int]
    cost: float  # graph cost plus scaled acoustic cost
    is_complete: bool  # it ends in a final state


def best_path(
    graph: Fst,
    transitions: Transitions,
    log_likelihoods: np.ndarray,
    acoustic_scale: float,
    beam: float,
    max_active: int = MAX_INT32,
) -> BestPath | None:
    """Decode (frames, pdfs) log-likelihoods. A path that stops short of a final state is returned as incomplete."""
    kaldifst = fst()
    kaldi_decoder = import_extra("kaldi_decoder", "engine")
    if not len(log_likelihoods) or not graph.num_states:
        return None
    decoder = kaldi_decoder.FasterDecoder(graph, kaldi_decoder.FasterDecoderOptions(beam, max_active))
    # This decodable reads column label - 1, and the graph's labels are transition-ids.
    scaled = (log_likelihoods * np.float32(acoustic_scale)).take(transitions.pdf[1:], axis=1)
    decoder.decode(kaldi_decoder.DecodableCtc(scaled))
    found, lattice = decoder.get_best_path()
    if not found:
        return None
    _, transition_ids, words, weight = kaldifst.get_linear_symbol_sequence(lattice)
    return BestPath(
        alignment=np.array(transition_ids, np.int32),
        words=words,
        cost=weight.value1 + weight.value2,
        is_complete=decoder.reached_final(),
    )


class Search(NamedTuple):
    """How the decoder weighs and prunes its paths."""

    acoustic_scale: float = 0.0833
    beam: float = 12.0
    max_active: int = 3000


DEFAULT_SEARCH = Search()


class Decoding(NamedTuple):
    jobs: list[Path]  # each directory has the best paths, in ali.gz
    hypotheses: dict[str, str]
    scores: dict[str, float]  # the log-likelihood of the best path, where there is one
    partial: list[str]  # the utterances that reached no final state


def decode_speakers(
    system: System,
    speakers: Sequence[Speaker],
    graph: Graph,
    search: Search,
    speaker_models: dict[str, Path] | None = None,
    *,
    staging: Path,
    nj: int | None,
    cmd: str | None,
) -> Decoding:
    """Find each utterance's best path, with the system's model or with its speaker's own."""
    words = {word_id: word for word, word_id in read_symbols(graph.words).items()}
    task = _DecodeTask(system, graph.fst, words, search, speaker_models)
    jobs = run_by_speaker(task, speakers, staging, "decode", nj, cmd)
    hypotheses: dict[str, str] = {}
    scores: dict[str, float] = {}
    for job in jobs:
        hypotheses |= read_map(job / "hyp.txt", allow_empty=True)
        scores |= {key: float(score) for key, score in read_map(job / "scores").items()}
    return Decoding(jobs, hypotheses, scores, gather_lines(jobs, "partial"))


@dataclass(frozen=True)
class _DecodeTask:
    """One job: writes `hyp.txt`, `scores` and `ali.gz`, and lists in `partial` what reaches no final state."""

    system: System
    graph: Path
    words: dict[int, str]
    search: Search
    speaker_models: dict[str, Path] | None

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        transitions = self.system.model.transitions
        graph = read_fst(self.graph, transitions)
        scorer = Scorer(self.system.model.gmms)
        speaker_of_scorer = None
        hypotheses = []
        scores = []
        partial = []
        with open_archive(directory / "ali.gz") as alignments:
            for speaker, utterance, features in self.system.features(speakers):
                if self.speaker_models and speaker.name != speaker_of_scorer:
                    scorer = Scorer(read_model(self.speaker_models[speaker.name]).gmms)
                    speaker_of_scorer = speaker.name
                log_likelihoods = scorer.log_likelihoods(features)
                path = best_path(graph, transitions, log_likelihoods, *self.search)
                words = []
                if path is not None:
                    self._check_path(path, utterance.key)
                    alignments.write(utterance.key, path.alignment)
                    scores.append(f"{utterance.key} {-path.cost / self.search.acoustic_scale:.2f}")
                    words = [self.words[word_id] for word_id in path.words]
                hypotheses.append(" ".join([utterance.key, *words]))
                if path is None or not path.is_complete:
                    partial.append(utterance.key)
        write_lines(directory / "hyp.txt", hypotheses)
        write_lines(directory / "scores", scores)
        write_lines(directory / "partial", partial)

    def _check_path(self, path: BestPath, key: str) -> None:
        """Refuse the graph of another model. Its labels can be in range, but its paths do not follow these HMMs."""
        follows_hmms = self.system.model.transitions.is_path(path.alignment)
        has_known_words = all(word_id in self.words for word_id in path.words)
        require(follows_hmms and has_known_words, f"{self.graph}: utterance {key}: the graph is not for this model.")
