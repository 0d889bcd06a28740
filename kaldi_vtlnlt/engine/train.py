"""Monophone training from a flat start, on the schedule of `steps/train_mono.sh`.

Graphs, alignment, the maximum-likelihood update and mixing up are Kaldi's code. The Gaussians' statistics come from
our batched scorer, because the wheel takes one frame for each call.
"""

from __future__ import annotations

import pickle
import shutil
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ..estimation.gmms import Gmms
from ..estimation.likelihood import Frames, Scorer
from ..estimation.pipeline import Pipeline
from ..kaldi.data.datadir import DataDir, FeatureReader, Speaker
from ..kaldi.data.speaker_jobs import SpeakerJob, concatenate, gather_lines, split_speakers
from ..kaldi.data.transcripts import with_transcripts
from ..kaldi.models.expdir import read_integer_rows
from ..kaldi.models.model import AcousticModel, write_model
from ..kaldi.models.transitions import read_topology
from ..kaldi.tables.reading import read_object, read_table
from ..kaldi.tables.values import read_integers
from ..kaldi.tables.writing import open_archive
from ..support.atomic import PathLike, refuse_overwrite, staged_directory
from ..support.errors import log, require, warn_about
from ..support.jobs import run_jobs
from ..support.textfile import to_bytes, write_lines
from . import wheels
from .aligner import Aligner, TranscriptGraph
from .system import System

_BATCH = 32  # utterances
_PERTURBATION = 0.014  # deviations; independent steps of this size part two copies as far as Kaldi's +-0.01


def _realigns(iteration: int) -> bool:
    return iteration <= 10 or (iteration % 2 == 0 if iteration <= 20 else iteration % 3 == 2)


@dataclass(frozen=True)
class _TrainingPass:
    """One job's share of one pass: align if it is time, and accumulate."""

    system: System
    tree: Path
    lang: Path
    iteration: int
    first: Path  # this job's directory of pass 0, which has the graphs
    previous: Path

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        model = self.system.model
        scorer = Scorer(model.gmms)
        moments, log_likelihood = np.zeros((len(model.gmms.weights), 2 * model.gmms.dim + 1)), 0.0
        counts, failed = np.zeros(len(model.transitions.pdf)), list[str]()
        aligned = self._aligned(speakers, directory, failed)
        with open_archive(directory / "ali.gz") as archive:
            while batch := list(islice(aligned, _BATCH)):
                for key, _, alignment in batch:
                    archive.write(key, alignment)
                features, ids = (np.concatenate([item[part] for item in batch]) for part in (1, 2))
                frames = Frames.arrange(scorer, features, model.transitions.pdf[ids], np.ones(len(ids)))
                more, likelihood = frames.alignment.moments(frames.features)
                moments += more
                log_likelihood += likelihood
                counts += np.bincount(ids, minlength=len(counts))
        np.savez(directory / "statistics", moments=moments, counts=counts, log_likelihood=log_likelihood)
        write_lines(directory / "failed", failed)

    def _aligned(self, speakers: Iterable[Speaker], directory: Path, failed: list[str]) -> Iterator[Any]:
        if self.iteration == 0:
            pairs = self._equally_aligned(speakers, directory)
        elif _realigns(self.iteration):
            pairs = self._realigned(speakers)
        else:
            kept = dict(read_table(f"ark:{self.previous}/ali.gz", read_integers))
            pairs = ((each.key, features, kept.get(each.key)) for _, each, features in self.system.features(speakers))
        for key, features, alignment in pairs:
            if alignment is None:
                failed.append(key)
            else:
                yield key, features, alignment

    def _equally_aligned(self, speakers: Iterable[Speaker], directory: Path) -> Iterator[Any]:
        aligner, fst = Aligner(self.system.model, self.tree, self.lang), wheels.fst()
        with open(directory / "graphs", "wb") as graphs:
            for _, utterance, features in self.system.features(speakers):
                graph, pdfs = aligner.compile_unweighted(utterance.words or ())
                pickle.dump((graph.to_str(), pdfs), graphs)
                seed = zlib.crc32(to_bytes(utterance.key)) >> 1
                found, path = fst.equal_align(graph, len(features), seed) if len(features) else (False, None)
                alignment = np.array(fst.get_linear_symbol_sequence(path)[1], np.int32) if found else None
                yield utterance.key, features, alignment

    def _realigned(self, speakers: Iterable[Speaker]) -> Iterator[Any]:
        aligner = Aligner(self.system.model, self.tree, self.lang)
        beam = 6 if self.iteration == 1 else 10
        with open(self.first / "graphs", "rb") as graphs:
            for _, utterance, features in self.system.features(speakers):
                text, pdfs = pickle.load(graphs)
                graph = aligner.weighted(TranscriptGraph(wheels.fst().compile(text), pdfs))
                path = aligner.align(graph, features, (beam, 4 * beam))
                yield utterance.key, features, path.alignment if path else None


