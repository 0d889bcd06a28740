"""Online estimation of a speaker's warp and transform, updated as the speech arrives."""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Iterable, Mapping

import numpy as np

from ..gmm.alignment import AlignedFrames
from ..gmm.fmllr import Statistics, accumulate
from ..gmm.pipeline import Pipeline
from ..kaldi.model.gmm_files import AcousticModel
from ..support.atomic import PathLike, atomic_file
from ..support.errors import VtlnError, choose, require
from ..warping.comparison import KNEES, LAYOUT, decode_config, differences, encode_config
from ..warping.config import FeatureConfig
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid
from ..warping.matrices import WarpFamily, fits_with_pitch, identity
from .candidates import ModelSpace
from .estimator import EstimatorOptions, VtlnEstimator
from .posterior import interval, nearest_to_mean
from .search import exact_scores
from .speech import AlignmentModel
from .warp_finder import SpeechMoments

_VERSION = 1


def _checksum(model: AcousticModel) -> int:
    """Compute a checksum of the means, as a model file stores them."""
    stored_means = (model.gmms.means * model.gmms.precisions).astype(np.float32)
    return zlib.crc32(stored_means.tobytes())


class StreamingEstimator:
    """Estimates one speaker's VTLN transform online, for a GMM model on mean-normalised features with deltas.

    The state is a log-likelihood for each warp and one set of statistics, so the cost of an update does not grow with
    the amount of earlier speech.

    Args:
        model: The acoustic model, from `read_model`. It must not use LDA or variance normalisation.
        config: The configuration of the features, before their deltas.
        silence_phones: The ids of the silence phones, as in phones/silence.csl. Their frames are not used.
        delta_order: The orders of deltas that the model takes.
        refine: "none" for the warp alone; "auto" follows the warp by fMLLR with a prior.
        method: The method that computes the warp matrices; `kaldi-vtlnlt list methods` shows the choices.
        warp_function: The frequency warping function.
        min_warp: The lowest warp of the grid. Children's warps are below 1.
        max_warp: The highest warp of the grid.
        warp_step: The spacing of the grid.

    Raises:
        VtlnError: The model's dimension does not match `config` and `delta_order`, or an option is unknown or out of
            range.
    """

    def __init__(
        self,
        model: AcousticModel,
        config: FeatureConfig,
        *,
        silence_phones: Iterable[int],
        delta_order: int = 2,
        refine: str = "none",
        method: str = "warped-idct",
        warp_function: str = "kaldi",
        min_warp: float = DEFAULT_MIN_WARP,
        max_warp: float = DEFAULT_MAX_WARP,
        warp_step: float = 0.01,
    ) -> None:
        dim = model.gmms.dim
        pipeline = Pipeline(dim // (delta_order + 1), delta_order=delta_order)
        require(
            pipeline.dim == dim and fits_with_pitch(pipeline.raw_dim, config.dim),
            f"the model has {dim} dimensions, which are not {config.dim} features with {delta_order} orders of deltas.",
        )
        warps = warp_grid(min_warp, max_warp, warp_step)
        family = WarpFamily(config, method, warp_function, pipeline.raw_dim)
        scoring = AlignmentModel(model, pipeline, list(silence_phones))
        is_refined = choose({"none": False, "auto": True}, refine, "value of refine")
        estimator = VtlnEstimator(scoring, family, warps, EstimatorOptions(refine=is_refined, keep_boundaries=True))
        estimator = estimator.in_space(ModelSpace.build(pipeline, family, warps))
        self._scoring, self._finder, self._refiner = scoring, estimator.finder, estimator.refiner
        self._candidates = estimator.space.candidates()
        # A saved state records its model and options, so that a different estimator cannot restore it.
        self._setup = f"{_checksum(model)} {refine} {method} {warp_function} {warps.tolist()}"
        self._config = config
        self._delta_order = delta_order

        # The state.
        self._count = 0.0
        self._scores = np.zeros(len(warps))  # the log-likelihood of all speech so far, at each warp
        self._moments = SpeechMoments.zero(dim)
        self._statistics = Statistics.zero(dim, block=dim)  # only the refiner needs them
        self._cached_transform: np.ndarray | None = None

    def update(self, features: np.ndarray, alignment: np.ndarray) -> None:
        """Update the estimate with the speaker's next frames and their alignment.

        Args:
            features: (frames, dim), after mean normalisation and deltas, but before any transform.
            alignment: The transition-id of each frame, from this model.

        Raises:
            VtlnError: The shapes do not match, a feature is not finite, or a transition-id is not in the model.
        """
        features = np.asarray(features)
        alignment = np.asarray(alignment, np.intp)
        dim = self._candidates.dim
        require(
            alignment.ndim == 1 and features.shape == (len(alignment), dim),
            f"expected {alignment.size} x {dim} features for this alignment, found {features.shape}.",
        )
        require(np.isfinite(features).all(), "the features contain NaN or infinity.")
        require(
            self._scoring.model.transitions.has_ids(alignment),
            "the alignment's transition-ids come from another model.",
        )
        is_speech = self._scoring.is_speech[alignment]
        if not is_speech.any():
            return
        pdfs = self._scoring.model.transitions.pdf[alignment[is_speech]]
        speech = AlignedFrames(
            features[is_speech], pdfs, weights=np.ones(len(pdfs)), is_speech=np.ones(len(pdfs), bool)
        )
        # The frames are not kept, so their log-likelihoods are computed once, with the variances seen so far.
        self._moments += self._finder.standardiser.moments(speech)
        transforms = self._finder.standardiser.standardise(self._candidates.transforms, self._moments)
        frames = speech.arranged(self._scoring.scorer)
        scores, count = exact_scores([frames], transforms)
        self._scores = self._scores + scores
        self._count += count
        self._cached_transform = None
        if self._refiner:
            # The warp now reflects the new frames too, so their Gaussian posteriors are more accurate.
            self._statistics += accumulate([frames], dim, block=dim, transform=transforms[self._best])

    @property
    def _best(self) -> int:
        return nearest_to_mean(self._candidates.warps, self._scores, self._finder.prior)

    @property
    def num_frames(self) -> int:
        """The number of speech frames seen so far."""
        return round(self._count)

    @property
    def warp(self) -> float:
        """The current warp, as Kaldi's `--vtln-warp` takes it. It is 1 until there is speech."""
        if not self._count:
            return 1.0
        return float(self._candidates.warps[self._best])

    @property
    def interval(self) -> tuple[float, float]:
        """The 90% credible interval of the current warp, as (low, high)."""
        warps = self._candidates.warps
        return interval(warps, self._scores, self._finder.prior.log_density(warps))

    @property
    def transform(self) -> np.ndarray:
        """The current (dim, dim + 1) transform, for `apply_transform`."""
        if self._cached_transform is None:
            self._cached_transform = self._compute_transform()
        return self._cached_transform.copy()

    def _compute_transform(self) -> np.ndarray:
        if not self._count:
            return identity(self._candidates.dim)
        transform = self._candidates.transforms[self._best]
        if self._refiner:
            return self._refiner.correct(self._statistics, transform).transform
        return transform

    def save(self, path: PathLike) -> None:
        """Save the estimator's state to a file, so that `restore` can resume from it.

        Args:
            path: The file to write, in NumPy's .npz format. It is written atomically.

        Raises:
            VtlnError: The file cannot be created.
            OSError: Writing fails, for example on a full disk.
        """
        with atomic_file(path) as stream:
            np.savez(
                stream,
                version=_VERSION,
                setup=self._setup,
                features=json.dumps(encode_config(self._config)),
                delta_order=self._delta_order,
                is_speech=self._scoring.is_speech,
                count=self._count,
                scores=self._scores,
                observed=self._moments.observed,
                expected=self._moments.expected,
                linear=self._statistics.linear,
                quadratic=self._statistics.quadratic,
            )

    def restore(self, path: PathLike) -> None:
        """Replace the estimator's state with a saved state.

        Args:
            path: A file that `save` wrote, from an estimator with the same model and options.

        Raises:
            VtlnError: The file is missing or damaged, comes from a later release, or was saved with another model,
                other features or other options.
        """
        try:
            with np.load(path) as state:
                version = state["version"]
                require(version == _VERSION, f"{path}: format version {version} needs a later release.")
                require(state["setup"] == self._setup, f"{path}: it was saved with another model or other options.")
                self._check_features(state, path)
                scores = state["scores"]
                count = float(state["count"])
                statistics = Statistics(count, state["linear"], state["quadratic"], constant=0.0)
                moments = SpeechMoments.zero(self._candidates.dim)  # the first release saved none
                if "observed" in state:
                    moments = SpeechMoments(state["observed"], state["expected"])
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise VtlnError(f"{path}: cannot read a streaming estimator's state: {error}") from error
        self._count = count
        self._scores = scores
        self._moments = moments
        self._statistics = statistics
        self._cached_transform = None

    def _check_features(self, state: Mapping[str, np.ndarray], path: PathLike) -> None:
        if "features" not in state:
            return  # the first release did not save them
        saved = decode_config(json.loads(str(state["features"])), path)
        difference = differences(saved, self._config, (*LAYOUT, *KNEES))
        require(not difference, f"{path}: it was saved with other features: {difference}.")
        require(state["delta_order"] == self._delta_order, f"{path}: it was saved with another order of deltas.")
        require(
            np.array_equal(state["is_speech"], self._scoring.is_speech),
            f"{path}: it was saved with other silence phones.",
        )
