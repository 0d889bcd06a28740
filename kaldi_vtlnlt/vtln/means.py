"""Adapting a model's means: by MAP, by a warp (Panchapagesan 2006, eq. 21 and 25), or by MLLR."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..gmm.alignment import AlignedFrames, in_chunks
from ..gmm.likelihood import Scorer
from ..gmm.means import (
    NO_CLASS,
    best_per_class,
    gaussian_scores,
    map_means,
    mllr_transform,
    occupancies,
    sum_moments,
    transform_means,
)
from ..kaldi.data.datadir import FeatureReader, Speaker
from ..kaldi.model.expdir import read_symbols
from ..kaldi.model.gmm_files import AcousticModel
from ..support.atomic import PathLike
from ..support.errors import require
from ..support.processes import single_blas_thread
from ..support.textfile import fields, read_lines
from .candidates import ModelSpace
from .search import MAX_PASSES
from .speakers import SpeechSource
from .speech import AlignedSpeech, AlignmentModel, checked_features, checked_iterator, checked_transition_ids

# The weight of the MAP prior (Kaldi's tau). On 38 children and two systems, the WER was flat from 8 to 30 frames. Using
# cross-validation over speakers to choose the weight, or whether to update variances or mixture weights, did no better.
MAP_PRIOR_FRAMES = 15.0


def map_adapt(
    model: AcousticModel,
    features: Iterable[np.ndarray],
    alignments: Iterable[np.ndarray],
    *,
    prior_frames: float = MAP_PRIOR_FRAMES,
) -> AcousticModel:
    """MAP-adapt a model's means to aligned speech (Gauvain and Lee 1994), as the command `adapt` does.

    A new mean is (prior_frames * old mean + sum of the Gaussian's frames) / (prior_frames + its occupancy).

    Args:
        model: The model, from `read_model` or `VtlnEstimator.model`. It is not changed.
        features: Utterances of any speakers, each (frames, dim), in the model's feature space: after CMVN, deltas or
            LDA, and the speaker's transform. `VtlnEstimator.model_features` computes them.
        alignments: For each utterance, the transition-id of each frame.
        prior_frames: The weight of the old means, Kaldi's tau.

    Returns:
        A model with new means, which `write_model` writes for Kaldi.

    Raises:
        VtlnError: A shape or a length is wrong, a value is not finite, an alignment comes from another model, there
            are no frames, or `prior_frames` is not positive.
    """
    require(isinstance(model, AcousticModel), f"model: expected a model from read_model, found {type(model).__name__}.")
    require(0 < prior_frames < np.inf, f"prior_frames must be positive, but is {prior_frames}.")
    utterances = zip_longest(checked_iterator(features, "features"), checked_iterator(alignments, "alignments"))

    def aligned_frames() -> Iterator[AlignedFrames]:
        for index, (given, labels) in enumerate(utterances):
            name = f"utterance {index}"
            require(given is not None and labels is not None, f"{name} lacks its features or its alignment.")
            matrix, ids = checked_features(given, model.gmms.dim, name), checked_transition_ids(labels, name)
            require(len(ids) == len(matrix), f"{name} has {len(matrix)} frames, but its alignment has {len(ids)}.")
            require(model.transitions.is_path(ids), f"{name}: its transition-ids come from another model.")
            yield AlignedFrames(
                matrix, model.transitions.pdf[ids], np.ones(len(ids), np.float32), np.ones(len(ids), bool)
            )

    with single_blas_thread():
        moments = sum_moments(in_chunks(aligned_frames(), Scorer.of(model.gmms)), model.gmms)
    require(occupancies(moments).any(), "there are no frames to adapt the means to.")
    return model._replace(gmms=map_means(model.gmms, moments, prior_frames))


class AdaptedMeans(NamedTuple):
    """The Gaussian means adapted to one speaker, with the speaker's global warp and the warp of each phone class."""

    means: np.ndarray | None  # (gaussians, dim); None if there was too little speech
    warp: float = 1.0
    class_warps: Sequence[float] = ()


def _gaussian_moments(speech: AlignedSpeech, means: np.ndarray) -> np.ndarray:
    """Accumulate each Gaussian's statistics over the speech, computing the posteriors with `means` as the means."""
    gmms = replace(speech.scoring.model.gmms, means=means)
    return sum_moments(speech.scored_by(Scorer(gmms)), gmms)


def read_classes(path: PathLike, lang_dir: PathLike, model: AcousticModel) -> np.ndarray:
    """Read a file with one phone class per line, and return each Gaussian's class index (from 0), or `NO_CLASS`."""
    phones = read_symbols(Path(lang_dir) / "phones.txt")
    class_of_pdf = np.full(model.gmms.num_pdfs, NO_CLASS)
    for index, line in enumerate(read_lines(path)):
        names = fields(line)
        # A phone name also matches its position-dependent forms, such as AA_B.
        phone_ids = [number for name, number in phones.items() if name in names or name.rpartition("_")[0] in names]
        require(phone_ids, f"{path}: class {index + 1} has no phone of {lang_dir}/phones.txt.")
        pdfs = model.transitions.pdf[np.isin(model.transitions.phone, phone_ids)]
        require(
            (class_of_pdf[pdfs] == NO_CLASS).all(),
            f"{path}: class {index + 1} shares a phone or a pdf with an earlier class.",
        )
        class_of_pdf[pdfs] = index
    return class_of_pdf[model.gmms.pdf_of_gaussian]


def search_warped_means(
    speech: AlignedSpeech, warps: np.ndarray, transforms: np.ndarray, classes: np.ndarray, min_count: float
) -> AdaptedMeans:
    """Find the most likely warp of the means: one for the whole model, and one for each class with `min_count` frames.

    This is expectation-maximisation: each pass takes its Gaussian posteriors from the means of the previous one.
    """
    gmms = speech.scoring.model.gmms
    means = gmms.means
    found = np.ones(classes.max() + 2)  # the warp of each class, then the global one
    for _ in range(MAX_PASSES):
        moments = _gaussian_moments(speech, means)
        counts = occupancies(moments)
        if not counts.any():
            return AdaptedMeans(means=None, class_warps=found[:-1].tolist())
        best = best_per_class(gaussian_scores(gmms, moments, transforms), counts, classes, min_count)

        means = np.empty_like(means)
        for index in np.unique(best):
            members = best[classes] == index
            means[members] = transform_means(gmms.means[members], transforms[index])

        previous, found = found, warps[best]
        if np.array_equal(found, previous):
            break
    return AdaptedMeans(means, warp=float(found[-1]), class_warps=found[:-1].tolist())


def mllr_means(speech: AlignedSpeech, min_count: float) -> AdaptedMeans:
    """Adapt all means with one full MLLR transform. With fewer than `min_count` frames, the result has no means."""
    gmms = speech.scoring.model.gmms
    moments = _gaussian_moments(speech, gmms.means)
    if occupancies(moments).sum() >= max(min_count, 1):
        return AdaptedMeans(transform_means(gmms.means, mllr_transform(gmms, moments)))
    return AdaptedMeans(means=None)


def adapt_each_speaker(
    scoring: AlignmentModel,
    source: SpeechSource,
    space: ModelSpace | None,
    warps: np.ndarray,
    given_warps: Mapping[str, float],
    classes: np.ndarray,
    min_count: float,
    speakers: Iterable[Speaker],
) -> Iterator[tuple[str, AdaptedMeans]]:
    """Yield each speaker's id and adapted means. This is the work of one job of `adapt-means`.

    If `space` is None, the means are adapted by MLLR. Otherwise they are warped, by the speaker's entry in
    `given_warps` or else by the most likely of `warps`.
    """
    with FeatureReader(source.table, scoring.pipeline.raw_dim) as reader:
        for speaker in speakers:
            speech = source.speech(scoring, reader, speaker.utterances, reader.cmvn(speaker))
            if space is None:
                yield speaker.name, mllr_means(speech, min_count)
                continue
            transforms = space.candidates(map(reader.features, speaker.utterances), speech.cmvn).transforms
            if warp := given_warps.get(speaker.name):
                means = transform_means(scoring.model.gmms.means, transforms[np.searchsorted(warps, warp)])
                yield speaker.name, AdaptedMeans(means, warp)
            else:
                yield speaker.name, search_warped_means(speech, warps, transforms, classes, min_count)