def _flat_start(data: DataDir, pipeline: Pipeline, lang: Path) -> tuple[AcousticModel, Any]:
    topology = read_object(lang / "topo", read_topology)
    converted = wheels.wheel_topology(topology)
    sets = read_integer_rows(lang / "phones/sets.int")
    tree = wheels.khg().monophone_context_dependency_shared(sets, converted.get_phone_to_num_pdf_classes())
    with FeatureReader(data.table, pipeline.raw_dim) as reader:
        utterances = ((one, each) for one in data.speakers for each in one.utterances)
        sample = np.concatenate(
            [pipeline(reader.features(each), reader.cmvn(one)) for one, each in islice(utterances, 10)]
        )
    require(len(sample) > 1 and sample.var(axis=0).min() > 0, f"{data.table}: the first utterances do not vary.")
    precision = 1 / sample.var(axis=0, keepdims=True)
    gmms = Gmms.stack([(np.ones(1), sample.mean(axis=0) * precision, precision)] * tree.num_pdfs)
    transitions = wheels.from_wheel_transitions(wheels.khg().TransitionModel(tree, converted), topology)
    return AcousticModel(transitions, gmms), tree


def _update(
    model: AcousticModel, tree: Any, totals: dict[str, Any], gaussians: int, power: float, first: bool
) -> AcousticModel:
    khg, dim = wheels.khg(), model.gmms.dim
    transitions, gmms = wheels.to_wheel_transitions(model.transitions, tree), wheels.to_wheel_gmms(model.gmms)
    transitions.mle_update(totals["counts"], khg.MleTransitionUpdateConfig())
    options = khg.MleDiagGmmOptions(min_gaussian_occupancy=3 if first else 10)
    flags = int(khg.GmmUpdateFlags.kGmmAll)
    for pdf in range(model.gmms.num_pdfs):
        accumulator = khg.AccumDiagGmm(gmms.get_pdf(pdf), flags)
        for gaussian, row in enumerate(totals["moments"][model.gmms.rows(pdf)]):
            accumulator.add_stats_for_component(gaussian, row[-1], row[:dim], row[dim:-1])
        if accumulator.occupancy.sum() > 0:
            khg.mle_diag_gmm_update(options, accumulator, flags, gmms.get_pdf(pdf))
    occupancies = np.add.reduceat(totals["moments"][:, -1], model.gmms.starts[:-1])
    gmms.split_by_count(occupancies, gaussians, 0, power, 20)
    updated = wheels.from_wheel_transitions(transitions, model.transitions.topology)
    return AcousticModel(updated, _separate_copies(wheels.from_wheel_gmms(gmms)))


def _separate_copies(gmms: Gmms) -> Gmms:
    """The perturbation that follows a split. The wheel's own cannot be seeded, and training must be repeatable."""
    rows = np.column_stack([gmms.pdf_of_gaussian, gmms.means])
    _, original, copies = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    steps = np.random.default_rng(len(rows)).normal(size=gmms.means.shape) / np.sqrt(gmms.precisions)
    return replace(gmms, means=gmms.means + _PERTURBATION * steps * (copies[original.ravel()] > 1)[:, None])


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
        power: A state's share of the Gaussians grows with this power of its frames.
        nj: The number of jobs; by default one for each core.
        cmd: Run the jobs through this: run.pl, queue.pl, slurm.pl. By default they run on this machine.

    Example:
        kaldi-vtlnlt train-mono data/train data/lang exp/mono
    """
    refuse_overwrite([exp_dir], [data_dir, lang_dir])
    require(min(totgauss, num_iters) >= 1 and 0 <= power <= 1, "--totgauss, --num-iters or --power is out of range.")
    lang, data = Path(lang_dir), with_transcripts(DataDir.read(data_dir), lang_dir)
    speakers = [
        one._replace(utterances=tuple(u for u in one.utterances if u.words is not None)) for one in data.speakers
    ]
    pipeline, parts = Pipeline(data.first_width()[1]), split_speakers(speakers, nj)
    model, tree = _flat_start(data, pipeline, lang)
    growth = np.linspace(model.gmms.num_pdfs, totgauss, num_iters * 3 // 4 + 1).astype(int)
    with staged_directory(exp_dir, last=["final.mdl"], stale=["ali.*.gz"]) as out:
        tree.write(True, str(out / "tree"))
        first = jobs = [out] * len(parts)
        for iteration in range(num_iters):
            task = _TrainingPass(System(model, pipeline, data.table), out / "tree", lang, iteration, out, out)
            passes = [replace(task, first=start, previous=last) for start, last in zip(first, jobs, strict=True)]
            jobs = run_jobs(list(map(SpeakerJob, passes, parts)), out, f"train.{iteration}", cmd)
            first = first if iteration else jobs
            stored = [dict(np.load(job / "statistics.npz")) for job in jobs]
            totals = {name: sum(part[name] for part in stored) for name in stored[0]}
            frames = totals["counts"].sum()
            require(frames, f"{data_dir}: no utterance could be aligned in pass {iteration}.")
            log.info("pass %d: log-likelihood %.3f for each frame", iteration, totals["log_likelihood"] / frames)
            gaussians = int(growth[min(max(iteration - 1, 0), len(growth) - 1)])
            model = _update(model, tree, totals, gaussians, power, first=iteration == 0)
        warn_about(gather_lines(jobs, "failed"), f"{data_dir}: utterances could not be aligned")
        concatenate(jobs, "ali.gz", out / "ali.1.gz")
        write_lines(out / "num_jobs", [1])
        write_lines(out / "cmvn_opts", [""])
        shutil.copyfile(lang / "phones.txt", out / "phones.txt")
        write_model(out / "final.mdl", model)
