"""Fast VTN: warp estimation with one small GMM, without transcripts or a first pass (Molau et al. 2001, section 5).

The GMM models only a *summary* of each frame: its loudness (log energy or C0) and its low cepstra. The caller passes
each speaker as an iterable of utterances, which is read only as far as needed, and a `Summariser` for their type:

    summariser = ArraySummariser(family)
    gmm = train_reference_gmm(summariser, reference_speakers)
    warp = FastVtn(summariser, gmm, warps).find_warp(utterances)
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..gmm.likelihood import Scorer, TiledFrames
from ..gmm.model import Gmms
from ..support.errors import require
from ..support.sampling import evenly_spaced
from ..warping.config import FeatureConfig
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid
from ..warping.matrices import WarpFamily, apply_transform

DEFAULT_GAUSSIANS = 64
DEFAULT_MAX_FRAMES = 3000
MIN_FRAMES = 20  # fewer frames are too few for mean and variance normalisation

_MAX_TRAINING_SPEAKERS = 100
_MAX_TRAINING_FRAMES = 50_000  # of all speakers together
_TRAINING_WARP_STEP = 0.03
_NORMALISING_SIZES = (4, 8, 16)  # Gaussians, in the rounds that find the training speakers' warps
_SUMMARY_DIM = 13

# Frames before any warp: an array of features, or a front end's analysis of audio.
Unwarped = TypeVar("Unwarped")

_ITERATIONS_PER_SIZE = 4
_FRAMES_PER_GAUSSIAN = 50
_VARIANCE_FLOOR = 0.01  # of the overall variance
_SPLIT_DISTANCE = 0.2  # standard deviations that each half of a split Gaussian moves


class Summariser(Protocol[Unwarped]):
    """The interface through which the fast, transcript-free warp search reads stored features or spectra of audio.

    It selects and joins frames, and reduces each to a summary at a given warp: log energy or C0, and the low cepstra.
    """

    def loudness(self, frames: Unwarped) -> np.ndarray:
        """Return the loudness of each frame (log energy or C0), as (frames,)."""

    def select(self, frames: Unwarped, chosen: np.ndarray | slice) -> Unwarped:
        """Return the frames selected by a boolean mask or a slice."""

    def concatenate(self, segments: Sequence[Unwarped]) -> Unwarped:
        """Concatenate the frames of several segments, in order."""

    def summarise(self, frames: Unwarped, warp: float) -> np.ndarray:
        """Return the loudness and low cepstra of the warped frames, as (frames, summary dim); see `summary_matrix`."""


class ArraySummariser:
    """Reduces (frames, dim) feature arrays to the loudness and low cepstra that the fast warp search models.

    It warps the features with the matrices of `family`.
    """

    def __init__(self, family: WarpFamily) -> None:
        self._family = family
        self._summary = summary_matrix(family.config, family.dim)
        self._transforms: dict[float, np.ndarray] = {}  # each warps and summarises in one product

    def loudness(self, frames: np.ndarray) -> np.ndarray:
        return frames @ self._summary[0]

    def select(self, frames: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        return frames[chosen]

    def concatenate(self, segments: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(segments)

    def summarise(self, frames: np.ndarray, warp: float) -> np.ndarray:
        if warp not in self._transforms:
            self._transforms[warp] = (self._summary @ self._family.static(warp)).astype(np.float32)
        return apply_transform(self._transforms[warp], frames)


def summary_matrix(config: FeatureConfig, dim: int) -> np.ndarray:
    """Make the (at most 13, dim) matrix from stored features to the loudness, in row 0, and the low cepstra."""
    matrix = np.linalg.pinv(config.from_cepstra)[:_SUMMARY_DIM]
    if config.energy_column is not None:
        matrix[0] = np.eye(config.dim)[config.energy_column]
    pitch_columns = dim - config.dim  # these get zeros
    return np.pad(matrix, ((0, 0), (0, pitch_columns))).astype(np.float32)


@dataclass(frozen=True)
class _SpeechFrames:
    """The speech frames of one speaker, whose loudness and low cepstra can be computed at any warp."""

    num_frames: int
    summarise: Callable[[float], np.ndarray]  # from a warp to (frames, summary dim)

    def standardised(self, warp: float) -> np.ndarray:
        """Return the loudness and low cepstra at a warp, normalised to zero mean and unit variance.

        A warp also reduces the variance of the features, which would raise the likelihood for any speaker. The
        normalisation removes that bias.
        """
        features = self.summarise(warp)
        centred = features - features.mean(axis=0)
        return centred / (centred.std(axis=0) + 1e-6)


def find_speech(loudness: np.ndarray) -> np.ndarray:
    """Return a speech mask for an utterance: the frames in the upper half of its range of loudness."""
    if not len(loudness):
        return np.zeros(0, bool)
    quiet, loud = np.percentile(loudness, [5, 95])
    return loudness > (quiet + loud) / 2


def _collect_speech(
    summariser: Summariser[Unwarped], utterances: Iterable[Unwarped], max_frames: int
) -> _SpeechFrames | None:
    """Collect the first `max_frames` speech frames of a speaker, or None if there are fewer than `MIN_FRAMES`."""
    segments = []
    num_frames = 0
    for utterance in utterances:
        is_speech = find_speech(summariser.loudness(utterance))
        if is_speech.any():
            segments.append(summariser.select(utterance, is_speech))
            num_frames += int(is_speech.sum())
        if num_frames >= max_frames:
            break
    num_frames = min(num_frames, max_frames)
    if num_frames < MIN_FRAMES:
        return None
    frames = summariser.select(summariser.concatenate(segments), slice(num_frames))
    return _SpeechFrames(num_frames, partial(summariser.summarise, frames))


@dataclass(frozen=True, eq=False)
class FastVtn(Generic[Unwarped]):
    """A grid search for the warp that maximises a speaker's log-likelihood under the reference speakers' GMM."""

    summariser: Summariser[Unwarped]
    gmm: Gmms
    warps: np.ndarray
    max_frames: int = DEFAULT_MAX_FRAMES

    def score(self, utterances: Iterable[Unwarped]) -> tuple[np.ndarray, int]:
        """Return a speaker's total log-likelihood at each warp of the grid, and the number of speech frames used.

        With fewer than `MIN_FRAMES` speech frames, the log-likelihoods and the count are zero.
        """
        speech = _collect_speech(self.summariser, utterances, self.max_frames)
        if speech is None:
            return np.zeros(len(self.warps)), 0
        return _score_warps(self.gmm, speech, self.warps), speech.num_frames

    def find_warp(self, utterances: Iterable[Unwarped]) -> float | None:
        """Return the maximum-likelihood warp of a speaker's utterances, or None if there is too little speech."""
        scores, num_frames = self.score(utterances)
        return float(self.warps[scores.argmax()]) if num_frames else None


