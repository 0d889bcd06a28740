"""One-best decoding of a data directory, as `gmm-decode-faster` does it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ..estimation.likelihood import Scorer
from ..kaldi.data.datadir import DataDir, Speaker
from ..kaldi.data.speaker_jobs import concatenate, gather_lines, run_by_speaker
from ..kaldi.models.expdir import copy_system, read_symbols
from ..kaldi.models.model import read_model
from ..kaldi.tables.writing import open_archive
from ..support.atomic import PathLike, refuse_overwrite, staged_directory
from ..support.errors import VtlnError, require, warn_about
from ..support.textfile import read_map, write_lines
from .system import System
from .viterbi import best_path
from .wheels import read_fst


@dataclass(frozen=True)
class _DecodeTask:
    system: System
    graph: Path
    words: dict[int, str]
    search: tuple[float, float, int]  # acoustic scale, beam, max-active
    models: dict[str, Path]

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        model = self.system.model
        graph = read_fst(self.graph, model.transitions)
        scorer, owner = Scorer(model.gmms), None
        hypotheses, partial = [], []
        with open_archive(directory / "ali.gz") as alignments:
            for speaker, utterance, features in self.system.features(speakers):
                if self.models and owner != speaker.name:
                    scorer, owner = Scorer(read_model(self.models[speaker.name]).gmms), speaker.name
                path = best_path(graph, model.transitions, scorer.log_likelihoods(features), *self.search)
                if path and not (model.transitions.is_path(path.alignment) and self.words.keys() >= set(path.words)):
                    raise VtlnError(f"{self.graph}: utterance {utterance.key}: the graph is not for this model.")
                hypotheses.append(
                    " ".join([utterance.key, *(self.words[word] for word in (path.words if path else []))])
                )
                if path:
                    alignments.write(utterance.key, path.alignment)
                if not (path and path.is_complete):
                    partial.append(utterance.key)
        write_lines(directory / "hyp.txt", hypotheses)
        write_lines(directory / "partial", partial)


def decode(
    graph_dir: PathLike,
    data_dir: PathLike,
    model_dir: PathLike,
    out_dir: PathLike,
    *,
    transform_dir: PathLike | None = None,
    speaker_models: PathLike | None = None,
    acoustic_scale: float = 0.0833,
    beam: float = 12.0,
    max_active: int = 3000,
    nj: int | None = None,
    cmd: str | None = None,
) -> None:
    """Decode a data directory.

    Args:
        graph_dir: A directory with HCLG.fst and words.txt.
        data_dir: A data directory with features.
        model_dir: A directory with the final.mdl that the graph was built for.
        out_dir: The directory to write hyp.txt to. It also serves estimate as an alignment directory, for
            adaptation without transcripts.

    Options:
        transform_dir: Apply the transforms of this directory, which has trans.1, as estimate writes it.
        speaker_models: Decode each speaker with their own model, from this directory of adapt-means.
        acoustic_scale: The weight of the acoustic model.
        beam: The search beam.
        max_active: The most states to keep in a frame.
        nj: The number of jobs; by default one for each core.
        cmd: Run the jobs through this: run.pl, queue.pl, slurm.pl. By default they run on this machine.

    Example:
        kaldi-vtlnlt decode --transform-dir=exp/vtln_kids exp/mono/graph data/kids exp/mono exp/mono/decode_kids
    """
    refuse_overwrite([out_dir], [graph_dir, data_dir, model_dir, transform_dir, speaker_models])
    require(acoustic_scale > 0 and beam > 0, "--acoustic-scale and --beam must be positive.")
    require(20 < max_active < 2**31, "--max-active must be above 20 and below 2^31.")
    data = DataDir.read(data_dir)
    system = System.read(data, model_dir, transform_dir)
    words = {number: word for word, number in read_symbols(Path(graph_dir) / "words.txt").items()}
    models = {}
    if speaker_models:
        listing = Path(speaker_models) / "spk2model"
        models = {speaker: listing.parent / name for speaker, name in read_map(listing).items()}
        for speaker in data.speakers:
            require(speaker.name in models, f"{listing}: there is no model for speaker {speaker.name}.")
    task = _DecodeTask(system, Path(graph_dir) / "HCLG.fst", words, (acoustic_scale, beam, max_active), models)
    with staged_directory(out_dir, last=["hyp.txt"], stale=["ali.*.gz"]) as out:
        jobs = run_by_speaker(task, data.speakers, out, "decode", nj, cmd)
        warn_about(gather_lines(jobs, "partial"), f"{data_dir}: utterances reached no final state")
        copy_system(model_dir, out)
        concatenate(jobs, "hyp.txt", out / "hyp.txt")
        concatenate(jobs, "ali.gz", out / "ali.1.gz")
        write_lines(out / "num_jobs", [1])
