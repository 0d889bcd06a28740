"""Aligned frames in time order, and realignment of their state boundaries under a feature transform.

The `Realigner` needs no tree or lexicon, as it keeps the sequence of states. A *state* here is a run of frames with one
pdf. A whole pause counts as one state, in which every frame takes its most likely silence pdf. Silence does not depend
on the vocal tract, so its likelihood is computed on untransformed features.

Each pdf is approximated by one Gaussian with the mean and variance of its mixture. That is several times faster, and
the broad Gaussian tolerates a warp that is still slightly wrong.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .likelihood import Scorer, TiledFrames, expand, gaussian_parameters
from .model import Gmms

MAX_SEGMENT_FRAMES = 800  # realignment costs frames times states, so longer utterances are split
_CHUNK_FRAMES = 8192

_PAUSE = -1  # used instead of a pdf id for a pause


def apply_silence_weight(weights: np.ndarray, is_speech: np.ndarray, silence_weight: float) -> np.ndarray:
    return np.where(is_speech, weights, weights * np.float32(silence_weight))


class AlignedFrames(NamedTuple):
    """The frames of an utterance or segment, with their pdfs and weights. With posteriors, a frame may be repeated."""

    features: np.ndarray  # (frames, dim), after CMVN and deltas or LDA
    pdfs: np.ndarray  # (frames,)
    weights: np.ndarray  # (frames,), before the silence weight
    is_speech: np.ndarray  # (frames,)

    @classmethod
    def join(cls, segments: Sequence[AlignedFrames]) -> AlignedFrames:
        return cls(
            features=np.concatenate([segment.features for segment in segments]),
            pdfs=np.concatenate([segment.pdfs for segment in segments]),
            weights=np.concatenate([segment.weights for segment in segments]),
            is_speech=np.concatenate([segment.is_speech for segment in segments]),
        )

    def select(self, which: np.ndarray | slice) -> AlignedFrames:
        return AlignedFrames(self.features[which], self.pdfs[which], self.weights[which], self.is_speech[which])

    def final_weights(self, silence_weight: float) -> np.ndarray:
        return apply_silence_weight(self.weights, self.is_speech, silence_weight)

    def weighted(self, silence_weight: float) -> AlignedFrames:
        """Apply the silence weight, and drop the frames that are left with no weight."""
        weights = self.final_weights(silence_weight)
        return self._replace(weights=weights).select(np.flatnonzero(weights))

    def arranged(self, scorer: Scorer) -> TiledFrames:
        return TiledFrames.arrange(scorer, self.features, self.pdfs, self.weights)


def in_chunks(segments: Iterable[AlignedFrames], scorer: Scorer) -> Iterator[TiledFrames]:
    """Regroup aligned segments into chunks of bounded size, each with its frames sorted by pdf for batched scoring.

    Joining short segments spreads the fixed cost of each likelihood computation.
    """
    batch: list[AlignedFrames] = []
    num_frames = 0
    for segment in segments:
        batch.append(segment)
        num_frames += len(segment.pdfs)
        if num_frames >= _CHUNK_FRAMES:
            yield AlignedFrames.join(batch).arranged(scorer)
            batch = []
            num_frames = 0
    if num_frames > 0:
        yield AlignedFrames.join(batch).arranged(scorer)


def _forward(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Run the left-to-right Viterbi forward pass on (states, ..., frames) log-likelihoods, with no loop over frames.

    Let `cumulative` be a state's log-likelihoods summed over time. Staying in the state from time a to time b scores
    cumulative[b] - cumulative[a], so the best start for every b is a running maximum over a. Each state takes at least
    one frame.

    Returns the best path's score, and an array shaped like `scores` for the traceback. For each state and frame, that
    array holds the score of the best path that enters the state at that frame, minus the state's `cumulative` so far.
    """
    cumulative = np.cumsum(scores, axis=-1)  # up to and including each frame
    start_scores = np.full_like(cumulative, -np.inf)
    start_scores[0, ..., 0] = 0
    # The change in cumulative score when a path moves from a state to the next after each frame.
    handover = cumulative[:-1, ..., :-1] - cumulative[1:, ..., :-1]
    for state in range(1, len(scores)):
        best_start = np.maximum.accumulate(start_scores[state - 1, ..., :-1], axis=-1)
        np.add(best_start, handover[state - 1], out=start_scores[state, ..., 1:])
    return start_scores[-1].max(axis=-1) + cumulative[-1, ..., -1], start_scores


def best_durations(scores: np.ndarray) -> np.ndarray:
    """Return each state's frame count on the best left-to-right path through (states, frames) log-likelihoods."""
    _, start_scores = _forward(scores)
    boundaries = [scores.shape[1]]
    for of_state in start_scores[::-1]:
        boundaries.append(int(of_state[: boundaries[-1]].argmax()))
    return np.diff(boundaries[::-1])


class _StateScores(NamedTuple):
    states: np.ndarray  # (states,): a pdf or _PAUSE
    scores: np.ndarray  # (states, transforms, frames)
    best_silence: np.ndarray  # (frames,): the most likely silence pdf of each frame


class Realigner:
    """Moves the state boundaries of aligned segments by Viterbi search, keeping their sequence of states."""

    def __init__(self, gmms: Gmms, silence_pdfs: np.ndarray) -> None:
        self._parameters = gaussian_parameters(gmms.merged())  # (pdfs + 1, 2 dim + 1)
        self._silence_pdfs = silence_pdfs

    def _score_states(self, segment: AlignedFrames, transforms: np.ndarray) -> _StateScores:
        state_of_frame = np.where(segment.is_speech, segment.pdfs, _PAUSE)
        # The prepended value differs from every state, so that frame 0 starts a state.
        states = state_of_frame[np.flatnonzero(np.diff(state_of_frame, prepend=_PAUSE - 1))]

        features = segment.features.T
        dim, num_frames = features.shape
        rows = transforms.astype(np.float32).swapaxes(0, 1).reshape(-1, dim + 1)  # by dimension, then by transform
        transformed = (rows[:, :-1] @ features + rows[:, -1:]).reshape(dim, -1)
        scores = (self._parameters[states] @ expand(transformed)).reshape(len(states), len(transforms), num_frames)

        if segment.is_speech.all():
            return _StateScores(states, scores, best_silence=segment.pdfs)
        silence_scores = self._parameters[self._silence_pdfs] @ expand(features)
        scores[states == _PAUSE] = silence_scores.max(axis=0)
        return _StateScores(states, scores, best_silence=self._silence_pdfs[silence_scores.argmax(axis=0)])

    def path_scores(self, segment: AlignedFrames, transforms: np.ndarray) -> np.ndarray:
        """Compute the log-likelihood of the best alignment under each (dim, dim + 1) transform, as (transforms,)."""
        best_scores, _ = _forward(self._score_states(segment, transforms).scores)
        return best_scores

    def realign(self, segment: AlignedFrames, transform: np.ndarray) -> AlignedFrames:
        """Return `segment` with its state boundaries realigned under `transform`. The features are unchanged."""
        states, scores, best_silence = self._score_states(segment, transform[None])
        state_of_frame = np.repeat(states, best_durations(scores[:, 0]))
        is_speech = state_of_frame != _PAUSE
        return segment._replace(pdfs=np.where(is_speech, state_of_frame, best_silence), is_speech=is_speech)
