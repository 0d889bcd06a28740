"""Estimation while the speech is still coming in."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Iterable

import numpy as np

from ..estimation.candidates import after_cmvn, make_candidates
from ..estimation.likelihood import Frames, Scorer
from ..estimation.pipeline import Pipeline
from ..estimation.posterior import interval, mean_warp
from ..estimation.refine import Refiner
from ..estimation.search import exact_scores
from ..estimation.statistics import Statistics, accumulate
from ..kaldi.models.model import AcousticModel
from ..support.atomic import PathLike, atomic_file
from ..support.errors import VtlnError, choose, require
from ..warping.config import FeatureConfig
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid
from ..warping.matrices import MAX_PITCH_COLUMNS, WarpFamily, identity

_VERSION = 1


class StreamingEstimator:
    """One speaker's transform, for a model on mean-normalised features with deltas.

    Its state is a likelihood for each warp and one set of statistics, so an update costs the same however much
    came before.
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
            pipeline.dim == dim and 0 <= pipeline.raw_dim - config.dim <= MAX_PITCH_COLUMNS,
            f"the model has {dim} dimensions, which are not {config.dim} features with {delta_order} orders of deltas.",
        )
        warps, family = (
            warp_grid(min_warp, max_warp, warp_step),
            WarpFamily(config, method, warp_function, pipeline.raw_dim),
        )
        self._candidates = make_candidates(
            warps, after_cmvn(np.array([family.static(w) for w in warps]), pipeline), pipeline
        )
        self._refiner = None
        if choose({"none": False, "auto": True}, refine, "value of refine"):
            self._refiner = Refiner.for_model(model.gmms, pipeline.raw_dim)
            self._candidates = self._refiner.rescale(self._candidates)
        self._transitions, self._scorer = model.transitions, Scorer(model.gmms)
        self._is_speech = ~np.isin(model.transitions.phone, list(silence_phones))
        self._scores, self._statistics, self._count = np.zeros(len(warps)), Statistics.zero(dim, dim), 0.0
        self._transform: np.ndarray | None = None
        stored_means = (model.gmms.means * model.gmms.precisions).astype(np.float32)
        self._setup = f"{zlib.crc32(stored_means.tobytes())} {refine} {method} {warp_function} {warps.tolist()}"

    def update(self, features: np.ndarray, alignment: np.ndarray) -> None:
        """Add (frames, dim) untransformed features as the model takes them, with a transition-id for each."""
        features, alignment, dim = np.asarray(features), np.asarray(alignment, np.intp), self._candidates.dim
        require(
            alignment.ndim == 1 and features.shape == (len(alignment), dim),
            f"expected {alignment.size} x {dim} features for this alignment, found {features.shape}.",
        )
        require(np.isfinite(features).all(), "the features hold NaN or infinity.")
        require(self._transitions.has_ids(alignment), "the alignment's transition-ids come from another model.")
        speech = self._is_speech[alignment]
        if not speech.any():
            return
        frames = Frames.arrange(
            self._scorer, features[speech], self._transitions.pdf[alignment[speech]], np.ones(speech.sum())
        )
        scores, count = exact_scores([frames], self._candidates)
        self._scores, self._count, self._transform = self._scores + scores, self._count + count, None
        if self._refiner:
            # The new frames have moved the warp by now, which gives them better Gaussian posteriors.
            self._statistics += accumulate([frames], dim, dim, self.transform)
            self._transform = None

    @property
    def num_frames(self) -> int:
        """The speech frames so far."""
        return round(self._count)

    @property
    def warp(self) -> float:
        if not self._count:
            return 1.0
        if self._refiner:
            return mean_warp(self._candidates.warps, self._scores, self._refiner.warp_prior)
        return float(self._candidates.warps[self._scores.argmax()])

    @property
    def interval(self) -> tuple[float, float]:
        """The 90% interval of the warp."""
        warps = self._candidates.warps
        return interval(warps, self._scores, self._refiner.warp_prior.log_density(warps) if self._refiner else 0.0)

    @property
    def transform(self) -> np.ndarray:
        """The current (dim, dim + 1) transform, for `apply_transform`."""
        if self._transform is None:
            warped = self._candidates.between(self.warp) if self._count else identity(self._candidates.dim)
            self._transform = (
                self._refiner.correct(self._statistics, warped) if self._refiner and self._count else warped
            )
        return self._transform.copy()

    def save(self, path: PathLike) -> None:
        with atomic_file(path) as stream:
            arrays = {
                "scores": self._scores,
                "linear": self._statistics.linear,
                "quadratic": self._statistics.quadratic,
            }
            np.savez(stream, version=_VERSION, setup=self._setup, count=self._count, **arrays)  # type: ignore[arg-type]

    def restore(self, path: PathLike) -> None:
        """Go on from a state that an estimator with the same model and options saved."""
        try:
            with np.load(path) as state:
                require(
                    state["version"] == _VERSION, f"{path}: format version {state['version']} needs a later release."
                )
                require(state["setup"] == self._setup, f"{path}: it was saved with another model or other options.")
                scores, count = state["scores"], float(state["count"])
                statistics = Statistics(count, state["linear"], state["quadratic"], 0.0)
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise VtlnError(f"{path}: cannot read a streaming estimator's state: {error}") from error
        self._scores, self._count, self._statistics, self._transform = scores, count, statistics, None
