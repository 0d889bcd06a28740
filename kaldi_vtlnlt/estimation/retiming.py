"""Move the state boundaries of an alignment to where transformed features put them. Needs no tree or lexicon.

A *state* here is a run of frames with one pdf. A whole pause counts as one state, in which every frame takes
whichever of the utterance's silence pdfs suits it best.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from .likelihood import Scorer

_STATES_AT_ONCE = 200  # bounds the memory for a long utterance; a boundary between two such pieces stays put
_PAUSE = -1  # stands in place of a pdf


def _best_durations(scores: np.ndarray) -> np.ndarray:
    """Frames for each state, at least one, that maximise a left-to-right path through (states, frames) scores.

    This is Viterbi's search with no loop over frames. A state that lasts from boundary a to boundary b scores
    cumulative[b] - cumulative[a], so its best start for every b is a running maximum over a.
    """
    num_states, num_frames = scores.shape
    cumulative = np.zeros((num_states, num_frames + 1))  # a state's score for all frames before each boundary
    cumulative[:, 1:] = np.cumsum(scores, axis=1, dtype=float)

    # Forward. `best` is the score of the states so far, if they end at each boundary.
    best = np.full(num_frames + 1, -np.inf)
    best[0] = 0
    start_scores = np.empty_like(cumulative)
    for state in range(num_states):
        start_scores[state] = best - cumulative[state]
        best_earlier_start = np.maximum.accumulate(start_scores[state])[:-1]
        best[1:] = best_earlier_start + cumulative[state, 1:]
        best[0] = -np.inf

    # Backward. Each state ends where the next one starts.
    durations = np.empty(num_states, np.intp)
    end = num_frames
    for state in reversed(range(num_states)):
        start = int(start_scores[state, :end].argmax())
        durations[state] = end - start
        end = start
    return durations


def _retime_piece(scores: np.ndarray, states: np.ndarray, silence_pdfs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's pdf and whether it is speech, from (pdfs, frames) scores and the pdf or _PAUSE of each state."""
    silence_scores = scores[silence_pdfs]
    pause_scores = silence_scores.max(axis=0, initial=-np.inf)
    state_scores = np.where(states[:, None] == _PAUSE, pause_scores, scores[states])  # (states, frames)
    pdfs = np.repeat(states, _best_durations(state_scores))
    is_speech = pdfs != _PAUSE
    if len(silence_pdfs) > 0:
        best_silence = silence_pdfs[silence_scores.argmax(axis=0)]
        pdfs = np.where(is_speech, pdfs, best_silence)
    return pdfs, is_speech


def retime(
    scorer: Scorer, features: np.ndarray, pdfs: np.ndarray, is_speech: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """New `pdfs` and `is_speech` for an utterance's (frames, dim) features, with the same states in the same order."""
    state_of_frame = np.where(is_speech, pdfs, _PAUSE)
    # What is prepended equals no state, so that frame 0 starts one.
    state_starts = np.flatnonzero(np.diff(state_of_frame, prepend=_PAUSE - 1))
    silence_pdfs = np.unique(pdfs[~is_speech])

    new_pdfs = pdfs.copy()
    new_is_speech = is_speech.copy()
    piece_bounds = [*state_starts[::_STATES_AT_ONCE], len(pdfs)]
    for start, end in pairwise(piece_bounds):
        is_in_piece = (start <= state_starts) & (state_starts < end)
        states = state_of_frame[state_starts[is_in_piece]]
        needed = np.concatenate([pdfs[start:end], silence_pdfs])
        scores = scorer.log_likelihoods(features[start:end], needed).T
        new_pdfs[start:end], new_is_speech[start:end] = _retime_piece(scores, states, silence_pdfs)
    return new_pdfs, new_is_speech
