"""One iteration of Viterbi training: jobs realign (on some iterations) and accumulate, then the model is updated.

The Gaussian statistics come from our batched `Scorer`, because kaldi-hmm-gmm accumulates only one frame per call.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..gmm.likelihood import Scorer, TiledFrames
from ..gmm.model import Gmms
from ..kaldi.data.datadir import Speaker
from ..kaldi.model.gmm_files import AcousticModel
from ..kaldi.model.transitions import Transitions
from ..support.spool import Spooled
from ..support.textfile import to_bytes
from .alignment import ForcedAligner, TranscriptGraph
from .bindings import Fst, Tree, from_khg_gmms, from_khg_transitions, fst, khg, to_khg_gmms, to_khg_transitions
from .system import System

_MIN_FRAMES_PER_GAUSSIAN = 20  # mixing up stops here; gmm-est's --min-count
# in standard deviations; independent steps of this size separate two copies as far as Kaldi's +-0.01
_PERTURBATION = 0.014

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

    def add(self, other: TrainingStatistics) -> None:
        self.moments += other.moments
        self.transition_counts += other.transition_counts
        self.log_likelihood += other.log_likelihood

    @property
    def num_frames(self) -> float:
        return float(self.transition_counts.sum())


class TrainedUtterance(NamedTuple):
    key: str
    alignment: np.ndarray | None  # (frames,) transition-ids; None if it could not be aligned
    graph: tuple[str, np.ndarray] | None = None  # from the first pass: its graph as text, and the pdfs in that graph


@dataclass(frozen=True)
class TrainingPass:
    """One job of a training iteration. Called with speakers, it yields each alignment, and then the GMM statistics.

    On iterations that do not realign, the previous alignment is taken from the utterance's `labels`.
    """

    system: System
    tree: Path
    lang: Path
    iteration: int
    graphs: Mapping[str, Spooled]

    def __call__(self, speakers: Iterable[Speaker]) -> Iterator[TrainedUtterance | TrainingStatistics]:
        aligner = (
            ForcedAligner(self.system.model, self.tree, self.lang) if _is_time_to_realign(self.iteration) else None
        )
        accumulator = _Accumulator(self.system.model)
        for _, utterance, features in self.system.features(speakers):
            if aligner is None:
                result = TrainedUtterance(utterance.key, utterance.labels.load() if utterance.labels else None)
            elif self.iteration == 0:
                graph, pdfs = aligner.compile_unweighted(utterance.words or ())
                alignment = _equal_alignment(graph, len(features), utterance.key)
                result = TrainedUtterance(utterance.key, alignment, (graph.to_str(), pdfs))
            else:
                result = TrainedUtterance(utterance.key, self._realign(aligner, utterance.key, features))
            if result.alignment is not None:
                accumulator.add(features, result.alignment)
            yield result
        yield accumulator.finish()

    def _realign(self, aligner: ForcedAligner, key: str, features: np.ndarray) -> np.ndarray | None:
        graph_text, pdfs = self.graphs[key].load()
        transcript = aligner.weighted(TranscriptGraph(fst().compile(graph_text), pdfs))
        beam = _FIRST_BEAM if self.iteration == 1 else _BEAM
        path = aligner.align(transcript, features, [beam, _RETRY_FACTOR * beam])
        return path.alignment if path else None


def _is_time_to_realign(iteration: int) -> bool:
    """Return whether `steps/train_mono.sh` realigns on `iteration`: all up to 10, even ones to 20, then 23, 26, ..."""
    if iteration <= 10:
        return True
    if iteration <= 20:
        return iteration % 2 == 0
    return (iteration - 20) % 3 == 0


def _equal_alignment(graph: Fst, num_frames: int, key: str) -> np.ndarray | None:
    """Return an equally spaced alignment along a random path of `graph`, as `align-equal-compiled` does, or None."""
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
        tree: The model's decision tree.
        statistics: The statistics, summed over all jobs.
        num_gaussians: The total to mix up to.
        power: A pdf's share of the Gaussians grows with this power of its occupancy.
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
    """Perturb the means of newly split Gaussians reproducibly. kaldi-hmm-gmm's perturbation cannot be seeded."""
    # A newly split Gaussian has the same pdf and the same mean as another Gaussian.
    pdf_and_mean = np.column_stack([gmms.pdf_of_gaussian, gmms.means])
    _, group_of_gaussian, group_sizes = np.unique(pdf_and_mean, axis=0, return_inverse=True, return_counts=True)
    is_copy = group_sizes[group_of_gaussian.ravel()] > 1

    random = np.random.default_rng(seed=len(gmms.means))
    steps = random.normal(size=gmms.means.shape) / np.sqrt(gmms.precisions)
    steps[~is_copy] = 0
    return replace(gmms, means=gmms.means + _PERTURBATION * steps)
