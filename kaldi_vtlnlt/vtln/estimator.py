"""Each speaker's warp and transforms, from aligned speech: `estimate_transforms`.

It works in one of four modes. `choose_mode` picks one from the options of `estimate`, and nothing else asks which.

    DefaultSearch     our criterion, with a prior
    PlainSearch       Panchapagesan's criterion: --logdet-scale, or --lvtln
    RealignedSearch   --realign
    Refinement        --refine=auto

Each of them takes its candidate transforms from a `WarpGrid`, or with --lvtln from `LvtlnMatrices`.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ..gmm.alignment import AlignedFrames, in_chunks
from ..gmm.fmllr import Statistics, accumulate
from ..gmm.likelihood import Scorer
from ..gmm.model import Gmms
from ..kaldi.data.datadir import DataDir, Speaker, StoredUtterance, with_transcripts
from ..kaldi.data.speaker_jobs import run_by_speaker
from ..kaldi.results import REFINED_TRANSFORMS, JobResults, compact
from ..support.atomic import PathLike
from ..support.errors import choose, require
from ..support.sampling import evenly_spaced
from ..warping.matrices import WarpFamily, apply_transform, as_square
from .candidates import Candidates, CandidateSource, LvtlnMatrices, ModelSpace
from .posterior import learn_prior
from .realignment import RealigningEstimator, Realignment
from .refinement import FULL_PRIOR, Refiner, make_tying
from .search import Estimate, SearchOptions, no_estimate, search_warp, with_best_offset
from .speakers import open_results
from .speech import AlignedData, AlignedSpeech, adaptation_units
from .warp_finder import SAMPLE_FRAMES, FoundWarp, Standardiser, WarpFinder

# A SAT model was trained on features after full fMLLR. A refinement comes near that once the speech far outweighs its
# prior. With less, the SAT model costs several times what it gains with more, so nearly all speakers must have that.
_FRAMES_FOR_SAT = 3 * FULL_PRIOR
_SHARE_FOR_SAT = 0.8
_POOLED_UNITS = 200  # what speakers share is learnt from the first speech of so many

# Gives the estimate of one speaker, or of one utterance. It is sent to the jobs, so it must pickle.
Estimator = Callable[[AlignedSpeech, Candidates], Estimate]


@dataclass(frozen=True)
class EstimateMode(ABC):
    source: CandidateSource

    @property
    def beyond_warp(self) -> str | None:
        """The option, if any, that puts more into the transforms than their warps."""
        return self.source.beyond_warp

    @property
    def refines_stored_features(self) -> bool:
        """Whether a part of what lies beyond the warp is a matrix on the stored features, which `apply` can carry."""
        return False

    def complete_data(self, data: DataDir) -> DataDir:
        """Add to the data directory whatever else this mode has to read from it."""
        return data

    @abstractmethod
    def make_estimator(self, data: DataDir, aligned: AlignedData, space: ModelSpace) -> Estimator:
        """Prepare the estimator. This runs once, before the jobs, so what it learns does not depend on their number."""


def _make_finder(aligned: AlignedData, retime: bool = True) -> WarpFinder:
    has_timing = not aligned.alignments.are_posteriors
    return WarpFinder.for_model(
        aligned.scorer, aligned.silence_pdfs, aligned.silence_weight, retime=retime and has_timing
    )


@dataclass(frozen=True)
class DefaultSearch(EstimateMode):
    """The posterior mean of the warp, with the variances standardised and the alignment re-timed."""

    retime: bool
    fit_offset: bool

    @property
    def beyond_warp(self) -> str | None:
        return "--norm-type=offset" if self.fit_offset else None

    def make_estimator(self, data: DataDir, aligned: AlignedData, space: ModelSpace) -> Estimator:
        return partial(self._estimate, _make_finder(aligned, self.retime))

    def _estimate(self, finder: WarpFinder, speech: AlignedSpeech, candidates: Candidates) -> Estimate:
        if not speech.sample:
            return no_estimate(candidates)
        found = finder.find(speech.sample, candidates).estimate
        if self.fit_offset:
            return found._replace(transform=with_best_offset(speech, found.transform, candidates.block))
        return found


@dataclass(frozen=True)
class PlainSearch(EstimateMode):
    """The candidate with the highest likelihood on the statistics of the given alignment."""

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
    """Viterbi scores, with each candidate aligned afresh with the transcripts."""

    realignment: Realignment
    logdet_scale: float | None  # None for the default criterion

    def complete_data(self, data: DataDir) -> DataDir:
        return with_transcripts(data, self.realignment.lang_dir)

    def make_estimator(self, data: DataDir, aligned: AlignedData, space: ModelSpace) -> Estimator:
        return RealigningEstimator(self.realignment, Standardiser(aligned.model.gmms), self.logdet_scale)


@dataclass(frozen=True)
class Refinement(EstimateMode):
    """The default search, followed by corrections that grow with the amount of speech."""

    pool: bool = False  # learn the prior and a shared correction from the directory's speakers
    per_utterance: bool = False
    target: Gmms | None = None  # the model that will decode, if that is not the one that scores the warps

    @property
    def beyond_warp(self) -> str | None:
        return "--refine=auto"

    @property
    def refines_stored_features(self) -> bool:
        return not isinstance(self.source, LvtlnMatrices)

    def make_estimator(self, data: DataDir, aligned: AlignedData, space: ModelSpace) -> Estimator:
        gmms = self.target or aligned.model.gmms
        tying = make_tying(space.pipeline, space.num_warped_columns, space.spliced_moments)
        scorer = aligned.scorer if gmms is aligned.model.gmms else Scorer(gmms)
        estimator = RefiningEstimator(_make_finder(aligned), scorer, Refiner.for_model(gmms, tying))
        if self.pool:
            return estimator.pooled(data, aligned, space, self.per_utterance)
        return estimator


def choose_mode(
    source: CandidateSource,
    *,
    lang_dir: PathLike,
    ali_dir: PathLike,
    refine: str,
    pool: bool,
    realign: bool,
    num_iters: int | None,
    logdet_scale: float | None,
    norm_type: str | None,
    max_frames: int | None,
    posteriors: str | None,
    per_utterance: bool,
) -> EstimateMode:
    """Pick the mode that these options of `estimate` ask for. Options that contradict it are refused."""
    require(num_iters is None or num_iters >= 1, "--num-iters must be at least 1.")
    require(abs(logdet_scale or 0) <= 100, "--logdet-scale must be a number, usually 0 or 1.")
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
            "--realign scores whole transcribed utterances under a warp alone, in one pass:"
            " drop --refine, --max-frames, --posteriors, --norm-type and --num-iters.",
        )
    if refined:
        return Refinement(source, pool, per_utterance)
    if logdet_scale is None and isinstance(source, LvtlnMatrices):
        logdet_scale = 0.0  # Kaldi's matrices keep the variances already, and this is how Kaldi chooses among them
    if realign:
        return RealignedSearch(source, Realignment(Path(ali_dir) / "tree", Path(lang_dir)), logdet_scale)
    if logdet_scale is None:
        return DefaultSearch(source, retime=num_iters != 1, fit_offset=fit_offset)
    return PlainSearch(source, SearchOptions(num_iters, logdet_scale, fit_offset))


def suits_sat_model(data: DataDir, aligned: AlignedData, mode: EstimateMode, per_utterance: bool = False) -> bool:
    """Tell whether a SAT system's final.mdl decodes the transformed features better than its final.alimdl."""
    if not isinstance(mode, Refinement) or (aligned.max_frames or _FRAMES_FOR_SAT) < _FRAMES_FOR_SAT:
        return False
    units = [utterances for speaker in data.speakers for _, utterances in adaptation_units(speaker, per_utterance)]
    has_enough = []
    for utterances in evenly_spaced(units, _POOLED_UNITS):
        frames_so_far = itertools.accumulate(map(aligned.alignments.count_speech, utterances))
        has_enough.append(any(frames >= _FRAMES_FOR_SAT for frames in frames_so_far))
    return bool(np.mean(has_enough) >= _SHARE_FOR_SAT)


