"""What the sound of recordings shows without a model: which are copies of others, and whether they are speech at all.

All of it works on cepstra, a hundred frames a second with the level in column 0, so it serves stored features too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..importers.corpus import Corpus, Utterance
from ..support.errors import warn_about
from ..vtln.fast import find_speech
from .sampling import Cutter, Segment

_HEARD_SECONDS = 120.0  # of each recording
_MOST_DELAY = 15  # frames that a codec adds at the start or the end
_LEAST_LIKENESS = 0.8  # lossy copies have 0.87 or more, and different recordings of real speech up to 0.5

# Real speech has 0.06 or more, also in noise or an echoing room. Noise and drums have under 0.02.
_LEAST_GLIDE = 0.035
# Real speech has up to 5, and eSpeak's up to 7. Notes have 9 or more.
_MOST_REDUNDANCY = 8.0
_LEAST_LOUD_FRAMES = 300  # fewer show neither


class DistinctUtterances:
    """Cuts recordings as `cut` does, but gives no segments for a copy of one that it has cut before.

    `cepstra` gives those of so many seconds at the start of a recording.
    """

    def __init__(self, cut: Cutter, cepstra: Callable[[Utterance, float], np.ndarray]) -> None:
        self._cut = cut
        self._cepstra = cepstra
        self._heard: list[np.ndarray] = []
        self._outlines: list[np.ndarray] = []
        self.copies: list[str] = []

    def cut(self, utterance: Utterance, seconds: float) -> Iterable[Segment]:
        cepstra = self._cepstra(utterance, _HEARD_SECONDS)
        outline = outline_of(cepstra[:, 0])
        if any(is_copy(outline, earlier) for earlier in self._outlines):
            self.copies.append(utterance.key)
            return []
        self._heard.append(cepstra)
        self._outlines.append(outline)
        return self._cut(utterance, seconds)

    @property
    def sound_like_speech(self) -> bool:
        return sound_like_speech(self._heard)


def outline_of(levels: np.ndarray) -> np.ndarray:
    """Compute the change of level over 20 ms, with a norm of 1. Codecs keep little of the lowest third of its range."""
    if len(levels) <= 2 * _MOST_DELAY:
        return np.zeros(1)  # too short to show anything
    quiet, loud = np.percentile(levels, [5, 95])
    levels = np.maximum(levels, quiet + (loud - quiet) / 3)
    rises = levels[2:] - levels[:-2]
    return np.asarray(rises / (np.linalg.norm(rises) or 1))


def is_copy(outline: np.ndarray, other: np.ndarray) -> bool:
    """Tell whether two recordings rise and fall together. That survives any format, rate and gain."""
    if abs(len(outline) - len(other)) > 2 * _MOST_DELAY:
        return False
    padded = np.concatenate([np.zeros(_MOST_DELAY), outline, np.zeros(3 * _MOST_DELAY)])
    return bool(np.correlate(padded, other).max() > _LEAST_LIKENESS)


def sound_like_speech(utterances: Sequence[np.ndarray]) -> bool:
    """Tell speech from noise and music, which a recogniser also hears words in, and hears better once adapted.

    The spectrum of speech glides: it has moved further after 60 ms than after 30. That of noise only jitters, and that
    of a note holds and then jumps. A few notes also set all the cepstra, which makes those far more redundant.
    """
    heard = [(cepstra[:, 1:], find_speech(cepstra[:, 0])) for cepstra in utterances]
    if sum(is_loud.sum() for _, is_loud in heard) < _LEAST_LOUD_FRAMES:
        return True

    def distance_after(frames: int) -> float:
        """Compute the median squared distance between loud frames that lie so far apart."""
        distances = []
        for spectra, is_loud in heard:
            steps = (spectra[frames:] - spectra[:-frames])[is_loud[frames:] & is_loud[:-frames]]
            distances += (steps**2).sum(axis=1).tolist()
        return float(np.median(distances or [0.0]))

    glides = distance_after(6) - distance_after(3) > _LEAST_GLIDE * distance_after(30)
    if not glides:
        return False
    correlations = np.corrcoef(np.concatenate([spectra[is_loud] for spectra, is_loud in heard]).T)
    redundancy = -np.linalg.slogdet(correlations)[1] / 2  # what the cepstra tell of each other, in nats
    return bool(redundancy < _MOST_REDUNDANCY)


def without_copies(corpus: Corpus, keys: Iterable[str]) -> Corpus:
    copies = sorted(set(keys))
    warn_about(copies, "recordings are copies of others, and the same speech counts once")
    return corpus.without(copies, "it is a copy of another")
