"""Monophone training from a flat start, on the schedule of `steps/train_mono.sh`.

Graphs, alignment, the maximum-likelihood update and mixing up are Kaldi's code. Each pass collects statistics in
jobs, and updates the model from their sum (`engine/training.py`).
"""

from __future__ import annotations

import shutil
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from ..engine.bindings import Tree, from_khg_transitions, khg, khg_topology
from ..engine.system import System
from ..engine.training import TrainedUtterance, TrainingPass, TrainingStatistics, update_model
from ..gmm.model import Gmms
from ..gmm.pipeline import Pipeline
from ..kaldi.data.datadir import DataDir, FeatureReader, Speaker, with_transcripts
from ..kaldi.data.speaker_jobs import map_speakers
from ..kaldi.model.expdir import read_integer_rows
from ..kaldi.model.gmm_files import AcousticModel, write_model
from ..kaldi.model.transitions import read_topology
from ..kaldi.tables.reading import read_object
from ..kaldi.tables.values import encode_array
from ..kaldi.tables.writing import open_archive, write_object
from ..options import with_shared_options
from ..support.atomic import SCRATCH, PathLike, refuse_overwrite, staged_directory
from ..support.errors import log, require, warn_about
from ..support.jobs import Jobs
from ..support.spool import Spool, Spooled
from ..support.textfile import write_lines

# As in steps/train_mono.sh.
_FLAT_START_UTTERANCES = 10
_FIRST_MIN_OCCUPANCY = 3
_MIN_OCCUPANCY = 10


@with_shared_options
def train_mono(
    data_dir: PathLike,
    lang_dir: PathLike,
    exp_dir: PathLike,
    *,
    totgauss: int = 1000,
    num_iters: int = 40,
    power: float = 0.25,
    nj: int | None = None,
    cmd: str | None = None,
) -> None:
    """Train monophones from a flat start.

    It trains on mean-normalised features with deltas, on the schedule of `steps/train_mono.sh`.

    Args:
        data_dir: A data directory with features and transcripts.
        lang_dir: A lang directory.
        exp_dir: The directory to write final.mdl, tree and ali.1.gz to.

    Options:
        totgauss: The number of Gaussians to grow to.
        num_iters: The number of passes.
        power: The exponent of a pdf's occupancy that determines its share of the Gaussians, as in Kaldi.
        {jobs}

    Raises:
        VtlnError: An input is missing or malformed, an option is out of range, no utterance can be aligned, the
            [engine] extra is not installed, a job fails, or the output would overwrite an input.

    Example:
        kaldi-vtlnlt train-mono data/train data/lang exp/mono
    """
    refuse_overwrite([exp_dir], [data_dir, lang_dir])
    require(min(totgauss, num_iters) >= 1 and 0 <= power <= 1, "--totgauss, --num-iters or --power is out of range.")
    lang = Path(lang_dir)
    data = with_transcripts(DataDir.read(data_dir), lang_dir)
    _, raw_dim = data.first_width()
    pipeline = Pipeline(raw_dim)
    model, tree = _flat_start(data, pipeline, lang)
    schedule = _mix_up_schedule(model.gmms.num_pdfs, totgauss, num_iters)
    data = replace(data, speakers=tuple(map(_transcribed_only, data.speakers)))

    with staged_directory(exp_dir, last=["final.mdl"], stale=["ali.*.gz"]) as out:
        tree.write(binary=True, filename=str(out / "tree"))
        graphs: dict[str, Spooled] = {}
        for iteration, num_gaussians in enumerate(schedule):
            step = TrainingPass(System(model, pipeline, data.table), out / "tree", lang, iteration, graphs)
            results = map_speakers(step, data.speakers, Jobs(out, nj, cmd), f"train.{iteration}")
            if iteration == 0:
                compiled = ((each.key, each.graph) for each in results if isinstance(each, TrainedUtterance))
                graphs = Spool(out / SCRATCH / "graphs").add(compiled)

            statistics = TrainingStatistics.zeros(model)
            data = data.with_labels(Spool(out / SCRATCH / "alignments").add(_alignments(results, statistics)))
            require(statistics.num_frames > 0, f"{data_dir}: no utterance could be aligned in pass {iteration}.")
            per_frame = statistics.log_likelihood / statistics.num_frames
            log.info("pass %d: log-likelihood %.3f per frame", iteration, per_frame)
            min_occupancy = _FIRST_MIN_OCCUPANCY if iteration == 0 else _MIN_OCCUPANCY
            model = update_model(
                model, tree, statistics, num_gaussians=num_gaussians, power=power, min_occupancy=min_occupancy
            )

        failed = [utterance.key for utterance in data.utterances if not utterance.labels]
        warn_about(failed, f"{data_dir}: utterances could not be aligned")
        with open_archive(out / "ali.1.gz") as archive:
            for utterance in data.utterances:
                if utterance.labels:
                    archive.write(utterance.key, utterance.labels.load())
        write_lines(out / "num_jobs", [1])
        write_lines(out / "cmvn_opts", [""])
        shutil.copyfile(lang / "phones.txt", out / "phones.txt")
        occupancies = np.bincount(model.transitions.pdf[1:], statistics.transition_counts[1:], model.gmms.num_pdfs)
        write_object(out / "final.occs", encode_array(occupancies))
        write_model(out / "final.mdl", model)