def estimate_transforms(
    data: DataDir,
    aligned: AlignedData,
    family: WarpFamily,
    mode: EstimateMode,
    *,
    per_utterance: bool = False,
    staging: Path,
    nj: int | None,
    cmd: str | None,
) -> JobResults:
    """Estimate the warp and the transforms of each speaker, or of each utterance, from the labels that `data` has."""
    space = mode.source.model_space(data, aligned.pipeline, family)
    estimator = mode.make_estimator(data, aligned, space)
    task = _EstimateTask(aligned, space, family, estimator, per_utterance, mode.refines_stored_features)
    jobs = run_by_speaker(task, data.speakers, staging, name="estimate", nj=nj, cmd=cmd)
    return JobResults(jobs, space.warps, per_utterance)


@dataclass(frozen=True, eq=False)
class _EstimateTask:
    """What each job does with its speakers."""

    data: AlignedData
    space: ModelSpace
    family: WarpFamily
    estimator: Estimator
    per_utterance: bool
    writes_refined_static: bool

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        pdf_means = self.data.model.gmms.pdf_means
        with self.data.reader() as reader, open_results(directory, self.space.warps) as results:
            for speaker in speakers:
                cmvn = reader.cmvn(speaker)
                candidates = self.space.candidates(speaker, reader, cmvn)
                for key, utterances in adaptation_units(speaker, self.per_utterance):
                    speech = AlignedSpeech(self.data, reader, utterances, cmvn)
                    found = self.estimator(speech, candidates)
                    results.add(key, found)
                    results.write("trans.1", key, compact(found.transform))
                    results.write("raw_trans.1", key, compact(self.family.cached_static(found.warp)))
                    if self.writes_refined_static:
                        refined = self.family.cached_static(1.0)
                        if found.refined_static is not None:
                            refined = self.space.before_cmvn(found.refined_static, cmvn)
                        results.write(REFINED_TRANSFORMS, key, compact(refined))
                    if found.frames > 0:
                        results.write("means.ark", key, self._report_means(speech, found.transform, pdf_means))

    def _report_means(self, speech: AlignedSpeech, transform: np.ndarray, pdf_means: np.ndarray) -> np.ndarray:
        """Compute the report's (3, raw dim) means: before and after the transform, and the model's in those states."""
        before, pdf_shares = speech.first_averages()
        after = transform @ np.append(before, 1)
        expected = pdf_shares @ pdf_means
        return apply_transform(self.space.to_static, np.array([before, after, expected]))


