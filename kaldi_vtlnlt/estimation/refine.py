"""`--refine=auto`: a warp under a prior, then corrections that grow with the evidence. See docs/refinement.md."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..warping.matrices import as_square
from .candidates import Candidates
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


@dataclass(frozen=True, eq=False)
class Refiner:
    prior_frame: Statistics
    mean: np.ndarray
    covariance: np.ndarray
    block: int
    # What the speakers of a data directory share; a lone speaker has neither.
    warp_prior: WarpPrior
    shared: np.ndarray

    @classmethod
    def for_model(cls, gmms: Gmms, block: int) -> Refiner:
        return cls(model_statistics(gmms), *model_moments(gmms), block, WarpPrior(), np.eye(gmms.dim, gmms.dim + 1))

    def rescale(self, candidates: Candidates) -> Candidates:
        """A warp smooths the spectrum. Scale its rows about the model's mean, to keep the model's variances."""
        linear = candidates.transforms[:, :, :-1]
        scales = np.sqrt(self.covariance.diagonal() / np.einsum("wij,wij->wi", linear @ self.covariance, linear))
        transforms = candidates.transforms * scales[..., None]
        transforms[..., -1] += (1 - scales) * self.mean
        return replace(candidates, transforms=transforms)

    def _first_correction(self, statistics: Statistics) -> np.ndarray:
        if self.block == len(self.mean):
            return full_transform(_with_jacobian_weight(statistics) + self.prior_frame * UNTIED_PRIOR)
        return tied_transform(_with_jacobian_weight(statistics) + self.prior_frame * TIED_PRIOR, self.block)

    def correct(self, statistics: Statistics, start: np.ndarray) -> np.ndarray:
        """`start`, followed by the corrections that full statistics support."""
        transform = self._first_correction(statistics.after(start)) @ as_square(start)
        if self.block == len(self.mean):
            return transform
        remaining = _with_jacobian_weight(statistics.after(transform))
        return full_transform(remaining + self.prior_frame * FULL_PRIOR) @ as_square(transform)

    def statistics(self, speech: Retimable, transform: np.ndarray) -> Statistics:
        return accumulate(speech.retimed(transform), len(transform), len(transform), transform)

    def estimate(self, speech: Retimable, candidates: Candidates) -> Estimate:
        candidates = self.rescale(candidates)
        scores, count = exact_scores(speech, candidates)
        if count <= 0:
            return no_estimate(candidates)
        warp = mean_warp(candidates.warps, scores, self.warp_prior)
        transform = start = self.shared @ as_square(candidates.between(warp))
        for _ in range(PASSES):
            transform = self.correct(self.statistics(speech, transform), start)
        return Estimate(warp, transform, scores, count, self.warp_prior.log_density(candidates.warps))

    def pooled(self, warps: np.ndarray, speakers: Sequence[tuple[Retimable, Callable[[], Candidates]]]) -> Refiner:
        """A refiner that has learnt the distribution of these speakers' warps, and the correction that they share."""
        heard = []
        for speech, candidates in speakers:
            scores, count = exact_scores(speech, self.rescale(candidates()))
            heard += [(speech, candidates, scores)] * (count > 0)
        if len(heard) < 2:
            return self
        prior = learn_prior(warps, np.array([scores for _, _, scores in heard]))
        warped = [
            (speech, self.rescale(candidates()).between(mean_warp(warps, scores, prior)))
            for speech, candidates, scores in heard
        ]
        shared = self.shared
        for _ in range(PASSES):
            pool = self.prior_frame * 0
            for speech, warp in warped:
                own = self.statistics(speech, shared @ as_square(warp)).after(warp)
                # However much one speaker says, it is one draw from the group.
                pool += own * (TIED_PRIOR / (TIED_PRIOR + own.count))
            shared = self._first_correction(pool)
        return replace(self, warp_prior=prior, shared=shared)
