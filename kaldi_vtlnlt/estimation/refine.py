"""`--refine=auto`: a warp under a prior, then corrections that grow with the evidence. See docs/refinement.md."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..warping.matrices import as_square
from .candidates import Candidates, variance_keeping_scales
from .fmllr import full_transform, model_moments, model_statistics, tied_transform
from .gmms import Gmms
from .likelihood import Frames
from .posterior import WarpPrior, learn_prior, mean_warp
from .search import Estimate, exact_scores, no_estimate
from .statistics import Statistics, accumulate

# Prior weights in frames. docs/refinement.md says how each constant was chosen.
TIED_PRIOR = 300.0
FULL_PRIOR = 3000.0
UNTIED_PRIOR = 600.0  # after LDA there are no blocks to tie, and a full matrix is the only correction
JACOBIAN_WEIGHT = 0.85
PASSES = 3


def _with_jacobian_weight(statistics: Statistics) -> Statistics:
    return replace(statistics, count=statistics.count * JACOBIAN_WEIGHT)


class Retimable(Protocol):
    """One speaker's aligned frames."""

    def __iter__(self) -> Iterator[Frames]: ...

    def retimed(self, transform: np.ndarray) -> Iterable[Frames]: ...


class PoolSpeaker(NamedTuple):
    """One of the speakers from whom `Refiner.pooled` learns."""

    speech: Retimable
    # Made when needed: with variance normalisation each speaker has its own, and all would not fit in memory.
    make_candidates: Callable[[], Candidates]


@dataclass(frozen=True, eq=False)
class Refiner:
    """Estimates a speaker's transform as a warp, followed by the group's correction and then the speaker's own."""

    prior_frame: Statistics  # of one frame drawn from the model
    mean: np.ndarray  # (dim,), of such a frame
    covariance: np.ndarray  # (dim, dim)
    block: int  # the size of a warp's diagonal blocks
    # What the speakers of a data directory share. Until `pooled` learns them, they are broad and the identity.
    warp_prior: WarpPrior
    shared_correction: np.ndarray  # (dim, dim + 1)

    @classmethod
    def for_model(cls, gmms: Gmms, block: int) -> Refiner:
        mean, covariance = model_moments(gmms)
        return cls(
            prior_frame=model_statistics(gmms),
            mean=mean,
            covariance=covariance,
            block=block,
            warp_prior=WarpPrior(),
            shared_correction=np.eye(gmms.dim, gmms.dim + 1),
        )

    @property
    def _has_blocks_to_tie(self) -> bool:
        return self.block != len(self.mean)

    def rescale(self, candidates: Candidates) -> Candidates:
        """A warp smooths the spectrum. Scale its rows about the model's mean, to keep the model's variances."""
        scales = variance_keeping_scales(candidates.transforms[:, :, :-1], self.covariance)
        transforms = candidates.transforms * scales[..., None]
        transforms[..., -1] += (1 - scales) * self.mean
        return replace(candidates, transforms=transforms)

    def _with_prior(self, statistics: Statistics, prior_frames: float) -> Statistics:
        return _with_jacobian_weight(statistics) + self.prior_frame * prior_frames

    def _first_correction(self, statistics: Statistics) -> np.ndarray:
        if self._has_blocks_to_tie:
            return tied_transform(self._with_prior(statistics, TIED_PRIOR), self.block)
        return full_transform(self._with_prior(statistics, UNTIED_PRIOR))

    def correct(self, statistics: Statistics, start: np.ndarray) -> np.ndarray:
        """`start`, followed by the corrections that full statistics support."""
        transform = self._first_correction(statistics.after(start)) @ as_square(start)
        if not self._has_blocks_to_tie:
            return transform
        second_correction = full_transform(self._with_prior(statistics.after(transform), FULL_PRIOR))
        return second_correction @ as_square(transform)

    def statistics(self, speech: Retimable, transform: np.ndarray) -> Statistics:
        """Full statistics, with the state boundaries and Gaussian posteriors of the transformed frames."""
        dim = len(transform)
        return accumulate(speech.retimed(transform), dim, block=dim, transform=transform)

    def estimate(self, speech: Retimable, candidates: Candidates) -> Estimate:
        candidates = self.rescale(candidates)
        scores, count = exact_scores(speech, candidates)
        if count <= 0:
            return no_estimate(candidates)
        warp = mean_warp(candidates.warps, scores, self.warp_prior)
        start = self.shared_correction @ as_square(candidates.between(warp))
        transform = start
        for _ in range(PASSES):
            transform = self.correct(self.statistics(speech, transform), start)
        return Estimate(warp, transform, scores, count, log_prior=self.warp_prior.log_density(candidates.warps))

    def pooled(self, warps: np.ndarray, speakers: Sequence[PoolSpeaker]) -> Refiner:
        """A refiner that has learnt the distribution of these speakers' warps, and the correction that they share."""
        speakers_with_speech = []
        curves = []
        for speaker in speakers:
            scores, count = exact_scores(speaker.speech, self.rescale(speaker.make_candidates()))
            if count > 0:
                speakers_with_speech.append(speaker)
                curves.append(scores)
        if len(curves) < 2:
            return self
        prior = learn_prior(warps, np.array(curves))

        warp_transforms = []
        for speaker, scores in zip(speakers_with_speech, curves, strict=True):
            candidates = self.rescale(speaker.make_candidates())
            warp_transforms.append(candidates.between(mean_warp(warps, scores, prior)))
        correction = self._learn_shared_correction(speakers_with_speech, warp_transforms)
        return replace(self, warp_prior=prior, shared_correction=correction)

    def _learn_shared_correction(
        self, speakers: Sequence[PoolSpeaker], warp_transforms: Sequence[np.ndarray]
    ) -> np.ndarray:
        """The one correction that suits all speakers best, each after its own warp."""
        dim = len(self.mean)
        correction = self.shared_correction
        for _ in range(PASSES):
            pooled = Statistics.zero(dim, block=dim)
            for speaker, warp_transform in zip(speakers, warp_transforms, strict=True):
                current = correction @ as_square(warp_transform)
                statistics = self.statistics(speaker.speech, current).after(warp_transform)
                # However much one speaker says, it is one draw from the group.
                pooled += statistics * (TIED_PRIOR / (TIED_PRIOR + statistics.count))
            correction = self._first_correction(pooled)
        return correction
