"""One-best decoding, as `gmm-decode-faster` does it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..gmm.likelihood import Scorer, TiledFrames
from ..kaldi.data.datadir import Speaker
from ..kaldi.data.speaker_jobs import map_speakers
from ..kaldi.model.expdir import Graph, read_symbols
from ..kaldi.model.gmm_files import read_model
from ..kaldi.model.transitions import Transitions
from ..support.errors import import_extra, require
from ..support.jobs import Jobs
from .bindings import Fst, fst, read_fst
from .system import System

MAX_INT32 = 2**31 - 1

MIN_ACTIVE = 20  # FasterDecoder always keeps at least this many states active

_SCORES_AT_ONCE = 1 << 17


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
    fst()  # registers the FST types that the decoder takes
    kaldi_decoder = import_extra("kaldi_decoder", "engine")
    if not len(log_likelihoods) or not graph.num_states:
        return None
    decoder = kaldi_decoder.FasterDecoder(graph, kaldi_decoder.FasterDecoderOptions(beam, max_active))
    decoder.init_decoding()
    # This decodable reads column label - 1, and the graph's labels are transition-ids. There are many more of those
    # than pdfs, so only a few frames are expanded at a time.
    step = max(_SCORES_AT_ONCE // len(transitions.pdf), 1)
    for start in range(0, len(log_likelihoods), step):
        scaled = log_likelihoods[start : start + step] * np.float32(acoustic_scale)
        decoder.advance_decoding(kaldi_decoder.DecodableCtc(scaled.take(transitions.pdf[1:], axis=1), start))
    return trace_back(decoder)


def trace_back(decoder: Any) -> BestPath | None:
    """Return the best path of a FasterDecoder that has decoded all frames, or None if it has no path."""
    found, lattice = decoder.get_best_path()
    if not found:
        return None
    _, transition_ids, words, weight = fst().get_linear_symbol_sequence(lattice)
    return BestPath(
        alignment=np.array(transition_ids, np.int32),
        words=words,
        cost=weight.value1 + weight.value2,
        is_complete=decoder.reached_final(),
    )


class Search(NamedTuple):
    """The decoder's options: acoustic scale, beam and maximum number of active states."""

    acoustic_scale: float = 0.0833
    beam: float = 12.0
    max_active: int = 3000


DEFAULT_SEARCH = Search()


def search_features(
    graph: Fst, transitions: Transitions, scorer: Scorer, features: np.ndarray, search: Search, stride: int = 1
) -> BestPath | None:
    """Decode (frames, dim) features, computing the likelihoods of all pdfs only on every `stride`-th frame.

    The other frames reuse the likelihoods of the nearest computed frame. The path may then be suboptimal, but its cost
    is exact, because it is rescored on every frame.
    """
    if stride == 1 or len(features) < stride:
        return best_path(graph, transitions, scorer.log_likelihoods(features), *search)
    scored = np.ascontiguousarray(scorer.log_likelihoods(features[stride // 2 :: stride]))
    nearest = np.minimum(np.arange(len(features)) // stride, len(scored) - 1)
    path = best_path(graph, transitions, scored[nearest], *search)
    if path is None or len(path.alignment) != len(features):
        return path
    pdfs = transitions.pdf[path.alignment]
    frames = TiledFrames.arrange(scorer, features, pdfs, np.ones(len(pdfs)))
    correction = frames.layout.log_likelihood(frames.features) - float(scored[nearest, pdfs].sum(dtype=float))
    return path._replace(cost=path.cost - search.acoustic_scale * correction)


class Decoded(NamedTuple):
    """The best path of an utterance. If there is no path at all, it has no alignment and no log-likelihood."""

    key: str
    text: str
    alignment: np.ndarray | None
    log_likelihood: float | None  # including graph costs, rounded to two decimals
    is_complete: bool  # the path ends in a final state
    words: tuple[int, ...] = ()  # the ids of `text`


def decode_speakers(
    system: System,
    speakers: Sequence[Speaker],
    graph: Graph,
    search: Search,
    jobs: Jobs,
    speaker_models: dict[str, Path] | None = None,
    stride: int = 1,
) -> Iterable[Decoded]:
    """Decode each utterance with the system's model, or with its speaker's model if `speaker_models` is given.

    With a `stride` above 1 the search is approximate, as `search_features` describes.
    """
    words = {word_id: word for word, word_id in read_symbols(graph.words).items()}
    step = partial(_decode, system, graph.fst, words, search, speaker_models, stride)
    return map_speakers(step, speakers, jobs, "decode")


def _decode(
    system: System,
    graph_file: Path,
    words: dict[int, str],
    search: Search,
    speaker_models: dict[str, Path] | None,
    stride: int,
    speakers: Iterable[Speaker],
) -> Iterator[Decoded]:
    transitions = system.model.transitions
    graph = read_fst(graph_file, transitions)
    scorer = Scorer.of(system.model.gmms)
    speaker_of_scorer = None
    for speaker, utterance, features in system.features(speakers):
        if speaker_models and speaker.name != speaker_of_scorer:
            scorer = Scorer(read_model(speaker_models[speaker.name]).gmms)
            speaker_of_scorer = speaker.name
        path = search_features(graph, transitions, scorer, features, search, stride)
        if path is None:
            yield Decoded(utterance.key, "", alignment=None, log_likelihood=None, is_complete=False)
            continue
        # The labels of another model's graph can be in range, but its paths do not follow this model's HMMs.
        require(
            transitions.is_path(path.alignment) and all(word_id in words for word_id in path.words),
            f"{graph_file}: utterance {utterance.key}: the graph is not for this model.",
        )
        text = " ".join(words[word_id] for word_id in path.words)
        log_likelihood = round(-path.cost / search.acoustic_scale, 2)
        yield Decoded(utterance.key, text, path.alignment, log_likelihood, path.is_complete, tuple(path.words))
