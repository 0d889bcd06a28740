"""The ways in which `estimate` can work. `choose_mode` picks one from the options, and nothing else asks which.

    GridSearch        the default
    RealignedSearch   --realign
    Refinement        --refine=auto

Each of them takes its candidate transforms from a `WarpGrid`, or with --lvtln from `LvtlnMatrices`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ..estimation.candidates import Candidates
from ..estimation.refine import PoolSpeaker, Refiner
from ..estimation.search import Estimate, SearchOptions, no_estimate, search_warp
from ..kaldi.data.datadir import DataDir, Speaker, Utterance
from ..kaldi.data.transcripts import with_transcripts
from ..support.atomic import PathLike
from ..support.errors import choose, require
from ..support.sampling import evenly_spaced
from ..warping.transforms import apply_transform
from .aligned import AlignedData, Speech, adaptation_units
from .model_space import CandidateSource, ModelSpace
from .realignment import Realignment
from .results import best_of

# Gives the estimate of one speaker, or of one utterance. It is sent to the jobs, so it must pickle.
Estimator = Callable[[Speech, Candidates], Estimate]

# What speakers share is learnt from a bounded sample, before the jobs start.
_POOLED_UNITS = 200
_POOLED_FRAMES = 2000  # of each


@dataclass(frozen=True)
class EstimateMode(ABC):
    source: CandidateSource

    @property
    def beyond_warp(self) -> str | None:
        """The option, if any, that puts more into the transforms than their warps. `apply` cannot reproduce it."""
        return self.source.beyond_warp

    def complete_data(self, data: DataDir) -> DataDir:
        """The data directory, with whatever else this mode has to read from it."""
        return data

    @abstractmethod
    def make_estimator(self, data: DataDir, aligned: AlignedData, space: ModelSpace) -> Estimator:
        """Runs once, before the jobs, so that what it learns does not depend on their number."""


@dataclass(frozen=True)
class GridSearch(EstimateMode):
    """The candidate that scores best on the statistics of the given alignment."""

    options: SearchOptions

    @property
    def beyond_warp(self) -> str | None:
        if self.source.beyond_warp:
            return self.source.beyond_warp
        return "--norm-type=offset" if self.options.fit_offset else None

    def make_estimator(self, data: DataDir, aligned: AlignedData, space: ModelSpace) -> Estimator:
        return partial(search_warp, options=self.options)


@dataclass(frozen=True)
class RealignedSearch(EstimateMode):
    """The candidate with the best Viterbi score, each being aligned afresh with the transcripts."""

    realignment: Realignment
    logdet_scale: float

    def complete_data(self, data: DataDir) -> DataDir:
        return with_transcripts(data, self.realignment.lang_dir)

    def make_estimator(self, data: DataDir, aligned: AlignedData, space: ModelSpace) -> Estimator:
        return self._estimate

    def _estimate(self, speech: Speech, candidates: Candidates) -> Estimate:
        scores = np.zeros(len(candidates.warps))
        num_frames = 0
        for labelled in speech.labelled():
            features = speech.data.pipeline(labelled.features, speech.cmvn)
            warped = (apply_transform(transform, features) for transform in candidates.transforms)
            utterance_scores = self.realignment.scores(speech.data.model, labelled.utterance, warped)
            if utterance_scores is not None:
                scores += utterance_scores
                num_frames += len(features)
        if num_frames == 0:
            return no_estimate(candidates)
        scores += self.logdet_scale * num_frames * candidates.log_determinants
        best = best_of(candidates.warps, scores, num_frames)
        return best._replace(transform=candidates.between(best.warp))


@dataclass(frozen=True)
class Refinement(EstimateMode):
    """A warp under a prior, followed by corrections that grow with the amount of speech."""

    pool: bool  # learn the prior and a shared correction from the directory's speakers
    per_utterance: bool

    @property
    def beyond_warp(self) -> str | None:
        return "--refine=auto"

    def make_estimator(self, data: DataDir, aligned: AlignedData, space: ModelSpace) -> Estimator:
        refiner = Refiner.for_model(aligned.model.gmms, aligned.pipeline.block)
        if self.pool:
            refiner = self._pooled(refiner, data, aligned, space)
        return refiner.estimate

    def _aligned_units(self, data: DataDir) -> list[tuple[Speaker, Sequence[Utterance]]]:
        units = []
        for speaker in data.speakers:
            for _, utterances in adaptation_units(speaker, self.per_utterance):
                if any(utterance.labels for utterance in utterances):
                    units.append((speaker, utterances))
        return units

    def _pooled(self, refiner: Refiner, data: DataDir, aligned: AlignedData, space: ModelSpace) -> Refiner:
        max_frames = min(aligned.max_frames or _POOLED_FRAMES, _POOLED_FRAMES)
        limited = replace(aligned, max_frames=max_frames)
        with aligned.reader() as reader:
            sample = []
            for speaker, utterances in evenly_spaced(self._aligned_units(data), _POOLED_UNITS):
                cmvn = reader.cmvn(speaker)
                speech = Speech(limited, reader, utterances, cmvn, keep=False)
                sample.append(PoolSpeaker(speech, partial(space.candidates, speaker, reader, cmvn)))
            return refiner.pooled(space.warps, sample)


def choose_mode(
    source: CandidateSource,
    *,
    lang_dir: PathLike,
    ali_dir: PathLike,
    refine: str,
    pool: bool,
    realign: bool,
    num_iters: int | None,
    logdet_scale: float,
    norm_type: str | None,
    max_frames: int | None,
    posteriors: str | None,
    per_utterance: bool,
) -> EstimateMode:
    """The mode that these options of `estimate` ask for. Options that contradict it are refused."""
    require(num_iters is None or num_iters >= 1, "--num-iters must be at least 1.")
    require(abs(logdet_scale) <= 100, "--logdet-scale must be a number, usually 0 or 1.")
    refined = choose({"none": False, "auto": True}, refine, "value of --refine")
    fit_offset = choose({"none": False, "offset": True}, norm_type or source.default_norm_type, "--norm-type")
    if refined:
        require(
            not (num_iters or logdet_scale or norm_type),
            "--refine=auto sets its own passes, Jacobian and offset: drop --num-iters, --logdet-scale, --norm-type.",
        )
    if realign:
        require(
            not (refined or max_frames or posteriors or norm_type or num_iters),
            "--realign scores whole transcribed utterances under a pure warp, in one pass:"
            " drop --refine, --max-frames, --posteriors, --norm-type and --num-iters.",
        )
        return RealignedSearch(source, Realignment(Path(ali_dir) / "tree", Path(lang_dir)), logdet_scale)
    if refined:
        return Refinement(source, pool, per_utterance)
    return GridSearch(source, SearchOptions(num_iters, logdet_scale, fit_offset))
