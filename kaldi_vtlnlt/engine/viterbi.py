"""The best path through a graph, by Kaldi's FasterDecoder."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..kaldi.models.transitions import Transitions
from ..support.errors import import_extra
from .wheels import fst


class BestPath(NamedTuple):
    alignment: np.ndarray
    words: list[int]
    cost: float  # graph cost plus scaled acoustic cost
    is_complete: bool


def best_path(
    graph: Any,
    transitions: Transitions,
    log_likelihoods: np.ndarray,
    acoustic_scale: float,
    beam: float,
    max_active: int = 2**31 - 1,
) -> BestPath | None:
    """From (frames, pdfs) log-likelihoods. A path that stops short of a final state is returned as incomplete."""
    kaldifst, kaldi_decoder = fst(), import_extra("kaldi_decoder", "engine")
    if not len(log_likelihoods) or not graph.num_states:
        return None
    decoder = kaldi_decoder.FasterDecoder(graph, kaldi_decoder.FasterDecoderOptions(beam, max_active))
    # This decodable reads column label - 1, and the graph's labels are transition-ids.
    scaled = (log_likelihoods * np.float32(acoustic_scale)).take(transitions.pdf[1:], axis=1)
    decoder.decode(kaldi_decoder.DecodableCtc(scaled))
    found, lattice = decoder.get_best_path()
    if not found:
        return None
    _, labels, words, weight = kaldifst.get_linear_symbol_sequence(lattice)
    return BestPath(np.array(labels, np.int32), words, weight.value1 + weight.value2, decoder.reached_final())
