"""The passes of a GMM system over segments of speech: decoding, aligning, and estimating transforms and means."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..engine.alignment import align_speakers
from ..engine.decoding import Decoded, Search, decode_speakers
from ..engine.system import System
from ..importers.corpus import Utterance
from ..kaldi.data.datadir import Speaker
from ..kaldi.model.expdir import Graph, read_adapted_model, read_system, silence_phones
from ..kaldi.results import VtlnResult
from ..support.errors import require
from ..support.spool import Spool, Spooled
from ..vtln.estimator import EstimatorOptions, VtlnEstimator
from ..vtln.means import map_adapt
from ..vtln.speakers import SpeechSource, estimate_speakers, model_space
from ..vtln.speech import AlignmentModel
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP, warp_grid
from .adapter import Workspace
from .evidence import Hypothesis
from .gmm_features import FeatureSegments
from .gmm_system import GmmSystem
from .sampling import Segment, locate_words

_TRANSCRIPT_SEARCH = Search(beam=16.0)  # wide, because a transcript graph cannot recover from pruning the right path
_MOST_WORDS_PER_SECOND = 8  # conversation has about three
# Above this many Gaussians, likelihoods cost more than the search, and decoding dominates the time of `adapt`.
_LARGE_MODEL = 30_000
_LARGE_MODEL_STRIDE = 3  # docs/performance.md has what this costs in WER
_LEAST_DEVIATION = 1e-6  # for a dimension that is constant

HeldOut = frozenset[str]  # the keys of the utterances that a fold tests on


class SegmentAlignments(NamedTuple):
    labels: dict[str, Spooled]  # the transition-ids, by the key of the segment
    by_transcript: list[Segment]  # aligned with their transcripts; the others have the best path from decoding
    failed: list[str]  # the transcribed segments that did not align, and were decoded


class GmmFit(NamedTuple):
    system: System  # the adapted system, for decoding
    results: Iterable[tuple[str, VtlnResult]]  # of each speaker
    grid: np.ndarray
    alignments: SegmentAlignments
    is_identity: bool = False
    has_new_means: bool = False


class GmmPasses:
    """Runs one GMM system on segments of speech.

    Attributes:
        speaker_independent: The system with the speaker-independent model, used to align and to evaluate warps.
        baseline: The user's system before adaptation. It is the same as `speaker_independent`, unless the model is an
            output of `adapt` with MAP-adapted means. Transformed features are decoded with its model, and MAP
            adaptation starts from it.
        sat_model: The system's final.mdl.
        fixed_graph: The decoding graph, or None if each fold builds one from its training transcripts.
    """

    def __init__(
        self, system: GmmSystem, features: FeatureSegments, transcribed: Sequence[Utterance], workspace: Workspace
    ) -> None:
        self._system, self._features, self._transcribed = system, features, transcribed
        self._jobs, self._scratch = workspace.jobs, workspace.scratch
        model, pipeline = read_system(system.model_dir, features.family.dim)
        self.sat_model = read_adapted_model(system.model_dir, model)
        self.scoring = AlignmentModel(model, pipeline, silence_phones(system.lang))
        warps = warp_grid(DEFAULT_MIN_WARP, DEFAULT_MAX_WARP, 0.01)
        self._estimator = VtlnEstimator(
            self.scoring, features.family, warps, EstimatorOptions(refine=True), self.sat_model
        )
        self.speaker_independent = System(model, pipeline, features.table)
        self.baseline = replace(self.speaker_independent, model=self._estimator.model)
        self.fixed_graph = system.fixed_graph(transcribed, model.transitions, self._scratch / "HCLG.fst")

        self._spool = Spool(self._scratch / "alignments")
        self._unigrams: dict[HeldOut, Graph] = {}
        # The unadapted system's results do not depend on the fold, so they are cached.
        self._forced: dict[str, Spooled] = {}
        self._located: dict[str, tuple[int, ...]] = {}  # by segment of a long recording, its words from `locate_words`
        self._decoded: dict[tuple[Graph, str], Spooled] = {}
        self._hypotheses: dict[tuple[Graph, str], Hypothesis] = {}

    @property
    def has_map_means(self) -> bool:
        return self.baseline.model is not self.speaker_independent.model

    @property
    def is_large(self) -> bool:
        return len(self.baseline.model.gmms.weights) > _LARGE_MODEL

    def can_align(self, segment: Segment) -> bool:
        return bool(segment.utterance.transcript) and self._system.can_align

    def graph(self, held_out: HeldOut) -> Graph:
        """Return the decoding graph for the cross-validation fold that tests on the utterances `held_out`.

        This is `fixed_graph` if there is one, or else a unigram graph built from the other utterances' transcripts.
        """
        if self.fixed_graph:
            return self.fixed_graph
        counted = [utterance for utterance in self._transcribed if utterance.key not in held_out]
        if held_out not in self._unigrams:
            path = self._scratch / f"unigram.{len(self._unigrams)}.fst"
            self._unigrams[held_out] = self._system.unigram_graph(counted, self.scoring.model.transitions, path)
        return self._unigrams[held_out]

    def recognise_baseline(self, segments: Sequence[Segment], graph: Graph) -> dict[str, Hypothesis]:
        if new := [segment for segment in segments if (graph, segment.key) not in self._hypotheses]:
            results = self._decode(new, self.baseline, graph)
            self._decoded |= {(graph, key): labels for key, labels in self._spool_paths(results).items()}
            self._hypotheses |= {(graph, each.key): Hypothesis(each.text, each.log_likelihood) for each in results}
        return {segment.key: self._hypotheses[graph, segment.key] for segment in segments}

    def recognise(self, segments: Sequence[Segment], system: System, graph: Graph) -> dict[str, Hypothesis]:
        """Decode with an adapted system. Each score is the best path's log-likelihood plus the log-Jacobian."""
        decoded = {each.key: each for each in self._decode(segments, system, graph)}
        jacobians = self._log_jacobians(segments, system)
        hypotheses = {}
        for segment in segments:
            score = decoded[segment.key].log_likelihood
            if score is not None:
                score += jacobians[segment.speaker] * segment.seconds / self._features.frame_seconds
            hypotheses[segment.key] = Hypothesis(decoded[segment.key].text, score)
        return hypotheses

    def align(self, segments: Sequence[Segment], system: System | None, held_out: HeldOut) -> SegmentAlignments:
        """Return an alignment of each segment, made with `system`, or with the unadapted system if that is None.

        A segment is force-aligned if its words are known. A segment of a long transcribed recording is decoded with a
        graph of the transcripts. Any other segment, or one that fails to align, is decoded with the fold's graph.
        """
        transcribed = [segment for segment in segments if self.can_align(segment)]
        known = {} if system else self._forced
        aligning = system or self.speaker_independent
        new = [segment for segment in transcribed if segment.key not in known]
        if with_words := [segment for segment in new if segment.is_whole or segment.key in self._located]:
            known |= self._spool.add(self._force_align(with_words, aligning))
        if parts := [segment for segment in new if not segment.is_whole and segment.key not in known]:
            speakers = self._features.data_of(parts).speakers
            results = decode_speakers(aligning, speakers, self._transcript_graph, _TRANSCRIPT_SEARCH, self._jobs)
            known |= self._spool_paths(results)
            if not system:  # caching an adapted system's results would leak them into other folds
                self._located |= locate_words(parts, {each.key: each.words for each in results}, self._long_transcripts)
        by_transcript = [segment for segment in transcribed if segment.key in known]
        labels = {segment.key: known[segment.key] for segment in by_transcript}

        if rest := [segment for segment in segments if segment.key not in labels]:
            graph = self.graph(held_out)
            if system:
                labels |= self._spool_paths(self._decode(rest, system, graph))
            else:
                keys = self.recognise_baseline(rest, graph)
                labels |= {key: self._decoded[graph, key] for key in keys if (graph, key) in self._decoded}
        require(labels, f"{self._system.model_dir}: nothing could be aligned or decoded with this model.")
        return SegmentAlignments(labels, by_transcript, [each.key for each in transcribed if each.key not in known])

    def failing_to_align(self, segments: Sequence[Segment], system: System | None) -> set[str]:
        """Force-align `segments`, which are whole utterances, and return the keys of those that fail."""
        aligned = {key for key, _ in self._force_align(segments, system or self.speaker_independent)}
        return {segment.key for segment in segments} - aligned

    def estimate(self, segments: Sequence[Segment], alignments: SegmentAlignments) -> GmmFit:
        """Estimate each speaker's warp and fMLLR transform, from that speaker's speech alone."""
        results = self._run_estimator(self._estimator, segments, alignments)
        return GmmFit(self.with_transforms(results), results, self._estimator.warps, alignments)

    def with_transforms(self, results: Iterable[tuple[str, VtlnResult]]) -> System:
        transforms = {speaker: result.transform.astype(np.float32) for speaker, result in results if result.frames}
        return replace(self.baseline, speaker_transforms=transforms)

    def identity(self, recognised: Sequence[Segment]) -> GmmFit:
        """Return an adaptation that changes nothing: the identity transform for every speaker.

        The report still needs per-speaker statistics. They are computed on `recognised`, the segments that the baseline
        has already decoded, with the baseline's best paths as alignments.
        """
        alignments = SegmentAlignments({key: labels for (_, key), labels in self._decoded.items()}, [], [])
        estimator = VtlnEstimator(
            self.scoring, self._features.family, np.ones(1), EstimatorOptions(keep_boundaries=True)
        )
        results = self._run_estimator(estimator, recognised, alignments)
        return GmmFit(self.baseline, results, estimator.warps, alignments, is_identity=True)

    def with_map_means(self, fit: GmmFit) -> GmmFit:
        """MAP-adapt the means to the transcribed speech of all speakers, in one process whatever --nj is."""
        features = (matrix for matrix, _ in self.transcribed_speech(fit))
        data = self._features.data_of(fit.alignments.by_transcript)
        alignments = (fit.alignments.labels[utterance.key].load() for utterance in data.utterances)
        model = map_adapt(fit.system.model, features, alignments)
        return fit._replace(system=replace(fit.system, model=model), has_new_means=True)

    def transcribed_speech(self, fit: GmmFit) -> Iterator[tuple[np.ndarray, Spooled]]:
        """Yield the adapted features and the alignment of each segment that was aligned with its transcript."""
        for _, utterance, features in fit.system.features(
            self._features.data_of(fit.alignments.by_transcript).speakers
        ):
            yield features, fit.alignments.labels[utterance.key]

    def _run_estimator(
        self, estimator: VtlnEstimator, segments: Sequence[Segment], alignments: SegmentAlignments
    ) -> Iterable[tuple[str, VtlnResult]]:
        data = self._features.data_of(segments).with_labels(alignments.labels)
        space = model_space(data, self.scoring.pipeline, estimator.family, estimator.warps)
        source = SpeechSource(data.table, str(self._system.model_dir))
        return estimate_speakers(estimator.in_space(space), data, source, self._jobs)

    @cached_property
    def _long_transcripts(self) -> dict[str, tuple[int, ...]]:
        """The transcript, as word ids, of each recording that was cut into segments.

        Only the start of a recording may have been used, so each transcript is truncated to the most words that could
        be spoken in that time.
        """
        seconds = self._features.seconds_cut
        words = self._system.word_ids({each.key: each for each in self._transcribed if each.key in seconds})
        return {key: ids[: math.ceil(_MOST_WORDS_PER_SECOND * seconds[key])] for key, ids in words.items()}

    @cached_property
    def _transcript_graph(self) -> Graph:
        path = self._scratch / "transcripts.fst"
        return self._system.transcript_graph(self._long_transcripts.values(), self.scoring.model.transitions, path)

    def _force_align(self, segments: Sequence[Segment], system: System) -> Iterable[tuple[str, np.ndarray]]:
        words = self._system.word_ids({segment.key: segment.utterance for segment in segments if segment.is_whole})
        speakers = self._features.data_of(segments).with_words(words | self._located).speakers
        return align_speakers(system, speakers, self._system.model_dir / "tree", self._system.lang, self._jobs)

    def _decode(self, segments: Sequence[Segment], system: System, graph: Graph) -> Iterable[Decoded]:
        speakers, stride = self._features.data_of(segments).speakers, _LARGE_MODEL_STRIDE if self.is_large else 1
        return decode_speakers(system, speakers, graph, self._system.search, self._jobs, stride=stride)

    def _spool_paths(self, results: Iterable[Decoded]) -> dict[str, Spooled]:
        return self._spool.add((each.key, each.alignment) for each in results if each.alignment is not None)

    def _log_jacobians(self, segments: Sequence[Segment], system: System) -> dict[str, float]:
        """Return each speaker's per-frame log-Jacobian, which is negative if the transform shrinks the features.

        Shrinking the features raises any GMM's likelihood, so this term compensates. It uses only the change in each
        dimension's standard deviation. The full log-determinant would overcompensate: a strong warp is nearly singular
        in directions that diagonal Gaussians hardly use, so the speakers who gain most would seem to lose.
        """

        def deviations(of_system: System, speaker: Speaker) -> np.ndarray:
            frames = np.concatenate([features for _, _, features in of_system.features([speaker])])
            return np.asarray(frames.std(axis=0) + _LEAST_DEVIATION)

        return {
            speaker.name: float(np.log(deviations(system, speaker) / deviations(self.baseline, speaker)).sum())
            for speaker in self._features.data_of(segments).speakers
            if speaker.utterances
        }
