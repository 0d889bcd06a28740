"""One pass of training: each job aligns if it is time and accumulates statistics, and then the model is updated.

The Gaussians' statistics come from our batched scorer, because the wheel takes one frame for each call.
"""

from __future__ import annotations

import pickle
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..gmm.likelihood import Scorer, TiledFrames
from ..gmm.model import Gmms
from ..kaldi.data.datadir import Speaker
from ..kaldi.model.gmm_files import AcousticModel
from ..kaldi.model.transitions import Transitions
from ..kaldi.tables.reading import read_table
from ..kaldi.tables.values import read_integers
from ..kaldi.tables.writing import open_archive
from ..support.atomic import naming
from ..support.textfile import to_bytes, write_lines
from .alignment import ForcedAligner, TranscriptGraph
from .bindings import Fst, Tree, from_khg_gmms, from_khg_transitions, fst, khg, to_khg_gmms, to_khg_transitions
from .system import System

_MIN_FRAMES_PER_GAUSSIAN = 20  # mixing up stops here; gmm-est's --min-count
_PERTURBATION = 0.014  # deviations; independent steps of this size part two copies as far as Kaldi's +-0.01

_BATCH_UTTERANCES = 32
# The beams of steps/train_mono.sh.
_FIRST_BEAM = 6
_BEAM = 10
_RETRY_FACTOR = 4


@dataclass
class TrainingStatistics:
    """What `gmm-acc-stats-ali` collects."""

    moments: np.ndarray  # (gaussians, 2 dim + 1): each Gaussian's sum, sum of squares and occupancy
    transition_counts: np.ndarray  # frames, by transition-id
    log_likelihood: float = 0.0

    @classmethod
    def zeros(cls, model: AcousticModel) -> TrainingStatistics:
        moments = np.zeros((len(model.gmms.weights), 2 * model.gmms.dim + 1))
        return cls(moments, np.zeros(len(model.transitions.pdf)))

    @classmethod
    def sum_of_jobs(cls, model: AcousticModel, job_dirs: Iterable[Path]) -> TrainingStatistics:
        total = cls.zeros(model)
        for job_dir in job_dirs:
            with np.load(job_dir / "statistics.npz") as stored:
                total.moments += stored["moments"]
                total.transition_counts += stored["counts"]
                total.log_likelihood += float(stored["log_likelihood"])
        return total

    def save(self, job_dir: Path) -> None:
        np.savez(
            job_dir / "statistics.npz",
            moments=self.moments,
            counts=self.transition_counts,
            log_likelihood=self.log_likelihood,
        )

    @property
    def num_frames(self) -> float:
        return float(self.transition_counts.sum())


class _Attempt(NamedTuple):
    """An utterance, and what came of aligning it."""

    key: str
    features: np.ndarray  # (frames, dim)
    alignment: np.ndarray | None  # (frames,) transition-ids


@dataclass(frozen=True)
class TrainingPass:
    """Writes `ali.gz` and the statistics, and lists in `failed` the utterances that it leaves out."""

    system: System
    tree: Path
    lang: Path
    iteration: int
    earlier_dirs: tuple[Path, ...]  # this job's directory of each earlier pass

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        if self.iteration == 0:
            attempts = self._align_equally(speakers, graphs_file=directory / "graphs")
        elif _is_time_to_realign(self.iteration):
            attempts = self._realign(speakers, graphs_file=self.earlier_dirs[0] / "graphs")
        else:
            attempts = self._reuse_alignments(speakers, self.earlier_dirs[-1] / "ali.gz")

        accumulator = _Accumulator(self.system.model)
        failed = []
        with open_archive(directory / "ali.gz") as archive:
            for key, features, alignment in attempts:
                if alignment is None:
                    failed.append(key)
                else:
                    archive.write(key, alignment)
                    accumulator.add(features, alignment)
        accumulator.finish().save(directory)
        write_lines(directory / "failed", failed)

    def _align_equally(self, speakers: Iterable[Speaker], graphs_file: Path) -> Iterator[_Attempt]:
        """Align evenly, and store each transcript's compiled graph for the later passes."""
        aligner = ForcedAligner(self.system.model, self.tree, self.lang)
        with naming(graphs_file), open(graphs_file, "wb") as graphs:
            for _, utterance, features in self.system.features(speakers):
                graph, pdfs = aligner.compile_unweighted(utterance.words or ())
                pickle.dump((graph.to_str(), pdfs), graphs)
                yield _Attempt(utterance.key, features, _equal_alignment(graph, len(features), utterance.key))

    def _realign(self, speakers: Iterable[Speaker], graphs_file: Path) -> Iterator[_Attempt]:
        aligner = ForcedAligner(self.system.model, self.tree, self.lang)
        beam = _FIRST_BEAM if self.iteration == 1 else _BEAM
        with open(graphs_file, "rb") as graphs:
            for _, utterance, features in self.system.features(speakers):
                graph_text, pdfs = pickle.load(graphs)
                transcript = aligner.weighted(TranscriptGraph(fst().compile(graph_text), pdfs))
                path = aligner.align(transcript, features, [beam, _RETRY_FACTOR * beam])
                yield _Attempt(utterance.key, features, path.alignment if path else None)

    def _reuse_alignments(self, speakers: Iterable[Speaker], archive: Path) -> Iterator[_Attempt]:
        alignments = dict(read_table(f"ark:{archive}", read_integers))
        for _, utterance, features in self.system.features(speakers):
            yield _Attempt(utterance.key, features, alignments.get(utterance.key))


