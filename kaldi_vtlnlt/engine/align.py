"""Align a data directory, as `steps/align_si.sh` does."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ..kaldi.data.datadir import DataDir, Speaker
from ..kaldi.data.speaker_jobs import concatenate, gather_lines, run_by_speaker
from ..kaldi.data.transcripts import with_transcripts
from ..kaldi.model.expdir import check_same_phones, copy_system
from ..kaldi.tables.writing import open_archive
from ..support.atomic import PathLike, refuse_overwrite, staged_directory
from ..support.errors import VtlnError, require, warn_about
from ..support.textfile import write_lines
from .aligner import Aligner
from .system import System


class NothingAlignedError(VtlnError):
    """No transcript fits its utterance. A caller that can decode instead need not give up."""


@dataclass(frozen=True)
class _AlignTask:
    """One job: writes `ali.gz`, and lists in `failed` the utterances that it lacks."""

    system: System
    tree: Path
    lang: Path
    beam: float
    retry_beam: float

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        aligner = Aligner(self.system.model, self.tree, self.lang)
        failed = []
        with open_archive(directory / "ali.gz") as archive:
            for _, utterance, features in self.system.features(speakers):
                path = None
                if utterance.words is not None:
                    transcript = aligner.compile(utterance.words)
                    path = aligner.align(transcript, features, [self.beam, self.retry_beam])
                if path is not None:
                    archive.write(utterance.key, path.alignment)
                else:
                    failed.append(utterance.key)
        write_lines(directory / "failed", failed)


def align(
    data_dir: PathLike,
    lang_dir: PathLike,
    model_dir: PathLike,
    ali_dir: PathLike,
    *,
    transform_dir: PathLike | None = None,
    beam: float = 10.0,
    retry_beam: float = 40.0,
    nj: int | None = None,
    cmd: str | None = None,
) -> None:
    """Align a data directory with its transcripts.

    Args:
        data_dir: A data directory with features and transcripts.
        lang_dir: A lang directory with the phones of the model.
        model_dir: A directory with final.mdl and tree.
        ali_dir: The directory to write ali.N.gz to, beside a copy of the model.

    Options:
        transform_dir: Apply the transforms of this directory, which has trans.1, as estimate writes it.
        beam: The search beam.
        retry_beam: The beam of a second try, for an utterance that `beam` does not align.
        nj: The number of jobs; by default one for each core.
        cmd: Run the jobs through this: run.pl, queue.pl, slurm.pl. By default they run on this machine.

    Example:
        kaldi-vtlnlt align data/kids data/lang exp/mono exp/mono_ali_kids
    """
    refuse_overwrite([ali_dir], [data_dir, lang_dir, model_dir, transform_dir])
    require(min(beam, retry_beam) > 0, "--beam and --retry-beam must be positive.")
    check_same_phones(lang_dir, model_dir)
    data = with_transcripts(DataDir.read(data_dir), lang_dir)
    system = System.read(data, model_dir, transform_dir)
    task = _AlignTask(system, Path(model_dir) / "tree", Path(lang_dir), beam, retry_beam)
    with staged_directory(ali_dir, last=["num_jobs"], stale=["ali.*.gz"]) as out:
        job_dirs = run_by_speaker(task, data.speakers, out, "align", nj, cmd)
        failed = gather_lines(job_dirs, "failed")
        if len(failed) == len(data.utt2spk):
            raise NothingAlignedError(f"{data_dir}: no utterance could be aligned.")
        warn_about(failed, f"{data_dir}: utterances could not be aligned")
        copy_system(model_dir, out)
        for number, job_dir in enumerate(job_dirs, 1):
            concatenate([job_dir], "ali.gz", out / f"ali.{number}.gz")
        write_lines(out / "num_jobs", [len(job_dirs)])
