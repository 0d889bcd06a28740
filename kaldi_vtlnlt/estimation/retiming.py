"""Move the state boundaries of an alignment to where transformed features put them. Needs no tree or lexicon."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from .likelihood import Scorer

_STATES_AT_ONCE = 200  # bounds the memory for a long utterance; a boundary between two such runs stays put


def _best_durations(scores: np.ndarray) -> np.ndarray:
    """Frames for each state, at least one, that maximise a left-to-right path through (states, frames) scores."""
    totals = np.concatenate([np.zeros((len(scores), 1)), np.cumsum(scores, axis=1, dtype=float)], axis=1)
    entries, best = np.empty_like(totals), np.full(totals.shape[1], -np.inf)
    best[0] = 0
    for state, total in enumerate(totals):
        entries[state] = best - total
        best[1:] = np.maximum.accumulate(entries[state])[:-1] + total[1:]
        best[0] = -np.inf
    ends = [scores.shape[1]]
    for entry in entries[::-1]:
        ends.append(int(entry[: ends[-1]].argmax()))
    return np.diff(ends[::-1])


def retime(
    scorer: Scorer, features: np.ndarray, pdfs: np.ndarray, is_speech: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """New `pdfs` and `is_speech` with the same states in the same order. A pause counts as one state."""
    states = np.where(is_speech, pdfs, -1)
    starts = np.flatnonzero(np.diff(states, prepend=-2))
    silence = np.unique(pdfs[~is_speech])
    new_pdfs, new_is_speech = pdfs.copy(), is_speech.copy()
    bounds = [*starts[::_STATES_AT_ONCE], len(pdfs)]
    for first, end in pairwise(bounds):
        sequence = states[starts[(first <= starts) & (starts < end)]]
        scores = scorer.log_likelihoods(features[first:end], np.concatenate([pdfs[first:end], silence])).T
        pause = scores[silence].max(axis=0, initial=-np.inf)
        path = np.repeat(sequence, _best_durations(np.where(sequence[:, None] < 0, pause, scores[sequence])))
        new_is_speech[first:end] = path >= 0
        new_pdfs[first:end] = (
            np.where(path < 0, silence[scores[silence].argmax(axis=0)], path) if len(silence) else path
        )
    return new_pdfs, new_is_speech
