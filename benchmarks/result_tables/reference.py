"""A writable copy of the reference systems, and the protocol by which they adapt and decode."""

from __future__ import annotations

import os
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.evaluation.scoring import Score
from kaldi_vtlnlt.kaldi.results import StoredResults
from kaldi_vtlnlt.support.textfile import read_map, write_lines

from .workspace import BenchmarkError, Workspace, once

SYSTEMS = {"tri_sat": "SAT", "mono": "monophones"}
ONE_WORD = 40  # frames of speech
RETRY_BEAM = 200  # on a model of adults, the correct path for a child can fall far below the best path


class Task(NamedTuple):
    name: str  # of the list of utterances
    grammar: str
    acoustic_scale: float
    beam: float
    max_active: int

    def at_weight(self, lm_weight: int) -> Task:
        return self._replace(acoustic_scale=1 / lm_weight)

    @property
    def search(self) -> dict[str, Any]:
        """The decoder settings, as keyword arguments of `decode`."""
        return {"acoustic_scale": self.acoustic_scale, "beam": self.beam, "max_active": self.max_active}


DIGITS = Task("digits", "digits", acoustic_scale=0.05, beam=20, max_active=3000)
BIGRAM = Task("sentences_all", "bigram", acoustic_scale=0.05, beam=11, max_active=2000)
SENTENCES = {
    "tri_sat": Task("sentences_all", "unigram", acoustic_scale=0.05, beam=10, max_active=2000),
    "mono": Task("sentences_all", "unigram", acoustic_scale=0.0833, beam=12, max_active=3000),
}


def enter(work: Workspace) -> None:
    """Change to the copy of the reference systems, whose scp files have relative paths. The first call makes it."""
    if not (work.reference / "exp/tri_sat/final.mdl").exists():
        raise BenchmarkError(f"{work.reference}: the reference systems are not there. See --reference.")
    directory = work.directory / "reference"
    directory.mkdir(parents=True, exist_ok=True)
    os.chdir(directory)
    once("copy", _copy, work.reference)


def _copy(reference: Path) -> None:
    for part in ("conf", "data", "exp"):
        for source in (reference / part).rglob("*"):
            if source.is_file():
                _copy_file(source, source.relative_to(reference))
    for system in SYSTEMS:
        for fst in Path("exp", system).glob("HCLG_*.fst"):
            graph = fst.with_name(fst.stem.replace("HCLG", "graph"))
            _copy_file(fst, graph / "HCLG.fst")
            for name in ("words.txt", "phones.txt", "phones/silence.csl", "phones/optional_silence.int"):
                _copy_file(Path("data/lang", name), graph / name)


def _copy_file(source: Path, target: Path) -> None:
    """Copy a file without its permissions, which may be read-only."""
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)


def subset(data: str, utterances: list[str], new_data: str) -> None:
    write_lines(f"{new_data}.list", utterances)
    vtln.subset_data(data, f"{new_data}.list", new_data)


def listed(data: str, speakers: str, name: str) -> str:
    """Copy the subset of `data` (data/<speakers> or a warped copy) that is listed in data/<speakers>/<name>.list."""
    part = f"{data}_{name}"
    once(part, vtln.subset_data, data, f"data/{speakers}/{name}.list", part)
    return part


def align(data: str, system: str, ali_dir: str) -> None:
    """Align without adaptation."""
    once(ali_dir, vtln.align, data, "data/lang", f"exp/{system}", ali_dir, retry_beam=RETRY_BEAM, nj=1)


def estimate(data: str, ali_dir: str, out_dir: str, **options: Any) -> vtln.Warps:
    """Run `estimate` once. The warps are read from its output files, so that a resumed run also gets them."""
    once(out_dir, vtln.estimate, data, "data/lang", ali_dir, out_dir, nj=1, **options)
    return read_warps(Path(out_dir))


def read_warps(directory: Path) -> vtln.Warps:
    results = StoredResults.read(directory)
    intervals = {}
    for key, text in read_map(results.table("interval")).items():
        low, high = text.split()
        intervals[key] = (float(low), float(high))
    return vtln.Warps(
        warps={key: float(text) for key, text in read_map(results.table("warp")).items()},
        frames={key: float(text) for key, text in read_map(results.table("frames")).items()},
        intervals=intervals,
    )


def decode(data: str, model_dir: str, task: Task, out_dir: str, transform_dir: str | None = None) -> Score:
    graph = f"{model_dir}/graph_{task.grammar}"
    if transform_dir and Path(transform_dir, "final.alimdl").exists():
        model_dir = transform_dir  # it has a model with MAP-adapted means
    once(out_dir, vtln.decode, graph, data, model_dir, out_dir, transform_dir=transform_dir, nj=1, **task.search)
    return vtln.score(data, f"{out_dir}/hyp.txt")
