"""A data directory's candidate transforms, in its model's feature space."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..estimation.candidates import Candidates, after_cmvn, make_candidates
from ..estimation.pipeline import Pipeline
from ..kaldi.data.datadir import DataDir, FeatureReader, Speaker
from ..support.errors import VtlnError, log
from ..support.sampling import evenly_spaced
from ..warping.config import FeatureConfig
from ..warping.matrices import MAX_PITCH_COLUMNS, WarpFamily, as_square

_SAMPLED_SPEAKERS, _SAMPLED_UTTERANCES, _SAMPLED_FRAMES = 40, 120, 2000
_SMOOTHING_FRAMES = 10


def checked_dim(data: DataDir, config: FeatureConfig, config_name: str) -> int:
    """The width of the stored features, which must be the configuration's, or that with pitch appended."""
    key, dim = data.first_width()
    if not 0 <= dim - config.dim <= MAX_PITCH_COLUMNS:
        raise VtlnError(
            f"{data.table}: utterance {key} has {dim} columns, but {config_name} gives {config.dim}.\n"
            "Pass the configuration these features were made with (--mfcc-config or --fbank-config)."
        )
    if dim > config.dim:
        log.warning(
            "%s has %d columns and %s gives %d: the rest is taken for pitch, and passes through.",
            *(data.table, dim, config_name, config.dim),
        )
    return dim


def _moments(pieces: Iterable[np.ndarray], dim: int, smoothing: float) -> np.ndarray:
    """The second moments of [frame; 1], with `smoothing` frames of their diagonal so that they can be inverted."""
    moments = np.zeros((dim + 1, dim + 1))
    for piece in pieces:
        extended = np.column_stack([piece, np.ones(len(piece), np.float32)])
        moments += extended.T @ extended
    count = moments[-1, -1]
    return (moments + smoothing * np.diag(moments.diagonal() / max(count, 1) + 1e-6)) / (count + smoothing)


def _spliced_moments(data: DataDir, pipeline: Pipeline) -> np.ndarray:
    """From a fixed sample of the directory, so that all speakers and all jobs share one fit."""
    speakers = evenly_spaced([speaker for speaker in data.speakers if speaker.utterances], _SAMPLED_SPEAKERS)

    def pieces(reader: FeatureReader) -> Iterable[np.ndarray]:
        for speaker in speakers:
            cmvn = reader.cmvn(speaker)
            for utterance in evenly_spaced(speaker.utterances, _SAMPLED_UTTERANCES // len(speakers)):
                if len(features := reader.features(utterance)):
                    yield pipeline.splice_frames(pipeline.pad([features[:_SAMPLED_FRAMES]], cmvn)[0])

    with FeatureReader(data.table, pipeline.raw_dim) as reader:
        moments = _moments(pieces(reader), pipeline.window_frames * pipeline.raw_dim, _SMOOTHING_FRAMES)
    if pipeline.norm_means:
        moments[-1, :-1] = moments[:-1, -1] = 0  # true of the whole, if not of the sample
    return moments


@dataclass(frozen=True, eq=False)
class ModelSpace:
    pipeline: Pipeline
    warps: np.ndarray
    static: np.ndarray  # (warps, raw dim, raw dim + 1)
    spliced_moments: np.ndarray | None
    given: Candidates | None = None  # matrices that Kaldi trained, in place of ours

    @classmethod
    def build(
        cls, data: DataDir, pipeline: Pipeline, family: WarpFamily, warps: np.ndarray, given: Candidates | None = None
    ) -> ModelSpace:
        static = np.array([family.static(warp) for warp in warps])
        return cls(pipeline, warps, static, None if pipeline.lda is None else _spliced_moments(data, pipeline), given)

    @cached_property
    def _common(self) -> Candidates:
        return make_candidates(self.warps, after_cmvn(self.static, self.pipeline), self.pipeline, self.spliced_moments)

    def candidates(self, speaker: Speaker, reader: FeatureReader, cmvn: np.ndarray | None) -> Candidates:
        if self.given or not self.pipeline.norm_vars:
            return self.given or self._common
        mean, deviation = self.pipeline.normaliser(cmvn)
        utterances = ((each - mean) / deviation for each in map(reader.features, speaker.utterances) if len(each))
        moments = _moments(utterances, self.pipeline.raw_dim, smoothing=1e-6)
        covariance = moments[:-1, :-1] - np.outer(moments[-1, :-1], moments[-1, :-1])
        static = after_cmvn(self.static, self.pipeline, deviation, covariance)
        return make_candidates(self.warps, static, self.pipeline, self.spliced_moments)

    @cached_property
    def to_static(self) -> np.ndarray:
        """(raw dim, dim + 1): the best guess of the normalised stored features from the model's."""
        dim = self.pipeline.raw_dim
        if self.spliced_moments is None:
            return np.eye(dim, self.pipeline.dim + 1)
        projection, first = as_square(self.pipeline.projection.astype(float)), self.pipeline.context[0] * dim
        cross = self.spliced_moments @ projection.T
        return np.linalg.solve(projection @ cross, cross[first : first + dim].T).T
