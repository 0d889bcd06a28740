"""One-best decoding of a data directory, as `gmm-decode-faster` does it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..gmm.likelihood import Scorer
from ..kaldi.data.datadir import DataDir, Speaker
from ..kaldi.data.speaker_jobs import concatenate, gather_lines, run_by_speaker
from ..kaldi.model.expdir import Graph, copy_system, read_symbols
from ..kaldi.model.gmm_files import read_model
from ..kaldi.tables.writing import open_archive
from ..options import with_shared_options
from ..support.atomic import PathLike, refuse_overwrite, staged_directory
from ..support.errors import require, warn_about
from ..support.textfile import read_map, write_lines
from .system import System
from .viterbi import MAX_INT32, BestPath, best_path
from .wheels import read_fst

_MIN_ACTIVE = 20  # FasterDecoder always keeps so many states


class Search(NamedTuple):
    """How the decoder weighs and prunes its paths."""

    acoustic_scale: float = 0.0833
    beam: float = 12.0
    max_active: int = 3000


DEFAULT_SEARCH = Search()


class Decoding(NamedTuple):
    jobs: list[Path]  # each directory has the best paths, in ali.gz
    hypotheses: dict[str, str]
    scores: dict[str, float]  # the log-likelihood of the best path, where there is one
    partial: list[str]  # the utterances that reached no final state


def decode_speakers(
    system: System,
    speakers: Sequence[Speaker],
    graph: Graph,
    search: Search,
    speaker_models: dict[str, Path] | None = None,
    *,
    staging: Path,
    nj: int | None,
    cmd: str | None,
) -> Decoding:
    """Find each utterance's best path, with the system's model or with its speaker's own."""
    words = {word_id: word for word, word_id in read_symbols(graph.words).items()}
    task = _DecodeTask(system, graph.fst, words, search, speaker_models)
    jobs = run_by_speaker(task, speakers, staging, "decode", nj, cmd)
    hypotheses: dict[str, str] = {}
    scores: dict[str, float] = {}
    for job in jobs:
        hypotheses |= read_map(job / "hyp.txt", allow_empty=True)
        scores |= {key: float(score) for key, score in read_map(job / "scores").items()}
    return Decoding(jobs, hypotheses, scores, gather_lines(jobs, "partial"))


@dataclass(frozen=True)
class _DecodeTask:
    """One job: writes `hyp.txt`, `scores` and `ali.gz`, and lists in `partial` what reaches no final state."""

    system: System
    graph: Path
    words: dict[int, str]
    search: Search
    speaker_models: dict[str, Path] | None

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        transitions = self.system.model.transitions
        graph = read_fst(self.graph, transitions)
        scorer = Scorer(self.system.model.gmms)
        speaker_of_scorer = None
        hypotheses = []
        scores = []
        partial = []
        with open_archive(directory / "ali.gz") as alignments:
            for speaker, utterance, features in self.system.features(speakers):
                if self.speaker_models and speaker.name != speaker_of_scorer:
                    scorer = Scorer(read_model(self.speaker_models[speaker.name]).gmms)
                    speaker_of_scorer = speaker.name
                log_likelihoods = scorer.log_likelihoods(features)
                path = best_path(graph, transitions, log_likelihoods, *self.search)
                words = []
                if path is not None:
                    self._check_path(path, utterance.key)
                    alignments.write(utterance.key, path.alignment)
                    scores.append(f"{utterance.key} {-path.cost / self.search.acoustic_scale:.2f}")
                    words = [self.words[word_id] for word_id in path.words]
                hypotheses.append(" ".join([utterance.key, *words]))
                if path is None or not path.is_complete:
                    partial.append(utterance.key)
        write_lines(directory / "hyp.txt", hypotheses)
        write_lines(directory / "scores", scores)
        write_lines(directory / "partial", partial)

    def _check_path(self, path: BestPath, key: str) -> None:
        """Refuse the graph of another model. Its labels can be in range, but its paths do not follow these HMMs."""
        follows_hmms = self.system.model.transitions.is_path(path.alignment)
        has_known_words = all(word_id in self.words for word_id in path.words)
        require(follows_hmms and has_known_words, f"{self.graph}: utterance {key}: the graph is not for this model.")


def _find_speaker_models(directory: PathLike, speakers: Iterable[Speaker]) -> dict[str, Path]:
    """Find each speaker's model file in a directory from `adapt-means`."""
    spk2model = Path(directory) / "spk2model"
    models = {speaker: Path(directory) / name for speaker, name in read_map(spk2model).items()}
    for speaker in speakers:
        require(speaker.name in models, f"{spk2model}: there is no model for speaker {speaker.name}.")
    return models


@with_shared_options
def decode(
    graph_dir: PathLike,
    data_dir: PathLike,
    model_dir: PathLike,
    out_dir: PathLike,
    *,
    transform_dir: PathLike | None = None,
    speaker_models: PathLike | None = None,
    acoustic_scale: float = DEFAULT_SEARCH.acoustic_scale,
    beam: float = DEFAULT_SEARCH.beam,
    max_active: int = DEFAULT_SEARCH.max_active,
    nj: int | None = None,
    cmd: str | None = None,
) -> None:
    """Decode a data directory.

    Args:
        graph_dir: A directory with HCLG.fst and words.txt.
        data_dir: A data directory with features.
        model_dir: A directory with the final.mdl that the graph was built for.
        out_dir: The directory to write hyp.txt to, and as scores each best path's log-likelihood. It also serves
            estimate as an alignment directory, for adaptation without transcripts.

    Options:
        {transform_dir}
        speaker_models: Decode each speaker with their own model, from this directory of adapt-means.
        acoustic_scale: The weight of the acoustic model.
        beam: The search beam.
        max_active: The most states to keep in a frame.
        {jobs}

    Example:
        kaldi-vtlnlt decode --transform-dir=exp/vtln_kids exp/mono/graph data/kids exp/mono exp/mono/decode_kids
    """
    refuse_overwrite([out_dir], [graph_dir, data_dir, model_dir, transform_dir, speaker_models])
    require(acoustic_scale > 0 and beam > 0, "--acoustic-scale and --beam must be positive.")
    require(_MIN_ACTIVE < max_active <= MAX_INT32, f"--max-active must be above {_MIN_ACTIVE} and below 2^31.")
    data = DataDir.read(data_dir)
    system = System.read(data, model_dir, transform_dir)
    graph = Graph(Path(graph_dir) / "HCLG.fst", Path(graph_dir) / "words.txt")
    search = Search(acoustic_scale, beam, max_active)
    models = _find_speaker_models(speaker_models, data.speakers) if speaker_models else None
    with staged_directory(out_dir, last=["hyp.txt"], stale=["ali.*.gz"]) as out:
        decoding = decode_speakers(system, data.speakers, graph, search, models, staging=out, nj=nj, cmd=cmd)
        warn_about(decoding.partial, f"{data_dir}: utterances reached no final state")
        copy_system(model_dir, out)
        concatenate(decoding.jobs, "hyp.txt", out / "hyp.txt")
        concatenate(decoding.jobs, "scores", out / "scores")
        concatenate(decoding.jobs, "ali.gz", out / "ali.1.gz")
        write_lines(out / "num_jobs", [1])
