"""Estimation for all the speakers of a data directory, whose features and alignments are read as they are needed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ..gmm.pipeline import Pipeline, fake_columns
from ..kaldi.data.datadir import DataDir, FeatureReader, Speaker, StoredUtterance
from ..kaldi.data.speaker_jobs import map_speakers
from ..kaldi.model.expdir import check_same_phones
from ..kaldi.model.labels import LabelSource
from ..kaldi.results import VtlnResult
from ..kaldi.tables.values import Posteriors
from ..support.atomic import SCRATCH, PathLike
from ..support.errors import VtlnError, log, require, warn_about
from ..support.jobs import Jobs
from ..support.sampling import evenly_spaced
from ..support.spool import Spool
from ..warping.matrices import WarpFamily
from .candidates import Candidates, ModelSpace, choose_sample
from .estimator import VtlnEstimator
from .speech import AlignedSpeech, AlignedUtterance, Alignment, AlignmentModel, pack_posteriors

_POOLED_UNITS = 200  # --pool uses the start of the speech of at most this many speakers or utterances


@dataclass(frozen=True)
class SpeechSource:
    """The location of a data directory's features and alignments. It is small, so that it can be sent to jobs."""

    table: Path  # feats.scp or wav.scp
    labels_name: str  # the alignment directory or rspecifier, which messages name

    def alignment(self, scoring: AlignmentModel, utterance: StoredUtterance, num_frames: int) -> Alignment:
        assert utterance.labels
        return scoring.alignment(utterance.labels.load(), num_frames, f"{self.labels_name}: utterance {utterance.key}")

    def speech(
        self, scoring: AlignmentModel, reader: FeatureReader, utterances: Sequence[StoredUtterance], cmvn: np.ndarray
    ) -> AlignedSpeech:
        """Return a lazy reader of one speaker's aligned speech. Utterances without labels are skipped."""

        def read() -> Iterator[AlignedUtterance]:
            for utterance in utterances:
                if utterance.labels:
                    features = reader.features(utterance)
                    alignment = self.alignment(scoring, utterance, len(features))
                    yield AlignedUtterance(utterance.key, features, alignment, utterance.words)

        return AlignedSpeech(scoring, read, cmvn)


def attach_alignments(
    data: DataDir, lang_dir: PathLike, source: LabelSource, staging: Path
) -> tuple[DataDir, SpeechSource]:
    """Spool the alignments or posteriors to a scratch file for the jobs, and report keys that do not match `data`.

    Returns `data` with a reference to each utterance's labels, and the `SpeechSource` for reading them.
    """
    check_same_phones(lang_dir, source.model_dir)
    name = source.name
    wanted = data.utt2spk
    seen, foreign = set(), []

    def wanted_labels() -> Iterator[tuple[str, np.ndarray]]:
        for key, labels in source.read():
            if key in seen:
                raise VtlnError(f"{name}: duplicate key {key}.")
            if key in wanted:
                seen.add(key)
                yield key, pack_posteriors(*labels) if isinstance(labels, Posteriors) else labels
            else:
                foreign.append(key)

    data = data.with_labels(Spool(staging / SCRATCH / "labels").add(wanted_labels()))
    require(seen, f"{name}: it has none of the utterances of {data.path}.")
    warn_about(foreign, f"{name}: utterances are not in {data.path}")
    if len(seen) < len(wanted):
        log.info("%d of %d utterances have no alignment and are not used.", len(wanted) - len(seen), len(wanted))
    return data, SpeechSource(data.table, name)


def adaptation_units(speaker: Speaker, per_utterance: bool) -> list[tuple[str, Sequence[StoredUtterance]]]:
    """Return (key, utterances) for each unit that gets a warp: the speaker, or with `per_utterance` each utterance."""
    if per_utterance:
        return [(utterance.key, [utterance]) for utterance in speaker.utterances]
    return [(speaker.name, speaker.utterances)]


def model_space(data: DataDir, pipeline: Pipeline, family: WarpFamily, warps: np.ndarray) -> ModelSpace:
    """Build the `ModelSpace`, which converts each warp's matrix to a transform on the model's features.

    With LDA the conversion is fitted on a fixed sample of `data`, so that all speakers and jobs use the same fit.
    """
    with FeatureReader(data.table, pipeline.raw_dim) as reader:

        def sample() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for index, utterances in choose_sample([speaker.utterances for speaker in data.speakers]):
                cmvn = reader.cmvn(data.speakers[index])
                yield from ((reader.features(utterance), cmvn) for utterance in utterances)

        speakers = (speaker for speaker in data.speakers if speaker.utterances)
        has_fake_cmvn = all(speaker.cmvn_entry and fake_columns(reader.cmvn(speaker)).all() for speaker in speakers)
        return ModelSpace.build(pipeline, family, warps, sample(), has_fake_cmvn)


def pool_speakers(estimator: VtlnEstimator, data: DataDir, source: SpeechSource, per_utterance: bool) -> VtlnEstimator:
    """Return `estimator` with a warp prior and a shared tied fMLLR transform learnt from the speakers of `data`.

    This runs before the jobs, so the result does not depend on the number of jobs.
    """
    units = [
        (speaker, utterances)
        for speaker in data.speakers
        for _, utterances in adaptation_units(speaker, per_utterance)
        if any(utterance.labels for utterance in utterances)
    ]

    def sample() -> Iterator[tuple[AlignedSpeech, Candidates]]:
        with FeatureReader(source.table, estimator.family.dim) as reader:
            for speaker, utterances in evenly_spaced(units, _POOLED_UNITS):
                cmvn = reader.cmvn(speaker)
                candidates = estimator.space.candidates(map(reader.features, speaker.utterances), cmvn)
                yield source.speech(estimator.scoring, reader, utterances, cmvn), candidates

    return estimator.pooled(sample())


def estimate_speakers(
    estimator: VtlnEstimator, data: DataDir, source: SpeechSource, jobs: Jobs, per_utterance: bool = False
) -> Iterable[tuple[str, VtlnResult]]:
    """Run the estimation in jobs, and return (key, result) for each speaker, or with `per_utterance` each utterance."""
    return map_speakers(partial(_estimate, estimator, source, per_utterance), data.speakers, jobs, "estimate")


def _estimate(
    estimator: VtlnEstimator, source: SpeechSource, per_utterance: bool, speakers: Iterable[Speaker]
) -> Iterator[tuple[str, VtlnResult]]:
    with FeatureReader(source.table, estimator.family.dim) as reader:
        for speaker in speakers:
            cmvn = reader.cmvn(speaker)
            candidates = estimator.space.candidates(map(reader.features, speaker.utterances), cmvn)
            for key, utterances in adaptation_units(speaker, per_utterance):
                yield (
                    key,
                    estimator.estimate_speech(source.speech(estimator.scoring, reader, utterances, cmvn), candidates),
                )
