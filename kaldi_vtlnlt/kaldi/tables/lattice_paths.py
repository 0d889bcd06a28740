"""Posteriors and best paths of a lattice: what Kaldi's lattice-to-post and lattice-best-path compute.

Both are dynamic programs over the arcs. The arcs are grouped by their depth in the lattice, so that NumPy handles a
whole group at once; a word lattice has only a few groups for each word.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .lattices import Lattice
from .reader import FormatError, check_size
from .values import POSTERIOR, Posteriors


def frame_posteriors(lattice: Lattice, acoustic_scale: float) -> Posteriors | None:
    """Compute the posterior of each transition-id in each frame, by the forward-backward algorithm.

    Returns None if the lattice has no complete path. Raises `FormatError` for a cycle, or paths of unequal length.
    """
    if lattice.start < 0:
        return None
    sources, targets = lattice.sources, lattice.targets
    groups = _arcs_by_depth(lattice)
    scores = -(lattice.graph_costs + acoustic_scale * lattice.acoustic_costs)
    forward, backward, times = np.full((3, lattice.num_states), -np.inf)
    forward[lattice.start] = backward[-1] = times[lattice.start] = 0
    for arcs in groups:
        np.logaddexp.at(forward, targets[arcs], forward[sources[arcs]] + scores[arcs])
        np.maximum.at(times, targets[arcs], times[sources[arcs]] + lattice.num_frames[arcs])
    if forward[-1] == -np.inf:
        return None
    for arcs in reversed(groups):
        np.logaddexp.at(backward, sources[arcs], backward[targets[arcs]] + scores[arcs])

    arc_posteriors = np.exp(forward[sources] + scores + backward[targets] - forward[-1])
    arcs = np.flatnonzero(arc_posteriors)
    lengths = lattice.num_frames[arcs]
    if (times[sources[arcs]] + lengths != times[targets[arcs]]).any():
        raise FormatError("the lattice's paths differ in their number of frames. Have its alignments been removed?")
    frames = _ranges(times[sources[arcs]].astype(np.int64), lengths)
    ids = lattice.ids[_ranges(lattice.first_ids[arcs], lengths)]
    if (ids <= 0).any():
        raise FormatError("the lattice holds a transition-id below 1: the data is damaged.")
    pairs, pair_of_entry = np.unique(frames << 32 | ids, return_inverse=True)
    records = np.empty(len(pairs), POSTERIOR)
    records["frame"], records["label"] = np.divmod(pairs, 1 << 32)
    records["weight"] = np.bincount(pair_of_entry, np.repeat(arc_posteriors[arcs], lengths))
    return Posteriors(int(times[-1]), records)


def best_words(lattice: Lattice, lm_weights: Sequence[float]) -> list[list[int]]:
    """Find the word ids of the best path at each LM weight. A lattice with no complete path gives no words.

    Raises `FormatError` if the lattice has a cycle.
    """
    if lattice.start < 0:
        return [[] for _ in lm_weights]
    sources, targets = lattice.sources, lattice.targets
    costs = lattice.graph_costs[:, None] + lattice.acoustic_costs[:, None] / np.array(lm_weights)
    to_end = np.full((lattice.num_states, len(lm_weights)), np.inf)
    to_end[-1] = 0
    for arcs in reversed(_arcs_by_depth(lattice)):
        np.minimum.at(to_end, sources[arcs], to_end[targets[arcs]] + costs[arcs])

    paths = []
    for is_best, total in zip((to_end[targets] + costs == to_end[sources]).T, to_end[lattice.start], strict=True):
        best_arc = np.zeros(lattice.num_states, np.intp)
        best_arc[sources[is_best]] = np.flatnonzero(is_best)
        state, words = lattice.start, []
        while total < np.inf and state != lattice.num_states - 1:
            words.append(int(lattice.words[best_arc[state]]))
            state = targets[best_arc[state]]
        paths.append([word for word in words if word])
    return paths


def _arcs_by_depth(lattice: Lattice) -> list[np.ndarray]:
    """Group the arcs so that all arcs into a state come in earlier groups than those out of it (Kahn's algorithm)."""
    by_source = np.argsort(lattice.sources, kind="stable")
    num_out = np.bincount(lattice.sources, minlength=lattice.num_states)
    first_out = np.cumsum(num_out) - num_out
    num_waiting = np.bincount(lattice.targets, minlength=lattice.num_states)
    states = np.flatnonzero(num_waiting == 0)
    groups = []
    while len(states):
        groups.append(by_source[_ranges(first_out[states], num_out[states])])
        reached, counts = np.unique(lattice.targets[groups[-1]], return_counts=True)
        num_waiting[reached] -= counts
        states = reached[num_waiting[reached] == 0]
    if num_waiting.any():
        raise FormatError("the lattice has a cycle.")
    return groups


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Concatenate ranges of integers.

    >>> _ranges(np.array([10, 5]), np.array([2, 3])).tolist()
    [10, 11, 5, 6, 7]
    """
    ranges: np.ndarray = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
    return ranges + np.arange(check_size(len(ranges)))
