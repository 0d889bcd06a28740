"""The ways in which `adapt-means` can work. `choose_mode` picks one from the options.

SearchedWarps   the default, with or without --phone-classes
GivenWarps      --warps
Mllr            --adaptation=mllr
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..gmm.likelihood import Scorer
from ..gmm.means import NO_CLASS, best_per_class, gaussian_scores, mllr_transform, occupancies, transform_means
from ..kaldi.data.datadir import DataDir, Speaker
from ..kaldi.model.expdir import read_symbols
from ..kaldi.model.gmm_files import AcousticModel
from ..kaldi.tables.reading import read_warps
from ..support.atomic import PathLike
from ..support.errors import abbreviate_keys, choose, require
from ..support.textfile import fields, read_lines
from ..warping.matrices import WarpFamily
from .candidates import ModelSpace, WarpGrid
from .search import MAX_PASSES
from .speech import AlignedData, AlignedSpeech


class AdaptedMeans(NamedTuple):
    """What was found for one speaker."""

    means: np.ndarray | None  # (gaussians, dim); None if there was too little speech
    warp: float = 1.0
    class_warps: Sequence[float] = ()


# Adapts the means to one speaker. It is sent to the jobs, so it must pickle.
Adapter = Callable[[Speaker, AlignedSpeech], AdaptedMeans]


class MeansMode(ABC):
    @property
    def has_warps(self) -> bool:
        return True

    @property
    def has_class_warps(self) -> bool:
        return False

    def check_speakers(self, data: DataDir) -> None:  # noqa: B027 (most modes take any speaker)
        """Refuse speakers that this mode cannot serve, before any work is done."""

    @abstractmethod
    def make_adapter(self, data: DataDir, aligned: AlignedData, family: WarpFamily) -> Adapter:
        """Prepare the adapter. This runs once, before the jobs, so its result does not depend on their number."""


def _space_of_means(data: DataDir, aligned: AlignedData, family: WarpFamily, warps: np.ndarray) -> ModelSpace:
    # A warp takes this speaker's features to the model's speakers. The means go the other way.
    return ModelSpace.build(data, aligned.pipeline, family, 1 / warps)


def _gaussian_moments(speech: AlignedSpeech, means: np.ndarray) -> np.ndarray:
    """Sum `TileLayout.moments` of all the speech, with the posteriors of the model if it had these means."""
    gmms = replace(speech.data.model.gmms, means=means)
    total = np.zeros((len(means), 2 * gmms.dim + 1))
    for frames in speech.scored_by(Scorer(gmms)):
        moments, _ = frames.layout.moments(frames.features)
        total += moments
    return total


def _read_classes(path: PathLike, lang_dir: PathLike, model: AcousticModel) -> np.ndarray:
    """Find for each Gaussian the line of the file that names its phone, from 0, or else NO_CLASS."""
    phones = read_symbols(Path(lang_dir) / "phones.txt")
    class_of_pdf = np.full(model.gmms.num_pdfs, NO_CLASS)
    for index, line in enumerate(read_lines(path)):
        names = fields(line)
        # A name also stands for its position-dependent forms, such as AA_B.
        phone_ids = [number for name, number in phones.items() if name in names or name.rpartition("_")[0] in names]
        require(phone_ids, f"{path}: class {index + 1} has no phone of {lang_dir}/phones.txt.")
        pdfs = model.transitions.pdf[np.isin(model.transitions.phone, phone_ids)]
        require(
            (class_of_pdf[pdfs] == NO_CLASS).all(),
            f"{path}: class {index + 1} shares a phone or a pdf with an earlier class.",
        )
        class_of_pdf[pdfs] = index
    return class_of_pdf[model.gmms.pdf_of_gaussian]


@dataclass(frozen=True, eq=False)
class SearchedWarps(MeansMode):
    """The warp of the means that suits the speech best: one for the whole model, and one for each class of phones."""

    warps: np.ndarray
    phone_classes: PathLike | None
    lang_dir: PathLike
    min_count: float  # frames that a class needs for a warp of its own

    @property
    def has_class_warps(self) -> bool:
        return bool(self.phone_classes)

    def make_adapter(self, data: DataDir, aligned: AlignedData, family: WarpFamily) -> Adapter:
        space = _space_of_means(data, aligned, family, self.warps)
        if self.phone_classes:
            classes = _read_classes(self.phone_classes, self.lang_dir, aligned.model)
        else:
            classes = np.full(len(aligned.model.gmms.weights), NO_CLASS)
        return partial(self._adapt, space, classes)

    def _adapt(self, space: ModelSpace, classes: np.ndarray, speaker: Speaker, speech: AlignedSpeech) -> AdaptedMeans:
        """Expectation-maximisation: each pass takes its Gaussian posteriors from the means of the last."""
        gmms = speech.data.model.gmms
        transforms = space.candidates(speaker, speech.reader, speech.cmvn).transforms
        num_classes = classes.max() + 1
        means = gmms.means
        warps = np.ones(num_classes + 1)  # that of each class, then the global one
        for _ in range(MAX_PASSES):
            moments = _gaussian_moments(speech, means)
            counts = occupancies(moments)
            if not counts.any():
                return AdaptedMeans(means=None, class_warps=warps[:-1].tolist())
            best = best_per_class(gaussian_scores(gmms, moments, transforms), counts, classes, self.min_count)

            means = np.empty_like(means)
            for index in np.unique(best):
                members = best[classes] == index
                means[members] = transform_means(gmms.means[members], transforms[index])

            previous_warps = warps
            warps = self.warps[best]
            if np.array_equal(warps, previous_warps):
                break
        return AdaptedMeans(means, warp=float(warps[-1]), class_warps=warps[:-1].tolist())


@dataclass(frozen=True, eq=False)
class GivenWarps(MeansMode):
    """Each speaker's warp comes from a table, with no search."""

    table: PathLike
    warp_of_speaker: dict[str, float]

    def check_speakers(self, data: DataDir) -> None:
        missing = [speaker.name for speaker in data.speakers if speaker.name not in self.warp_of_speaker]
        require(not missing, f"{self.table}: there is no warp for {abbreviate_keys(missing)}.")

    def make_adapter(self, data: DataDir, aligned: AlignedData, family: WarpFamily) -> Adapter:
        warps = np.unique(list(self.warp_of_speaker.values()))
        return partial(self._adapt, _space_of_means(data, aligned, family, warps), warps)

    def _adapt(self, space: ModelSpace, warps: np.ndarray, speaker: Speaker, speech: AlignedSpeech) -> AdaptedMeans:
        warp = self.warp_of_speaker[speaker.name]
        transforms = space.candidates(speaker, speech.reader, speech.cmvn).transforms
        transform = transforms[np.searchsorted(warps, warp)]
        return AdaptedMeans(transform_means(speech.data.model.gmms.means, transform), warp)


