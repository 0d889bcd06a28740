"""Two tests of the audio that need no acoustic model: duplicate recordings, and sound that is not speech.

Both work on cepstra at 100 frames a second, with the log energy in column 0, so they apply to stored features too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..importers.corpus import Corpus, Utterance
from ..support.errors import warn_about
from ..vtln.fast import find_speech
from .sampling import Cutter, Segment

COPY = "it is a copy of another"  # the reason in left_out

_ANALYSED_SECONDS = 120.0  # of each recording

# Duplicate detection. benchmarks/copies.py measures it, and docs/speech.md has the figures.
_MAX_DELAY = 15  # frames of padding that a codec adds at the start or the end
_MIN_COMPARED_FRAMES = 10  # loud frames; fewer can correlate by chance
_MIN_CONTOUR_CORRELATION = 0.6  # only selects the pairs to examine: different words often reach 0.9
# Over n loud frames, the spectral detail must correlate by more than 0.35 + 0.6 / sqrt(n). The second term is the
# allowance for chance, which matters in a single word.
_MIN_DETAIL_CORRELATION = 0.35
_CHANCE_CORRELATION = 0.6
# Each of up to four parts must show half that correlation too. A part needs enough loud frames to measure it.
_MAX_PARTS = 4
_MIN_FRAMES_PER_PART = 25

# Real speech has 0.06 or more, also with noise or reverberation. Noise and drums have under 0.02.
_MIN_GLIDE = 0.035
# Real speech has up to 5, and eSpeak's synthetic speech up to 7. Musical notes have 9 or more.
_MAX_REDUNDANCY = 8.0
_MIN_LOUD_FRAMES = 300  # with fewer, neither measure is reliable


class Fingerprint(NamedTuple):
    """A summary of a recording for detecting duplicates, robust to changes of format, sample rate and gain.

    Both arrays are scaled to a norm of 1, so that dot products are correlations. They are all zero if there is too
    little sound.
    """

    contour: np.ndarray  # (frames,) the slope of the log energy
    detail: np.ndarray  # (frames, cepstra) the curvature of each cepstral trajectory; zero in quiet frames
    loud_frames: int


class DistinctUtterances:
    """Wraps a `Cutter` so that a duplicate of an earlier utterance yields no segments.

    Args:
        cut: Cuts an utterance into segments.
        cepstra: Returns the cepstra of the given number of seconds at the start of an utterance.

    Attributes:
        copies: The ids of the duplicates found so far.
    """

    def __init__(self, cut: Cutter, cepstra: Callable[[Utterance, float], np.ndarray]) -> None:
        self._cut = cut
        self._cepstra = cepstra
        self._accepted: list[np.ndarray] = []
        self._fingerprints: list[Fingerprint] = []
        self.copies: list[str] = []

    def cut(self, utterance: Utterance, seconds: float) -> Iterable[Segment]:
        cepstra = self._cepstra(utterance, _ANALYSED_SECONDS)
        fingerprint = fingerprint_of(cepstra)
        if any(is_copy(fingerprint, earlier) for earlier in self._fingerprints):
            self.copies.append(utterance.key)
            return []
        self._accepted.append(cepstra)
        self._fingerprints.append(fingerprint)
        return self._cut(utterance, seconds)

    @property
    def sound_like_speech(self) -> bool:
        return sound_like_speech(self._accepted)


def fingerprint_of(cepstra: np.ndarray) -> Fingerprint:
    """Compute a recording's `Fingerprint`, for detecting duplicates, from its (frames, coefficients) cepstra.

    The fingerprint of a very short or silent recording matches no other.
    """
    nothing = Fingerprint(np.zeros(1), np.zeros((1, cepstra.shape[1] - 1)), 0)
    if len(cepstra) < _MIN_COMPARED_FRAMES:
        return nothing
    energy, spectra = cepstra[:, 0], cepstra[:, 1:]
    quiet, loud = np.percentile(energy, [20, 95])  # in a short clip, the lowest values can be a codec's padding
    floor = quiet + (loud - quiet) / 4  # lossy codecs keep little of the quietest frames
    is_loud = energy[2:-2] > floor
    if is_loud.sum() < _MIN_COMPARED_FRAMES:
        return nothing
    energy = np.maximum(energy, floor)
    contour = energy[3:-1] - energy[1:-3]

    # The second difference removes the slow movement that a word dictates, and leaves the fluctuation of this one
    # performance. Every coefficient and every frame then gets the same weight, so that no single onset decides.
    detail = spectra[4:] - 2 * spectra[2:-2] + spectra[:-4]
    detail = detail / (detail[is_loud].std(axis=0) + 1e-6)
    detail = detail / (np.linalg.norm(detail, axis=1, keepdims=True) + 1e-6) * is_loud[:, None]
    contour, detail = (values / (np.linalg.norm(values) or 1) for values in (contour, detail))
    return Fingerprint(contour, detail, int(is_loud.sum()))


def is_copy(first: Fingerprint, second: Fingerprint) -> bool:
    """Return whether two fingerprints come from copies of one recording, and not just from the same words.

    The energy contours are used only to find the delay between the two, because any two syllables rise and fall alike.
    The test is whether the cepstra's frame-to-frame fluctuations (`detail`) correlate at that delay.
    """
    if abs(len(first.contour) - len(second.contour)) > 2 * _MAX_DELAY:
        return False
    padded = np.concatenate([np.zeros(_MAX_DELAY), first.contour, np.zeros(3 * _MAX_DELAY)])
    correlations = np.correlate(padded, second.contour)
    best = int(correlations.argmax())
    if correlations[best] < _MIN_CONTOUR_CORRELATION:
        return False
    delay = best - _MAX_DELAY
    ours, theirs = first.detail[max(delay, 0) :], second.detail[max(-delay, 0) :]
    frames = min(len(ours), len(theirs))
    chance = _CHANCE_CORRELATION / np.sqrt(min(first.loud_frames, second.loud_frames))
    products = (ours[:frames] * theirs[:frames]).sum(axis=1)
    if products.sum() <= _MIN_DETAIL_CORRELATION + chance:
        return False
    # A copy matches wherever either recording is loud. Different words after the same recorded prompt match in parts,
    # and so do sentences that are spliced from the same recorded or synthesised words.
    products = products[ours[:frames].any(axis=1) | theirs[:frames].any(axis=1)]
    num_parts = int(np.clip(len(products) // _MIN_FRAMES_PER_PART, 1, _MAX_PARTS))
    return all(num_parts * part.sum() > _MIN_DETAIL_CORRELATION / 2 for part in np.array_split(products, num_parts))


def sound_like_speech(utterances: Sequence[np.ndarray]) -> bool:
    """Return whether the utterances, given as cepstra, are speech and not noise or music.

    Decoding cannot tell: a recogniser finds words in noise and music too, and adaptation shows a gain on them.

    The spectrum of speech changes gradually: it has moved further after 60 ms than after 30 ms. The spectrum of noise
    only jitters, and that of a musical note holds and then jumps. In music a few notes also determine all the cepstral
    coefficients, which are therefore far more correlated than in speech.
    """
    analysed = [(cepstra[:, 1:], find_speech(cepstra[:, 0])) for cepstra in utterances]
    if sum(is_loud.sum() for _, is_loud in analysed) < _MIN_LOUD_FRAMES:
        return True

    def distance_after(frames: int) -> float:
        """Compute the median squared distance between the cepstra of loud frames that are `frames` apart."""
        distances = []
        for spectra, is_loud in analysed:
            steps = (spectra[frames:] - spectra[:-frames])[is_loud[frames:] & is_loud[:-frames]]
            distances += (steps**2).sum(axis=1).tolist()
        return float(np.median(distances or [0.0]))

    glides = distance_after(6) - distance_after(3) > _MIN_GLIDE * distance_after(30)
    if not glides:
        return False
    correlations = np.corrcoef(np.concatenate([spectra[is_loud] for spectra, is_loud in analysed]).T)
    redundancy = -np.linalg.slogdet(correlations)[1] / 2  # the total correlation of the cepstra, in nats
    return bool(redundancy < _MAX_REDUNDANCY)


def without_copies(corpus: Corpus, keys: Iterable[str]) -> Corpus:
    """Return the corpus with the duplicate utterances `keys` marked as left out, and warn about them."""
    copies = sorted(set(keys))
    warn_about(copies, "recordings are copies of others, and the same speech counts once")
    return corpus.without(copies, COPY)
