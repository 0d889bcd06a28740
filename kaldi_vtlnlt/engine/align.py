"""Align a data directory, as `steps/align_si.sh` does."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..kaldi.data.datadir import DataDir, Speaker, with_transcripts
from ..kaldi.data.speaker_jobs import concatenate, gather_lines, run_by_speaker
from ..kaldi.model.expdir import check_same_phones, copy_system
from ..kaldi.tables.writing import open_archive
from ..options import warn_unused, with_shared_options
from ..support.atomic import PathLike, refuse_overwrite, staged_directory
from ..support.errors import require, warn_about
from ..support.textfile import write_lines
from .aligner import Aligner
from .system import System

DEFAULT_BEAMS = (10.0, 40.0)  # of the first try and the second, as in steps/align_si.sh


class ForcedAlignment(NamedTuple):
    jobs: list[Path]  # each directory has an ali.gz
    failed: list[str]  # the utterances that those lack


def align_speakers(
    system: System,
    speakers: Sequence[Speaker],
    tree: Path,
    lang: Path,
    beams: Sequence[float] = DEFAULT_BEAMS,
    *,
    staging: Path,
    nj: int | None,
    cmd: str | None,
) -> ForcedAlignment:
    """Align each utterance with the words that it carries."""
    jobs = run_by_speaker(_AlignTask(system, tree, lang, beams), speakers, staging, "align", nj, cmd)
    return ForcedAlignment(jobs, gather_lines(jobs, "failed"))


@dataclass(frozen=True)
class _AlignTask:
    """One job: writes `ali.gz`, and lists in `failed` the utterances that it lacks."""

    system: System
    tree: Path
    lang: Path
    beams: Sequence[float]

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        aligner = Aligner(self.system.model, self.tree, self.lang)
        failed = []
        with open_archive(directory / "ali.gz") as archive:
            for _, utterance, features in self.system.features(speakers):
                path = None
                if utterance.words is not None:
                    transcript = aligner.compile(utterance.words)
                    path = aligner.align(transcript, features, self.beams)
                if path is not None:
                    archive.write(utterance.key, path.alignment)
                else:
                    failed.append(utterance.key)
        write_lines(directory / "failed", failed)


@with_shared_options
def align(
    data_dir: PathLike,
    lang_dir: PathLike,
    model_dir: PathLike,
    ali_dir: PathLike,
    *,
    transform_dir: PathLike | None = None,
    beam: float = DEFAULT_BEAMS[0],
    retry_beam: float = DEFAULT_BEAMS[1],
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
        {transform_dir}
        beam: The search beam.
        retry_beam: The beam of a second try, for an utterance that `beam` does not align.
        {jobs}

    Example:
        kaldi-vtlnlt align data/kids data/lang exp/mono exp/mono_ali_kids
    """
    refuse_overwrite([ali_dir], [data_dir, lang_dir, model_dir, transform_dir])
    require(min(beam, retry_beam) > 0, "--beam and --retry-beam must be positive.")
    if retry_beam <= beam:
        warn_unused("unless it is above --beam", align, retry_beam=retry_beam)
    check_same_phones(lang_dir, model_dir)
    data = with_transcripts(DataDir.read(data_dir), lang_dir)
    system = System.read(data, model_dir, transform_dir)
    tree = Path(model_dir) / "tree"
    with staged_directory(ali_dir, last=["num_jobs"], stale=["ali.*.gz"]) as out:
        jobs, failed = align_speakers(
            system, data.speakers, tree, Path(lang_dir), (beam, retry_beam), staging=out, nj=nj, cmd=cmd
        )
        require(len(failed) < len(data.utt2spk), f"{data_dir}: no utterance could be aligned.")
        warn_about(failed, f"{data_dir}: utterances could not be aligned")
        copy_system(model_dir, out)
        for number, job in enumerate(jobs, 1):
            concatenate([job], "ali.gz", out / f"ali.{number}.gz")
        write_lines(out / "num_jobs", [len(jobs)])
