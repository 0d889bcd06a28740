"""What `adapt` gains in Montreal Forced Aligner, and what it costs, as the tables of docs/aligner.md.

    python benchmarks/aligner.py ../shared <work-dir> [--transcribe] [adults men]

It needs `mfa` 3.3.9 on the PATH, which aligns all utterances of the 38 children. A phone is rightly placed if its
interval covers the middle of the reference's (Mahr et al. 2021), in words with as many phones. The reference is another
model's alignment. With --transcribe, five sentences of each child are adapted on, and `mfa transcribe` recognises the
others with a trigram of the prompts. Finished steps are kept in the work directory, so remove that after a change.
"""

from __future__ import annotations

import argparse
import gzip
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from result_tables.clients import count_errors
from result_tables.page import difference_cell, markdown_table
from scipy.stats import ttest_1samp

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.support.textfile import read_lines, read_map

# `mfa align` 3.3.9 switches its fMLLR off before it aligns. This switches it on again.
WITH_FMLLR = """
from montreal_forced_aligner.alignment.base import CorpusAligner
from montreal_forced_aligner.command_line.mfa import mfa_cli
plain = CorpusAligner._align
def align(self):
    self.uses_speaker_adaptation = True
    plain(self)
CorpusAligner._align = align
if __name__ == "__main__":
    mfa_cli()
"""


def run(*command: object) -> float:
    """Run a command, and give the CPU seconds of all its processes."""
    start = sum(os.times()[2:4])
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{command}\n{result.stderr[-2000:]}")
    return sum(os.times()[2:4]) - start


def rightly_placed(reference: dict, found: dict) -> tuple[int, int]:
    """Count an utterance's rightly placed phones, and all that can be compared."""

    def phones_by_word(words: list, phones: list) -> list[list]:
        return [[each for each in phones if start <= (each[0] + each[1]) / 2 < end] for start, end, _ in words]

    expected = phones_by_word(reference["words"], reference["phones"])
    aligned = phones_by_word(found["words"]["entries"], found["phones"]["entries"])
    pairs = [
        pair
        for theirs, ours in zip(expected, aligned, strict=False)
        if len(theirs) == len(ours)
        for pair in zip(theirs, ours, strict=True)
    ]
    return sum(ours[0] <= (theirs[0] + theirs[1]) / 2 <= ours[1] for theirs, ours in pairs), len(pairs)


class Children:
    def __init__(self, shared: Path, work: Path) -> None:
        self.corpus, self.dictionary = work / "corpus", shared / "aligner/english.dict"
        self._reference = json.loads(gzip.decompress((shared / "aligner/children_reference.json.gz").read_bytes()))
        self._shared = shared
        self.data = shared / "kaldi-reference/data/children"
        self.text = read_map(self.data / "text")
        self.lay_out(self.text, self.corpus)
        self.names = sorted(path.name for path in self.corpus.iterdir())

    def lay_out(self, keys: Iterable[str], corpus: Path) -> Path:
        """Make a corpus of these utterances, as the aligner wants it."""
        for key in keys:
            speaker, name = key.split("-")
            (corpus / speaker).mkdir(parents=True, exist_ok=True)
            audio = self._shared / f"speechocean762/WAVE/SPEAKER{speaker}/{name}.flac"
            shutil.copyfile(audio, corpus / speaker / audio.name)
            (corpus / speaker / f"{name}.lab").write_text(self.text[key])
        return corpus

    def adapt(self, model: Path, out: Path, *options: str) -> float:
        command = [sys.executable, "-m", "kaldi_vtlnlt", "adapt", "--nj=1", f"--dictionary={self.dictionary}"]
        return run(*command, *options, model, self.corpus, out)

    def align(self, model: Path, out: Path, mfa: list | None = None, only: str = "") -> None:
        if not (out / only).exists():
            options = ["--clean", "--num_jobs=1", "--output_format=json"]
            run(*(mfa or ["mfa"]), "align", *options, self.corpus / only, self.dictionary, model, out / only)

    def shares(self, out: Path) -> np.ndarray:
        """Give each child's rightly placed phones, in percent."""
        counts = np.zeros((len(self.names), 2))
        for file in out.glob("*/*.json"):
            reference = self._reference[f"{file.parent.name}-{file.stem}"]
            counts[self.names.index(file.parent.name)] += rightly_placed(
                reference, json.loads(file.read_text())["tiers"]
            )
        return 100 * counts[:, 0] / counts[:, 1]


