"""Fast VTN: the warp from one small GMM, with no transcript and no first pass (Molau et al. 2001, section 5)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..warping.config import FeatureConfig
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid
from .gmm_training import train_gmm
from .gmms import Gmms
from .likelihood import Scorer

# One speaker's speech frames, summarised, under any warp.
Versions = Callable[[float], np.ndarray]

DEFAULT_GAUSSIANS = 64
DEFAULT_MAX_FRAMES = 3000
TRAINING_SPEAKERS, TRAINING_FRAMES = 100, 50_000  # at most, in all
MIN_FRAMES = 20  # fewer cannot be standardised

_CEPSTRA = 13
_NORMALISING_SIZES = (4, 8, 16)


def find_speech(levels: np.ndarray) -> np.ndarray:
    """The frames in the upper half of an utterance's range of levels."""
    quiet, loud = np.percentile(levels, [5, 95]) if len(levels) else (0, 0)
    return levels > (quiet + loud) / 2


def summary_matrix(config: FeatureConfig, dim: int) -> np.ndarray:
    """(at most 13, dim): from stored features to the level and the low cepstra, which is all that the GMM sees."""
    matrix = np.linalg.pinv(config.from_cepstra)[:_CEPSTRA]
    if config.energy_column is not None:
        matrix[0] = np.eye(config.dim)[config.energy_column]
    return np.pad(matrix, ((0, 0), (0, dim - config.dim))).astype(np.float32)


def standardise(features: np.ndarray) -> np.ndarray:
    """A warp also shrinks the features, which a GMM would reward whatever the speaker. This takes that away."""
    centred = features - features.mean(axis=0)
    return centred / (centred.std(axis=0) + 1e-6)


def score_versions(gmm: Gmms, versions: Iterable[np.ndarray]) -> np.ndarray:
    """The log-likelihood of one speaker's speech frames under each warp."""
    scorer = Scorer(gmm)
    return np.array([scorer.log_likelihoods(standardise(features)).sum(dtype=float) for features in versions])


def train_normalised_gmm(speakers: Sequence[Versions], size: int) -> Gmms:
    """Train on the speakers at their best warps, finding those with ever larger GMMs.

    A large GMM would learn each unwarped speaker by heart, and find no warp. The warps are centred on 1, so that
    the reference stays the typical training speaker.
    """
    warps, best = warp_grid(DEFAULT_MIN_WARP, DEFAULT_MAX_WARP, 0.03), np.ones(len(speakers))

    def trained(gaussians: int) -> Gmms:
        return train_gmm([standardise(speaker(warp)) for speaker, warp in zip(speakers, best, strict=True)], gaussians)

    for gmm in (trained(min(gaussians, size)) for gaussians in _NORMALISING_SIZES):
        best = np.array([warps[score_versions(gmm, map(speaker, warps)).argmax()] for speaker in speakers])
        best = (best / np.median(best)).clip(warps[0], warps[-1]).round(2)
    return trained(size)
