"""A new model from the statistics of a pass, as `gmm-est --mix-up` makes it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..estimation.gmms import Gmms
from ..kaldi.model.gmm_files import AcousticModel
from ..kaldi.model.transitions import Transitions
from .training_pass import TrainingStatistics
from .wheels import Tree, from_wheel_gmms, from_wheel_transitions, khg, to_wheel_gmms, to_wheel_transitions

_MIN_FRAMES_PER_GAUSSIAN = 20  # mixing up stops here; gmm-est's --min-count
_PERTURBATION = 0.014  # deviations; independent steps of this size part two copies as far as Kaldi's +-0.01


def update_model(
    model: AcousticModel,
    tree: Tree,
    statistics: TrainingStatistics,
    *,
    num_gaussians: int,
    power: float,
    min_occupancy: float,
) -> AcousticModel:
    """The maximum-likelihood model, with Gaussians split until there are `num_gaussians`.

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
    updated = to_wheel_transitions(transitions, tree)
    updated.mle_update(counts, khg().MleTransitionUpdateConfig())
    return from_wheel_transitions(updated, transitions.topology)


def _update_gmms(gmms: Gmms, moments: np.ndarray, num_gaussians: int, power: float, min_occupancy: float) -> Gmms:
    sums = moments[:, : gmms.dim]  # (gaussians, dim)
    squares = moments[:, gmms.dim : -1]  # (gaussians, dim)
    occupancies = moments[:, -1]  # (gaussians,)

    updated = to_wheel_gmms(gmms)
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
    return _separate_copies(from_wheel_gmms(updated))


def _separate_copies(gmms: Gmms) -> Gmms:
    """The perturbation that follows a split. The wheel's own cannot be seeded, and training must be repeatable."""
    # The Gaussians that came of a split are those that share their pdf and their mean with another.
    pdf_and_mean = np.column_stack([gmms.pdf_of_gaussian, gmms.means])
    _, group_of_gaussian, group_sizes = np.unique(pdf_and_mean, axis=0, return_inverse=True, return_counts=True)
    is_copy = group_sizes[group_of_gaussian.ravel()] > 1

    random = np.random.default_rng(seed=len(gmms.means))
    steps = random.normal(size=gmms.means.shape) / np.sqrt(gmms.precisions)
    steps[~is_copy] = 0
    return replace(gmms, means=gmms.means + _PERTURBATION * steps)
