"""`VtlnEstimator`: one speaker's warp and transforms, from features and alignments.

`estimate`, `adapt` and `StreamingEstimator` are built on it. They read their speech lazily, so they call
`estimate_speech` directly. The method `estimate` validates its arrays and then calls `estimate_speech` too.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..gmm.alignment import AlignedFrames, in_chunks
from ..gmm.fmllr import Statistics, accumulate, model_statistics
from ..gmm.likelihood import Scorer
from ..gmm.pipeline import cmvn_stats, fake_columns
from ..kaldi.model.expdir import (
    differ_in_means_only,
    find_lang,
    model_path,
    read_adapted_model,
    read_system,
    silence_phones,
)
from ..kaldi.model.gmm_files import AcousticModel
from ..kaldi.model.settings import check_model_features, find_model_config
from ..kaldi.results import VtlnResult
from ..kaldi.tables.options import read_given_config
from ..support.atomic import PathLike
from ..support.errors import VtlnError, choose, require
from ..support.processes import single_blas_thread
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid
from ..warping.matrices import WarpFamily, apply_transform, as_square
from .candidates import Candidates, ModelSpace, choose_sample
from .posterior import interval, learn_prior
from .realignment import TranscriptScorer, search_by_realignment
from .refinement import Refiner, make_tying
from .search import Estimate, SearchOptions, no_estimate, search_warp, with_best_offset
from .speech import (
    AlignedSpeech,
    AlignedUtterance,
    AlignmentModel,
    checked_features,
    checked_iterator,
    checked_numbers,
    checked_transition_ids,
)
from .warp_finder import SAMPLE_FRAMES, FoundWarp, WarpFinder


@dataclass(frozen=True)
class EstimatorOptions:
    """Options for the warp search and any fMLLR after it.

    The default is no fMLLR, and a search with variance scaling, realignment and a prior on the warp (`WarpFinder`).
    """

    refine: bool = False  # follow the warp by fMLLR with a prior
    logdet_scale: float | None = None  # use Panchapagesan's criterion, with this weight on the log Jacobian
    num_iters: int | None = None  # the number of iterations of Panchapagesan's search
    fit_offset: bool = False
    keep_boundaries: bool = False  # do not move the state boundaries of the given alignment
    transcript_scorer: TranscriptScorer | None = None  # realign with the transcripts at every warp


class VtlnEstimator:
    """Estimates speakers' warps and transforms for a GMM system with deltas, LDA or SAT. It writes no file.

    Create an estimator with `load`. The attribute `warps` is the grid of warp factors, and `model` is the model to
    decode the transformed features with: final.alimdl of a SAT system, and the MAP-adapted final.mdl of an output of
    `adapt`. The constructor, `in_space`, `pooled` and `estimate_speech` are internal, and may change.

    Args:
        scoring: The speaker-independent model, with its feature pipeline and silence phones.
        family: The warp matrices for the feature configuration.
        warps: The grid of warps.
        options: The options for the warp search and any fMLLR after it.
        adapted_model: The system's final.mdl, if it differs from the speaker-independent model.
    """

    def __init__(
        self,
        scoring: AlignmentModel,
        family: WarpFamily,
        warps: np.ndarray,
        options: EstimatorOptions,
        adapted_model: AcousticModel | None = None,
    ) -> None:
        self.scoring, self.family, self.warps, self.options = scoring, family, warps, options
        adapted_model = adapted_model or scoring.model
        self.model = adapted_model if differ_in_means_only(scoring.model, adapted_model) else scoring.model
        self.finder = WarpFinder.for_model(
            scoring.scorer, scoring.silence_pdfs, scoring.silence_weight, realign=not options.keep_boundaries
        )
        # The warp is estimated with the speaker-independent model, and fMLLR with the model for adapted features.
        self._fmllr_scorer = scoring.scorer if adapted_model is scoring.model else Scorer(adapted_model.gmms)
        self._prior_frame = model_statistics(adapted_model.gmms) if options.refine else None
        self._pdf_means = scoring.model.gmms.pdf_means
        self._space: ModelSpace | None = None
        self.refiner: Refiner | None = None

    @classmethod
    def load(
        cls,
        model_dir: PathLike,
        *,
        lang: PathLike | None = None,
        mfcc_config: PathLike | None = None,
        fbank_config: PathLike | None = None,
        refine: str = "none",
        method: str = "warped-idct",
        warp_function: str = "kaldi",
        min_warp: float = DEFAULT_MIN_WARP,
        max_warp: float = DEFAULT_MAX_WARP,
        warp_step: float = 0.01,
        silence_weight: float = 0.0,
        max_frames: int | None = None,
    ) -> VtlnEstimator:
        """Create an estimator for a Kaldi GMM system. The options have the same meaning as in the command `estimate`.

        Args:
            model_dir: A model or alignment directory: final.mdl, and any final.alimdl, final.mat and splice_opts.
            lang: The lang directory, which names the silence phones. By default the recipe's data/lang.
            mfcc_config: The compute-mfcc-feats configuration of the features. By default the model's, or the recipe's
                conf/mfcc.conf.
            fbank_config: The compute-fbank-feats configuration, for log filterbank features in place of MFCCs.
            refine: "none" for the warp alone, or "auto" to follow it by fMLLR with a prior.
            method: The method that computes the feature transform for a warp factor.
            warp_function: The frequency warping function.
            min_warp: The lowest warp factor of the grid. Children's warps are below 1.
            max_warp: The highest warp factor of the grid.
            warp_step: The spacing of the grid of warp factors.
            silence_weight: The weight of silence frames, from 0 to 1.
            max_frames: The maximum number of speech frames to use per speaker, from the start. By default the warp uses
                the first 15 s, and fMLLR uses all frames.

        Raises:
            VtlnError: A file is missing or damaged, the files are from different systems, or an option is out of range.
        """
        optional = {"lang": lang, "mfcc_config": mfcc_config, "fbank_config": fbank_config}
        paths = {"model_dir": model_dir} | {name: path for name, path in optional.items() if path is not None}
        for name, path in paths.items():
            require(isinstance(path, str | os.PathLike), f"{name}: expected a path, found {type(path).__name__}.")
        directory = Path(model_dir)
        require(model_path(directory).is_file(), f"{directory}: there is no final.mdl. Pass a model directory.")
        options = EstimatorOptions(refine=choose({"none": False, "auto": True}, refine, "value of refine"))
        lang_dir = Path(lang) if lang and not Path(lang, "words.txt").exists() else find_lang(directory, lang)
        if lang_dir is None:
            raise VtlnError(f"{directory}: found no lang directory for this model. Pass it as lang=.")
        config_file = None if mfcc_config or fbank_config else find_model_config(directory)
        config_file = config_file or read_given_config(mfcc_config, fbank_config)
        check_model_features(directory, config_file.config, config_file.name)

        model, pipeline = read_system(directory, config_file.config.dim, may_have_pitch=True)
        scoring = AlignmentModel(model, pipeline, silence_phones(lang_dir), silence_weight, max_frames)
        family = WarpFamily(config_file.config, method, warp_function, pipeline.raw_dim)
        warps = warp_grid(min_warp, max_warp, warp_step)
        family.on_grid(warps)  # reject an invalid warp function now, and not at the first estimate
        with single_blas_thread():
            return cls(scoring, family, warps, options, read_adapted_model(directory, model))

    def estimate(
        self, features: Iterable[np.ndarray], alignments: Iterable[np.ndarray | None], *, cmvn: np.ndarray | None = None
    ) -> VtlnResult:
        """Estimate the warp and the transforms of one speaker.

        Args:
            features: The speaker's utterances, each (frames, raw dim), as feats.scp has them: before CMVN.
            alignments: For each utterance, the transition-id of each frame, or None if it has no alignment. Such an
                utterance counts only for the CMVN statistics and the fit of the warp matrices, as in the command.
            cmvn: The speaker's (2, raw dim + 1) CMVN statistics, as cmvn.scp has them. By default they are accumulated
                from `features`. Pass the statistics that you will decode with.

        Raises:
            VtlnError: A shape or a length is wrong, a value is not finite, or an alignment is from another model.
        """
        features, alignments = self._checked(features), list(checked_iterator(alignments, "alignments"))
        require(
            len(alignments) == len(features), f"{len(features)} feature matrices have {len(alignments)} alignments."
        )
        stats = self._statistics_of(features, cmvn)
        utterances = []
        for index, (matrix, labels) in enumerate(zip(features, alignments, strict=True)):
            if labels is None:
                continue
            name = f"utterance {index}"
            alignment = self.scoring.alignment(checked_transition_ids(labels, name), len(matrix), name)
            utterances.append(AlignedUtterance(str(index), matrix, alignment))
        require(utterances, "no utterance has an alignment.")

        with single_blas_thread():
            estimator = self if self._space else self._with_checked_sample([features], [stats])
            speech = AlignedSpeech(self.scoring, lambda: utterances, stats)
            return estimator.estimate_speech(speech, estimator.space.candidates(features, stats))

    def with_sample(
        self, speakers: Iterable[Iterable[np.ndarray]], *, cmvn: Iterable[np.ndarray] | None = None
    ) -> VtlnEstimator:
        """Return an estimator that uses the same post-LDA warp matrices for all speakers, like the command `estimate`.

        After LDA no matrix is exactly a warp, so the closest matrix is fitted on speech by least squares. By default
        each call of `estimate` fits it on that call's speech. This method fits it once, on a sample of speakers, which
        is more reliable for short utterances.

        Args:
            speakers: For each speaker of the sample, a list of feature matrices, as `estimate` takes them. They need no
                alignments. At most 120 utterances of 40 speakers are used.
            cmvn: The CMVN statistics of each speaker. By default they are accumulated from the utterances.

        Raises:
            VtlnError: A shape or a length is wrong, or a value is not finite.
        """
        sample = [self._checked(utterances) for utterances in checked_iterator(speakers, "speakers")]
        given: list[np.ndarray | None] = [None] * len(sample) if cmvn is None else list(checked_iterator(cmvn, "cmvn"))
        require(len(sample) == len(given) > 0, f"the sample has {len(sample)} speakers, and {len(given)} statistics.")
        stats = [self._statistics_of(*pair) for pair in zip(sample, given, strict=True)]
        return self._with_checked_sample(sample, stats)

    def _with_checked_sample(
        self, speakers: Sequence[Sequence[np.ndarray]], stats: Sequence[np.ndarray]
    ) -> VtlnEstimator:
        sample = ((matrix, stats[index]) for index, chosen in choose_sample(speakers) for matrix in chosen)
        has_fake_cmvn = all(fake_columns(each).all() for each in stats)
        with single_blas_thread():
            return self.in_space(
                ModelSpace.build(self.scoring.pipeline, self.family, self.warps, sample, has_fake_cmvn)
            )

    def model_features(
        self, features: Iterable[np.ndarray], *, transform: np.ndarray | None = None, cmvn: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Return the model's input for one speaker's utterances: CMVN, deltas or LDA, and then `transform`.

        Args:
            features: The utterances, as `estimate` takes them.
            transform: The `transform` of the speaker's result. By default there is none.
            cmvn: The speaker's CMVN statistics, as `estimate` takes them.

        Raises:
            VtlnError: A shape is wrong, or a value is not finite.
        """
        features = self._checked(features)
        stats = self._statistics_of(features, cmvn)
        projected = [self.scoring.pipeline(matrix, stats) for matrix in features]
        if transform is None:
            return projected
        dim = self.scoring.pipeline.dim
        transform = checked_numbers(transform, "transform")
        shape = transform.shape
        require(shape in ((dim, dim), (dim, dim + 1)), f"the transform has the shape {shape}, not {(dim, dim + 1)}.")
        return [apply_transform(transform, matrix) for matrix in projected]

    def _checked(self, features: Iterable[np.ndarray]) -> list[np.ndarray]:
        features = list(checked_iterator(features, "features"))
        require(len(features) > 0, "there are no utterances. Pass a list with a feature matrix for each utterance.")
        raw_dim = self.scoring.pipeline.raw_dim
        return [checked_features(matrix, raw_dim, f"utterance {index}") for index, matrix in enumerate(features)]

    def _statistics_of(self, features: Sequence[np.ndarray], cmvn: np.ndarray | None) -> np.ndarray:
        raw_dim = self.scoring.pipeline.raw_dim
        if cmvn is None:
            return cmvn_stats(features, raw_dim)
        stats = checked_features(cmvn, raw_dim + 1, "cmvn", dtype=float)
        require(len(stats) == 2 and stats[0, -1] > 0, "cmvn: expected Kaldi's two rows of statistics, with a count.")
        return stats

    # The remaining members are internal to the package.

    @property
    def space(self) -> ModelSpace:
        """The `ModelSpace`, which gives each warp's transform on the model's features.

        It exists only after `with_sample` or `in_space`.
        """
        assert self._space
        return self._space

    def in_space(self, space: ModelSpace) -> VtlnEstimator:
        """Return a copy of this estimator that uses the given warp matrices, instead of fitting them to each speaker.

        Args:
            space: One matrix for each warp of this estimator's grid, which acts on the features after deltas or LDA.
        """
        estimator = copy.copy(self)
        estimator._space = space
        if self._prior_frame:
            tying = make_tying(space.pipeline, self.family.config.dim, space.spliced_moments)
            estimator.refiner = Refiner(self._prior_frame, tying)
        return estimator

    def pooled(self, speakers: Iterable[tuple[AlignedSpeech, Candidates]]) -> VtlnEstimator:
        """Return a copy with a warp prior and one fMLLR matrix on the static features, learnt from all `speakers`.

        Args:
            speakers: The speech and the candidate transforms of each speaker.
        """
        assert self.refiner
        limited = replace(self.scoring, max_frames=min(self.scoring.max_frames or SAMPLE_FRAMES, SAMPLE_FRAMES))
        curves = []

        def warped_statistics() -> Iterator[Statistics]:
            for whole, candidates in speakers:
                speech = replace(whole, scoring=limited)
                if speech.sample:
                    found = self.finder.find(speech.sample, candidates)
                    curves.append(found.estimate.scores)
                    yield self._fmllr_statistics(speech, found).after(found.estimate.transform)

        estimator = copy.copy(self)
        estimator.refiner = self.refiner.pooled(warped_statistics())
        if len(curves) < 2:
            return self
        estimator.finder = replace(self.finder, prior=learn_prior(self.warps, np.array(curves)))
        return estimator

    def estimate_speech(self, speech: AlignedSpeech, candidates: Candidates) -> VtlnResult:
        """Estimate one speaker's warp and transforms, like `estimate`, from speech that is read lazily.

        Args:
            speech: The aligned speech of one speaker.
            candidates: That speaker's candidate transforms, from `space`.
        """
        found = self._search(speech, candidates)
        refined_raw = None
        if found.refined_static is not None:
            refined_raw = self.space.before_cmvn(found.refined_static, speech.cmvn)
        elif self.refiner and not self.space.trained:
            refined_raw = self.family.static(1.0)
        return VtlnResult(
            warp=found.warp,
            interval=interval(self.warps, found.scores / found.sharpness, found.log_prior),
            frames=found.frames,
            log_likelihoods=found.scores,
            raw_transform=self.family.cached_static(found.warp).copy(),
            transform=found.transform.copy(),
            refined_raw_transform=refined_raw,
            mean_features=self._mean_features(speech, found.transform) if found.frames > 0 else None,
        )

    def _search(self, speech: AlignedSpeech, candidates: Candidates) -> Estimate:
        options = self.options
        if options.logdet_scale is not None and not options.transcript_scorer:
            search = SearchOptions(options.num_iters, options.logdet_scale, options.fit_offset)
            return search_warp(speech, candidates, search)
        if not speech.sample:
            return no_estimate(candidates)
        if options.transcript_scorer:
            return search_by_realignment(
                speech, candidates, options.transcript_scorer, self.finder, options.logdet_scale
            )

        found = self.finder.find(speech.sample, candidates)
        if self.refiner:
            return self._refine(self.refiner, speech, candidates, found)
        if options.fit_offset:
            return found.estimate._replace(
                transform=with_best_offset(speech, found.estimate.transform, candidates.block)
            )
        return found.estimate

    def _refine(self, refiner: Refiner, speech: AlignedSpeech, candidates: Candidates, found: FoundWarp) -> Estimate:
        refined = refiner.correct(self._fmllr_statistics(speech, found), found.estimate.transform)
        refined_static = None
        if candidates.static is not None:
            warp_static = candidates.static[np.searchsorted(candidates.warps, found.estimate.warp)]
            refined_static = refined.static_correction @ as_square(warp_static)
        return found.estimate._replace(transform=refined.transform, refined_static=refined_static)

    def _fmllr_statistics(self, speech: AlignedSpeech, found: FoundWarp) -> Statistics:
        """Accumulate full fMLLR statistics over all the speech, with the Gaussian posteriors of the warped frames."""
        segments = (each.weighted(self.scoring.silence_weight) for each in self._best_aligned(speech, found))
        dim = len(found.scaled_transform)
        return accumulate(in_chunks(segments, self._fmllr_scorer), dim, block=dim, transform=found.scaled_transform)

    def _best_aligned(self, speech: AlignedSpeech, found: FoundWarp) -> Iterator[AlignedFrames]:
        """Yield all of a speaker's aligned segments, either realigned under the estimated warp or as given.

        They are realigned if realignment raised the likelihood of the first segments, on which the warp was estimated.
        """
        realigner = self.finder.realigner
        if realigner is not None and self.finder.realigning_helped(speech.sample, found):
            yield found.frames
            for segment in speech.after_sample():
                yield realigner.realign(segment, found.scaled_transform)
        else:
            yield from speech.sample
            yield from speech.after_sample()

    def _mean_features(self, speech: AlignedSpeech, transform: np.ndarray) -> np.ndarray:
        before, pdf_shares = speech.first_averages()
        after = transform @ np.append(before, 1)
        return apply_transform(self.space.to_static, np.array([before, after, pdf_shares @ self._pdf_means]))