@dataclass(frozen=True)
class Mllr(MeansMode):
    """One full matrix on all the means."""

    min_count: float  # frames that a speaker needs

    @property
    def has_warps(self) -> bool:
        return False

    def make_adapter(self, data: DataDir, aligned: AlignedData, family: WarpFamily) -> Adapter:
        return self._adapt

    def _adapt(self, speaker: Speaker, speech: AlignedSpeech) -> AdaptedMeans:
        gmms = speech.data.model.gmms
        moments = _gaussian_moments(speech, gmms.means)
        if occupancies(moments).sum() >= max(self.min_count, 1):
            return AdaptedMeans(transform_means(gmms.means, mllr_transform(gmms, moments)))
        return AdaptedMeans(means=None)


def choose_mode(
    grid: WarpGrid,
    *,
    lang_dir: PathLike,
    adaptation: str,
    warps: PathLike | None,
    phone_classes: PathLike | None,
    min_count: float,
) -> MeansMode:
    """Pick the mode that these options of `adapt-means` ask for. Options that contradict it are refused."""
    is_mllr = choose({"warp": False, "mllr": True}, adaptation, "adaptation")
    asked_for = [option for option in (is_mllr, warps, phone_classes) if option]
    require(len(asked_for) <= 1, "--adaptation=mllr, --warps and --phone-classes exclude each other.")
    if warps:
        return GivenWarps(warps, read_warps(warps))
    grid_warps = grid.warps()  # refuses a bad grid, for MLLR too
    if is_mllr:
        return Mllr(min_count)
    return SearchedWarps(grid_warps, phone_classes, lang_dir, min_count)