@dataclass(frozen=True, eq=False)
class RefiningEstimator:
    """Finds the warp as the default search does, and then the corrections from all the speech."""

    finder: WarpFinder
    scorer: Scorer  # of the model that will decode the transformed features
    refiner: Refiner

    def __call__(self, speech: AlignedSpeech, candidates: Candidates) -> Estimate:
        if not speech.sample:
            return no_estimate(candidates)
        found = self.finder.find(speech.sample, candidates)
        refined = self.refiner.correct(self._statistics(speech, found), found.estimate.transform)
        refined_static = None
        if candidates.static is not None:
            warp_static = candidates.static[np.searchsorted(candidates.warps, found.estimate.warp)]
            refined_static = refined.static_correction @ as_square(warp_static)
        return found.estimate._replace(transform=refined.transform, refined_static=refined_static)

    def _best_timed(self, speech: AlignedSpeech, found: FoundWarp) -> Iterator[AlignedFrames]:
        """Yield all the speech: re-timed if that helped the sample, and else as it was aligned."""
        retimer = self.finder.retimer
        if retimer is not None and self.finder.retiming_helped(speech.sample, found):
            yield found.timing
            for piece in speech.after_sample():
                yield retimer.retime(piece, found.scaled_transform)
        else:
            yield from speech.sample
            yield from speech.after_sample()

    def _statistics(self, speech: AlignedSpeech, found: FoundWarp) -> Statistics:
        """Accumulate full statistics, with the Gaussian posteriors of the warped frames."""
        pieces = (piece.weighted(self.finder.silence_weight) for piece in self._best_timed(speech, found))
        dim = len(found.scaled_transform)
        return accumulate(in_chunks(pieces, self.scorer), dim, block=dim, transform=found.scaled_transform)

    def pooled(self, data: DataDir, aligned: AlignedData, space: ModelSpace, per_utterance: bool) -> RefiningEstimator:
        """Learn the distribution of the directory's warps, and the correction that its speakers share."""
        units = evenly_spaced(_aligned_units(data, per_utterance), _POOLED_UNITS)
        limited = replace(aligned, max_frames=min(aligned.max_frames or SAMPLE_FRAMES, SAMPLE_FRAMES))
        curves = []

        def warped_statistics() -> Iterator[Statistics]:
            with aligned.reader() as reader:
                for speaker, utterances in units:
                    cmvn = reader.cmvn(speaker)
                    speech = AlignedSpeech(limited, reader, utterances, cmvn)
                    if speech.sample:
                        found = self.finder.find(speech.sample, space.candidates(speaker, reader, cmvn))
                        curves.append(found.estimate.scores)
                        yield self._statistics(speech, found).after(found.estimate.transform)

        refiner = self.refiner.pooled(warped_statistics())
        if len(curves) < 2:
            return self
        finder = replace(self.finder, prior=learn_prior(space.warps, np.array(curves)))
        return replace(self, finder=finder, refiner=refiner)


def _aligned_units(data: DataDir, per_utterance: bool) -> list[tuple[Speaker, Sequence[StoredUtterance]]]:
    units = []
    for speaker in data.speakers:
        for _, utterances in adaptation_units(speaker, per_utterance):
            if any(utterance.labels for utterance in utterances):
                units.append((speaker, utterances))
    return units