def _is_time_to_realign(iteration: int) -> bool:
    """Follow `steps/train_mono.sh`: every pass up to 10, every second up to 20, and then 23, 26, 29, ..."""
    if iteration <= 10:
        return True
    if iteration <= 20:
        return iteration % 2 == 0
    return (iteration - 20) % 3 == 0


def _equal_alignment(graph: Fst, num_frames: int, key: str) -> np.ndarray | None:
    """Draw a random path that shares the frames evenly among its states, as `align-equal-compiled` finds."""
    if num_frames == 0:
        return None
    seed = zlib.crc32(to_bytes(key)) >> 1  # the same in any job, and within a signed 32-bit integer
    found, path = fst().equal_align(graph, num_frames, seed)
    if not found:
        return None
    _, transition_ids, _, _ = fst().get_linear_symbol_sequence(path)
    return np.array(transition_ids, np.int32)


class _Accumulator:
    """Sums the statistics of aligned utterances, which it scores a batch at a time."""

    def __init__(self, model: AcousticModel) -> None:
        self._pdf_of_transition_id = model.transitions.pdf
        self._scorer = Scorer(model.gmms)
        self._statistics = TrainingStatistics.zeros(model)
        self._features: list[np.ndarray] = []
        self._alignments: list[np.ndarray] = []

    def add(self, features: np.ndarray, alignment: np.ndarray) -> None:
        self._features.append(features)
        self._alignments.append(alignment)
        if len(self._features) == _BATCH_UTTERANCES:
            self._score_batch()

    def finish(self) -> TrainingStatistics:
        if self._features:
            self._score_batch()
        return self._statistics

    def _score_batch(self) -> None:
        transition_ids = np.concatenate(self._alignments)
        pdfs = self._pdf_of_transition_id[transition_ids]
        frames = TiledFrames.arrange(self._scorer, np.concatenate(self._features), pdfs, np.ones(len(pdfs)))
        moments, log_likelihood = frames.layout.moments(frames.features)
        self._statistics.moments += moments
        self._statistics.log_likelihood += log_likelihood
        self._statistics.transition_counts += np.bincount(transition_ids, minlength=len(self._pdf_of_transition_id))
        self._features.clear()
        self._alignments.clear()


def update_model(
    model: AcousticModel,
    tree: Tree,
    statistics: TrainingStatistics,
    *,
    num_gaussians: int,
    power: float,
    min_occupancy: float,
) -> AcousticModel:
    """Estimate the maximum-likelihood model, with Gaussians split until there are `num_gaussians`.

    Args:
        model: The model that the statistics were collected with.
        tree: Its tree.
        statistics: Those of all jobs.
        num_gaussians: The total to mix up to.
        power: A pdf's share of the Gaussians grows with this power of its frames.
        min_occupancy: A Gaussian with fewer frames is not estimated.
    """
    transitions = _update_transitions(model.transitions, tree, statistics.transition_counts)
    gmms = _update_gmms(model.gmms, statistics.moments, num_gaussians, power, min_occupancy)
    return AcousticModel(transitions, gmms)


def _update_transitions(transitions: Transitions, tree: Tree, counts: np.ndarray) -> Transitions:
    updated = to_khg_transitions(transitions, tree)
    updated.mle_update(counts, khg().MleTransitionUpdateConfig())
    return from_khg_transitions(updated, transitions.topology)


def _update_gmms(gmms: Gmms, moments: np.ndarray, num_gaussians: int, power: float, min_occupancy: float) -> Gmms:
    sums = moments[:, : gmms.dim]  # (gaussians, dim)
    squares = moments[:, gmms.dim : -1]  # (gaussians, dim)
    occupancies = moments[:, -1]  # (gaussians,)

    updated = to_khg_gmms(gmms)
    options = khg().MleDiagGmmOptions(min_gaussian_occupancy=min_occupancy)
    all_parameters = int(khg().GmmUpdateFlags.kGmmAll)
    for pdf in range(gmms.num_pdfs):
        mixture = updated.get_pdf(pdf)
        accumulator = khg().AccumDiagGmm(mixture, all_parameters)
        rows = gmms.rows(pdf)
        for component, row in enumerate(range(rows.start, rows.stop)):
            accumulator.add_stats_for_component(component, occupancies[row], sums[row], squares[row])
        if accumulator.occupancy.sum() > 0:
            khg().mle_diag_gmm_update(options, accumulator, all_parameters, mixture)

    updated.split_by_count(
        state_occs=np.add.reduceat(occupancies, gmms.starts[:-1]),
        target_components=num_gaussians,
        perturb_factor=0,
        power=power,
        min_count=_MIN_FRAMES_PER_GAUSSIAN,
    )
    return _separate_copies(from_khg_gmms(updated))


def _separate_copies(gmms: Gmms) -> Gmms:
    """Perturb the Gaussians of a split. The wheel's own way cannot be seeded, and training must be repeatable."""
    # The Gaussians that came of a split are those that share their pdf and their mean with another.
    pdf_and_mean = np.column_stack([gmms.pdf_of_gaussian, gmms.means])
    _, group_of_gaussian, group_sizes = np.unique(pdf_and_mean, axis=0, return_inverse=True, return_counts=True)
    is_copy = group_sizes[group_of_gaussian.ravel()] > 1

    random = np.random.default_rng(seed=len(gmms.means))
    steps = random.normal(size=gmms.means.shape) / np.sqrt(gmms.precisions)
    steps[~is_copy] = 0
    return replace(gmms, means=gmms.means + _PERTURBATION * steps)