def train_reference_gmm(
    summariser: Summariser[Unwarped],
    speakers: Sequence[Iterable[Unwarped]],
    num_gauss: int = DEFAULT_GAUSSIANS,
    *,
    min_speakers: int = 1,
    min_frames: int = MIN_FRAMES,
) -> Gmms | None:
    """Train the reference GMM of fast VTN on up to 100 evenly spaced speakers, with an equal frame limit for each.

    Return None if fewer than `min_speakers` have speech, or if together they have fewer than `min_frames`.
    """
    sample = evenly_spaced(speakers, _MAX_TRAINING_SPEAKERS)
    collected = []
    for utterances in sample:
        speech = _collect_speech(summariser, utterances, _MAX_TRAINING_FRAMES // len(sample))
        if speech is not None:
            collected.append(speech)
    if len(collected) < min_speakers or sum(speech.num_frames for speech in collected) < min_frames:
        return None
    return _train_normalised_gmm(collected, num_gauss)


def _score_warps(gmm: Gmms, speech: _SpeechFrames, warps: np.ndarray) -> np.ndarray:
    """Compute the total log-likelihood of a speaker's speech under each warp, as (warps,)."""
    scorer = Scorer(gmm)
    return np.array([scorer.log_likelihoods(speech.standardised(warp)).sum(dtype=float) for warp in warps])


def _train_normalised_gmm(speakers: Sequence[_SpeechFrames], size: int) -> Gmms:
    """Train a GMM of `size` Gaussians on VTLN-normalised speakers, whose warps are estimated with small, growing GMMs.

    A large GMM would overfit the unwarped speakers, and then estimate a warp of 1 for all of them.
    """
    grid = warp_grid(DEFAULT_MIN_WARP, DEFAULT_MAX_WARP, _TRAINING_WARP_STEP)
    speaker_warps = np.ones(len(speakers))
    for small_size in _NORMALISING_SIZES:
        gmm = _train_at_warps(speakers, speaker_warps, min(small_size, size))
        speaker_warps = grid[[_score_warps(gmm, speech, grid).argmax() for speech in speakers]]
        # Centred on 1, so that the reference stays the typical training speaker.
        speaker_warps = (speaker_warps / np.median(speaker_warps)).clip(grid[0], grid[-1]).round(2)
    return _train_at_warps(speakers, speaker_warps, size)


def _train_at_warps(speakers: Sequence[_SpeechFrames], speaker_warps: np.ndarray, size: int) -> Gmms:
    features = [speech.standardised(warp) for speech, warp in zip(speakers, speaker_warps, strict=True)]
    return train_gmm(features, size)


def train_gmm(speakers: Sequence[np.ndarray], size: int) -> Gmms:
    """Train a diagonal GMM by EM on the (frames, dim) features of all speakers, doubling its size from one Gaussian.

    It ends with fewer than `size` Gaussians if there are too few frames for that many.
    """
    features = np.concatenate(speakers)
    require(len(features) >= _FRAMES_PER_GAUSSIAN, f"{len(features)} frames of speech are too few to train a GMM.")
    size = min(size, len(features) // _FRAMES_PER_GAUSSIAN)
    mean = features.mean(axis=0, dtype=float)
    variance = features.var(axis=0, dtype=float).clip(min=1e-10)
    gmm = _mixture(weights=np.ones(1), means=mean[None], precisions=1 / variance[None])
    while True:
        if len(gmm.weights) < size:
            gmm = _split(gmm, min(2 * len(gmm.weights), size))
        for _ in range(_ITERATIONS_PER_SIZE):
            gmm = _reestimate(gmm, features, _VARIANCE_FLOOR * variance)
        if len(gmm.weights) >= size:
            return gmm


def _mixture(weights: np.ndarray, means: np.ndarray, precisions: np.ndarray) -> Gmms:
    """Wrap the parameters of a single GMM as a `Gmms` with one pdf."""
    return Gmms(np.array([0, len(weights)]), weights, means, precisions)


def _split(gmm: Gmms, size: int) -> Gmms:
    """Grow the GMM to `size` Gaussians by splitting the Gaussians with the largest weights.

    One half of each split Gaussian keeps its index, and the other half is appended.
    """
    old_size = len(gmm.weights)
    heaviest = np.argsort(-gmm.weights, kind="stable")[: size - old_size]
    parents = np.concatenate([np.arange(old_size), heaviest])  # (size,): the index of each new Gaussian's parent

    weights = gmm.weights.copy()
    weights[heaviest] /= 2

    # The halves move apart. The directions are seeded, so training is repeatable.
    signs = np.random.default_rng(size).choice([-1, 1], (len(heaviest), gmm.dim))
    step = _SPLIT_DISTANCE * signs / gmm.precisions[heaviest] ** 0.5
    means = gmm.means[parents]
    means[heaviest] += step
    means[old_size:] -= step
    return _mixture(weights[parents], means, gmm.precisions[parents])


def _reestimate(gmm: Gmms, features: np.ndarray, variance_floor: np.ndarray) -> Gmms:
    """Run one iteration of expectation-maximisation on (frames, dim) features."""
    pdfs = np.zeros(len(features), np.intp)
    frame_weights = np.ones(len(features))
    frames = TiledFrames.arrange(Scorer(gmm), features, pdfs, frame_weights)
    moments, _ = frames.layout.moments(frames.features)
    sums = moments[:, : gmm.dim]
    sums_of_squares = moments[:, gmm.dim : -1]
    occupancies = moments[:, -1:] + 1e-6  # (gaussians, 1); never zero, even for a Gaussian with no frames

    means = sums / occupancies
    variances = np.maximum(sums_of_squares / occupancies - means**2, variance_floor)
    return _mixture(occupancies[:, 0] / occupancies.sum(), means, 1 / variances)