def table(children: Children, model: Path, work: Path, each_alone: bool) -> str:
    work.mkdir(exist_ok=True)
    children.align(model, work / "unadapted")
    theirs = run(
        "mfa", "adapt", "--clean", "--num_jobs=1", children.corpus, children.dictionary, model, work / "mfa.zip"
    )
    ours = children.adapt(model, work / "out")
    print(f"CPU seconds: {ours:.0f} for adapt, and {theirs:.0f} for mfa adapt.", flush=True)
    warp = read_record(work / "out")["warp"]
    vtln.warp_model(model, work / "warp.zip", warp=warp)
    children.align(work / "mfa.zip", work / "mfa")
    children.align(work / "warp.zip", work / "warp")
    children.align(work / "out/model.zip", work / "group")
    (work / "fmllr.py").write_text(WITH_FMLLR)
    children.align(model, work / "fmllr", [Path(shutil.which("mfa")).with_name("python"), work / "fmllr.py"])
    rows = {
        "unadapted": "unadapted",
        "mfa": "`mfa adapt`",
        "warp": f"`warp-model`, with the group's warp of {warp}",
        "group": "**`adapt`**, one model for the group",
        "fmllr": "the aligner's fMLLR, switched on",
    }
    if each_alone:
        rows["alone"] = "**`adapt`**, a model for each child"
        for name in children.names:
            if not (work / "alone" / name).exists():
                children.adapt(model, work / f"out_{name}", f"--speakers={name}")
                children.align(work / f"out_{name}/model.zip", work / "alone", only=name)
        print(sum(read_record(work / f"out_{name}")["helped"] for name in children.names), "alone are told Better.")

    cells = []
    for name, title in rows.items():
        shares = children.shares(work / name)
        changes = shares - children.shares(work / "unadapted")
        change = ""
        if changes.any():
            low, high = ttest_1samp(changes, 0).confidence_interval()
            change = f"{changes.mean():+.1f} ({low:+.1f} to {high:+.1f})"
        cells.append([title, f"{shares.mean():.1f}", change])
    return markdown_table([f"`{model.name}`", "rightly placed, %", "change (95% interval)"], cells)


def transcription_table(children: Children, model: Path, work: Path) -> str:
    adaptation, test = (read_lines(children.data / name) for name in ("adapt.list", "sentences_all.list"))
    speech, test_corpus = children.lay_out(adaptation, work / "five"), children.lay_out(test, work / "test")
    if not (work / "lm.zip").exists():
        run("mfa", "train_lm", "--clean", "--num_jobs=1", children.corpus, work / "lm.zip")
    vtln.adapt(model, speech, work / "out_five", dictionary=children.dictionary, nj=1)
    vtln.subset_data(children.data, children.data / "sentences_all.list", work / "test_data")

    scores = {}
    for title, each in (("unadapted", model), ("**`adapt`**, one model for the group", work / "out_five/model.zip")):
        out = work / f"heard_{each.stem}"
        if not out.exists():
            run(
                "mfa",
                "transcribe",
                "--clean",
                "--num_jobs=1",
                test_corpus,
                children.dictionary,
                each,
                work / "lm.zip",
                out,
            )
        heard = {f"{file.parent.name}-{file.stem}": file.read_text().upper() for file in out.glob("*/*.lab")}
        scores[title] = count_errors(work / "test_data", {key: heard.get(key, "") for key in test})
    cells = [
        [title, f"{score.wer:.1f}", difference_cell(score, scores["unadapted"])] for title, score in scores.items()
    ]
    return markdown_table([f"`{model.name}`", "word errors, %", "change (95% interval)"], cells)


def read_record(out: Path) -> dict:
    return json.loads((out / "adapt.json").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shared", type=Path, help="the directory with aligner, kaldi-reference and speechocean762")
    parser.add_argument("work", type=Path)
    parser.add_argument("models", nargs="*", default=["adults", "men"])
    parser.add_argument("--transcribe", action="store_true", help="count the word errors of mfa transcribe")
    arguments = parser.parse_intermixed_args()
    shared, work = arguments.shared.resolve(), arguments.work.resolve()
    os.environ["MFA_ROOT_DIR"] = str(work / "mfa")
    children = Children(shared, work)
    for name in arguments.models:
        model = shared / f"aligner/{name}.zip"
        if arguments.transcribe:
            print(transcription_table(children, model, work / name), flush=True)
        else:
            print(table(children, model, work / name, each_alone=name == "adults"), flush=True)


if __name__ == "__main__":
    main()
