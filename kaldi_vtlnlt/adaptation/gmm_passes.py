"""The passes of a GMM system over segments of speech: decoding, aligning, and estimating transforms and means."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..engine.alignment import align_speakers
from ..engine.decoding import Decoding, Search, decode_speakers
from ..engine.system import System
from ..gmm.alignment import AlignedFrames, in_chunks
from ..gmm.likelihood import Scorer
from ..gmm.means import map_means, sum_moments
from ..gmm.pipeline import Pipeline
from ..importers.corpus import Utterance
from ..kaldi.data.datadir import DataDir, Speaker
from ..kaldi.model.expdir import Graph, differ_in_means_only, read_adapted_model, read_system, silence_phones
from ..kaldi.model.gmm_files import AcousticModel
from ..kaldi.results import JobResults
from ..kaldi.tables.reading import read_table
from ..kaldi.tables.values import read_integers
from ..support.atomic import naming
from ..support.errors import require
from ..support.spool import Slot, fetch_from, park
from ..vtln.candidates import WarpGrid
from ..vtln.estimator import DefaultSearch, EstimateMode, Refinement, estimate_transforms, suits_sat_model
from ..vtln.speech import AlignedData, park_alignments
from ..warping.functions import DEFAULT_MAX_WARP, DEFAULT_MIN_WARP
from .evidence import Hypothesis
from .gmm_features import FeatureSegments
from .gmm_system import GmmSystem
from .output import Output
from .sampling import Segment, by_speaker

_TRANSCRIPT_SEARCH = Search(beam=20.0)  # in a graph of transcripts, a path that is lost cannot be joined again
_GRID = WarpGrid(DEFAULT_MIN_WARP, DEFAULT_MAX_WARP, warp_step=0.01)
_NO_WARP = WarpGrid(1.0, 1.0, warp_step=0.01)
_LEAST_DEVIATION = 1e-6  # for a dimension that is constant

_FIRST_SECONDS = 20.0  # of a speaker's transcribed speech, for the transform that only serves to align again
MEANS_PRIOR = 15.0  # in frames; docs/group.md has the choice

Paths = dict[str, Slot]  # where the transition-ids of each segment wait in a scratch file, by its key


class Aligned(NamedTuple):
    paths: Paths
    by_transcript: list[Segment]  # the paths of the others are the recogniser's guess
    failed: list[str]  # the transcribed segments that could not be aligned, and were decoded


class Adapted(NamedTuple):
    results: JobResults
    mode: EstimateMode
    suits_sat: bool  # without new means, the transforms go to the system's final.mdl, and not to its final.alimdl
    aligned: Aligned
    model: AcousticModel  # to decode with
    has_new_means: bool = False
    shared_pipeline: Pipeline | None = None  # one for all speakers, in place of their transforms


class GmmPasses:
    """Runs a GMM system on segments of speech, either as they are or under the transforms of an earlier pass."""

    def __init__(
        self,
        system: GmmSystem,
        features: FeatureSegments,
        transcribed: Sequence[Utterance],
        output: Output,
        nj: int | None,
        cmd: str | None,
        moves_means: bool,
    ) -> None:
        self._system = system
        self._features = features
        self._transcribed = transcribed
        self._output = output
        self._nj = nj
        self._cmd = cmd
        self.moves_means = moves_means
        self.model, self.pipeline = read_system(system.model_dir, features.family.dim)
        self.adapted_model = read_adapted_model(system.model_dir, self.model)
        self.has_group_means = differ_in_means_only(self.model, self.adapted_model)
        # New means start from an earlier group's, or else from those for unadapted features. A SAT model is too sharp
        # for speakers who say little.
        self.starting_model = self.adapted_model if self.has_group_means else self.model
        # Without pooling, no speaker's transform depends on another's speech.
        self._refinement = Refinement(_GRID, pool=False, target=self.adapted_model.gmms)
        self._graph = system.decoding_graph(transcribed, self.model.transitions, output.new_directory())
        self._spool = str(output.new_directory() / "paths")
        # What the unadapted model makes of a segment is the same in every fold.
        self._decoded: Paths = {}
        self._forced: Paths = {}
        self._unadapted_hypotheses: dict[str, Hypothesis] = {}

    def recognise(self, segments: Sequence[Segment], adapted: Adapted | None) -> dict[str, Hypothesis]:
        """Decode the segments. A score is the best path's log-likelihood, less what it owes to shrunken features."""
        if adapted is None:
            self._decode_unadapted(segments)
            return {segment.key: self._unadapted_hypotheses[segment.key] for segment in segments}
        decoding = self._decode(segments, self._graph, adapted, self._system.search)
        log_scales = self._log_scales(segments, adapted)

        hypotheses = {}
        for segment in segments:
            score = decoding.scores.get(segment.key)
            if score is not None:
                score += log_scales[segment.speaker] * segment.seconds / self._features.frame_seconds
            hypotheses[segment.key] = Hypothesis(decoding.hypotheses[segment.key], score)
        return hypotheses

    def adapt(self, segments: Sequence[Segment]) -> Adapted:
        """Estimate transforms, align again under them, estimate once more, and then move the means.

        The unadapted model's alignments are rough where it suits the speaker badly.
        """
        return self.finish(segments, self.align(segments, self.rough_transforms(self._first_segments(segments))))

    def rough_transforms(self, segments: Sequence[Segment]) -> Adapted:
        return self._estimate(segments, self.align(segments, adapted=None), self._refinement)

    def finish(self, segments: Sequence[Segment], aligned: Aligned) -> Adapted:
        """Estimate the transforms from good alignments, and move the means."""
        adapted = self._estimate(segments, aligned, self._refinement)
        if not (self.moves_means and aligned.by_transcript):
            return adapted
        return self.with_new_means(adapted)

    def identity(self, recognised: Sequence[Segment]) -> Adapted:
        """Give every speaker transforms that change nothing. The segments that were recognised serve the report."""
        paths = {segment.key: self._decoded[segment.key] for segment in recognised if segment.key in self._decoded}
        mode = DefaultSearch(_NO_WARP, retime=False, fit_offset=False)
        return self._estimate(recognised, Aligned(paths, [], []), mode)._replace(suits_sat=False, model=self.model)

    def can_align(self, segment: Segment) -> bool:
        return bool(segment.utterance.transcript) and self._system.can_align

    def _first_segments(self, segments: Sequence[Segment]) -> list[Segment]:
        """Leave out each speaker's transcribed speech beyond what a rough transform needs."""
        first = []
        for own in by_speaker(segments).values():
            seconds = 0.0
            for segment in own:
                if seconds < _FIRST_SECONDS or not self.can_align(segment):
                    first.append(segment)
                    seconds += segment.seconds
        return first

    def align(self, segments: Sequence[Segment], adapted: Adapted | None) -> Aligned:
        """Align each segment with its transcript, or else with that of its whole recording, or else decode it."""
        transcribed = [segment for segment in segments if self.can_align(segment)]
        known = {} if adapted else self._forced
        new = [segment for segment in transcribed if segment.key not in known]
        if whole := [segment for segment in new if segment.is_whole]:
            known |= self._park(self._force_align(whole, adapted))
        if parts := [segment for segment in new if not segment.is_whole]:
            known |= self._park(self._decode(parts, self._transcript_graph, adapted, _TRANSCRIPT_SEARCH).jobs)
        by_transcript = [segment for segment in transcribed if segment.key in known]
        paths = {segment.key: known[segment.key] for segment in by_transcript}

        rest = [segment for segment in segments if segment.key not in paths]
        if rest and adapted:
            paths |= self._park(self._decode(rest, self._graph, adapted, self._system.search).jobs)
        elif rest:
            self._decode_unadapted(rest)
            paths |= {segment.key: self._decoded[segment.key] for segment in rest if segment.key in self._decoded}
        require(paths, f"{self._system.model_dir}: nothing could be aligned or decoded with this model.")
        return Aligned(paths, by_transcript, [segment.key for segment in transcribed if segment.key not in known])

    def _decode_unadapted(self, segments: Sequence[Segment]) -> None:
        if new := [segment for segment in segments if segment.key not in self._unadapted_hypotheses]:
            decoding = self._decode(new, self._graph, None, self._system.search)
            self._decoded |= self._park(decoding.jobs)
            for key, text in decoding.hypotheses.items():
                self._unadapted_hypotheses[key] = Hypothesis(text, decoding.scores.get(key))

    def _park(self, jobs: Iterable[Path]) -> Paths:
        """Move the jobs' best paths to the scratch file, so that memory does not grow with them."""
        archives = (read_table(f"ark:{job / 'ali.gz'}", read_integers) for job in jobs)
        with naming(self._spool), open(self._spool, "ab") as stream:
            return {key: park(stream, path) for key, path in chain.from_iterable(archives)}

    def with_new_means(self, adapted: Adapted) -> Adapted:
        """Move the model's means towards the transcribed speech of all speakers, as it is after adaptation.

        This runs in one process, so that the sums do not depend on the jobs.
        """
        start = self.starting_model
        moments = sum_moments(in_chunks(self.transcribed_speech(adapted), Scorer(start.gmms)), start.gmms)
        gmms = map_means(start.gmms, moments, MEANS_PRIOR)
        return adapted._replace(model=start._replace(gmms=gmms), has_new_means=True)

    def transcribed_speech(self, adapted: Adapted) -> Iterator[AlignedFrames]:
        """Yield the adapted features of the segments that were aligned with their transcripts."""
        data = self._features.data_of(adapted.aligned.by_transcript)
        transitions = self.model.transitions
        is_speech = ~np.isin(transitions.phone, silence_phones(self._system.lang))
        for _, utterance, features in self._engine_for(data, adapted).features(data.speakers):
            path = fetch_from(self._spool, adapted.aligned.paths[utterance.key])
            yield AlignedFrames(features, transitions.pdf[path], np.ones(len(path), np.float32), is_speech[path])

    def _estimate(self, segments: Sequence[Segment], aligned: Aligned, mode: EstimateMode) -> Adapted:
        directory = self._output.new_directory()
        data, alignments = park_alignments(
            self._features.data_of(segments),
            ((key, fetch_from(self._spool, slot)) for key, slot in aligned.paths.items()),
            source=str(self._system.model_dir),
            transitions=self.model.transitions,
            silence=silence_phones(self._system.lang),
            staging=directory,
        )
        speech = AlignedData(data.table, self.model, self.pipeline, alignments)
        results = estimate_transforms(
            data, speech, self._features.family, mode, staging=directory, nj=self._nj, cmd=self._cmd
        )
        suits_sat = self.has_group_means or suits_sat_model(data, speech, mode)
        return Adapted(results, mode, suits_sat, aligned, self.adapted_model if suits_sat else self.model)

    @cached_property
    def _transcript_graph(self) -> Graph:
        return self._system.transcript_graph(self._transcribed, self.model.transitions, self._output.new_directory())

    def _engine_for(self, data: DataDir, adapted: Adapted | None) -> System:
        if adapted is None:
            return System(self.model, self.pipeline, data.table)
        if adapted.shared_pipeline:
            return System(adapted.model, adapted.shared_pipeline, data.table)
        system = System(adapted.model, self.pipeline, data.table)
        return system.with_transforms(adapted.results.transform_files, data.utt2spk)

    def _force_align(self, segments: Sequence[Segment], adapted: Adapted | None) -> list[Path]:
        words = self._system.word_ids({segment.key: segment.utterance for segment in segments})
        data = self._features.data_of(segments).with_words(words)
        alignment = align_speakers(
            self._engine_for(data, adapted),
            data.speakers,
            self._system.model_dir / "tree",
            self._system.lang,
            staging=self._output.new_directory(),
            nj=self._nj,
            cmd=self._cmd,
        )
        return alignment.jobs

    def _decode(self, segments: Sequence[Segment], graph: Graph, adapted: Adapted | None, search: Search) -> Decoding:
        data = self._features.data_of(segments)
        engine = self._engine_for(data, adapted)
        directory = self._output.new_directory()
        return decode_speakers(engine, data.speakers, graph, search, staging=directory, nj=self._nj, cmd=self._cmd)

    def _log_scales(self, segments: Sequence[Segment], adapted: Adapted) -> dict[str, float]:
        """Compute what to add to each frame's log-likelihood for each speaker: negative if their features shrink.

        Any GMM rewards smaller features, so a transform is charged the Jacobian of each dimension's scale. The full
        Jacobian would charge too much: a strong warp is nearly singular in directions that diagonal Gaussians hardly
        look at, so the speakers who gain most would seem to lose.
        """
        data = self._features.data_of(segments)
        before, after = self._engine_for(data, None), self._engine_for(data, adapted)

        def deviations(engine: System, speaker: Speaker) -> np.ndarray:
            frames = np.concatenate([features for _, _, features in engine.features([speaker])])
            return np.asarray(frames.std(axis=0) + _LEAST_DEVIATION)

        return {
            speaker.name: float(np.log(deviations(after, speaker) / deviations(before, speaker)).sum())
            for speaker in data.speakers
            if speaker.utterances
        }