def _alignments(
    results: Iterable[TrainedUtterance | TrainingStatistics], total: TrainingStatistics
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield (utterance id, alignment) from the results of a training iteration, and add its GMM stats to `total`."""
    for result in results:
        if isinstance(result, TrainingStatistics):
            total.add(result)
        elif result.alignment is not None:
            yield result.key, result.alignment


def _transcribed_only(speaker: Speaker) -> Speaker:
    transcribed = tuple(utterance for utterance in speaker.utterances if utterance.words is not None)
    return speaker._replace(utterances=transcribed)


def _mix_up_schedule(num_pdfs: int, totgauss: int, num_iters: int) -> list[int]:
    """Return the target number of Gaussians after each training pass.

    The target is one Gaussian per pdf after the first two passes. It then grows linearly to `totgauss`, over three
    quarters of the passes.
    """
    num_steps = num_iters * 3 // 4
    schedule = [num_pdfs, *np.linspace(num_pdfs, totgauss, num_steps + 1).astype(int).tolist()]
    while len(schedule) < num_iters:
        schedule.append(schedule[-1])
    return schedule[:num_iters]


def _flat_start(data: DataDir, pipeline: Pipeline, lang: Path) -> tuple[AcousticModel, Tree]:
    """Return the initial monophone model and its tree, as `gmm-init-mono` does.

    Every pdf is one Gaussian with the mean and variance of the first utterances.
    """
    topology = read_object(lang / "topo", read_topology)
    hmm_topology = khg_topology(topology)
    phone_sets = read_integer_rows(lang / "phones/sets.int")
    tree = khg().monophone_context_dependency_shared(phone_sets, hmm_topology.get_phone_to_num_pdf_classes())
    transitions = from_khg_transitions(khg().TransitionModel(tree, hmm_topology), topology)

    with FeatureReader(data.table, pipeline.raw_dim) as reader:
        first_utterances = islice(_read_features(data, reader, pipeline), _FLAT_START_UTTERANCES)
        frames = np.concatenate(list(first_utterances))
    require(len(frames) > 1 and frames.var(axis=0).min() > 0, f"{data.table}: the first utterances do not vary.")
    inv_vars = 1 / frames.var(axis=0, keepdims=True)  # (1, dim)
    means_invvars = frames.mean(axis=0) * inv_vars
    gmms = Gmms.stack([(np.ones(1), means_invvars, inv_vars) for _ in range(tree.num_pdfs)])
    return AcousticModel(transitions, gmms), tree


def _read_features(data: DataDir, reader: FeatureReader, pipeline: Pipeline) -> Iterator[np.ndarray]:
    for speaker in data.speakers:
        for utterance in speaker.utterances:
            yield pipeline(reader.features(utterance), reader.cmvn(speaker))
