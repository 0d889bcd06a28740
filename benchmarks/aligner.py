"""The alignment accuracy and CPU time of `adapt` with Montreal Forced Aligner (MFA). Prints the tables of docs/mfa.md.

    python benchmarks/aligner.py ../shared <work-dir> [--mfa=PROGRAM] [--sat | --each-alone | --transcribe] [adults men]

MFA aligns all utterances of the 38 children. A phone is correctly placed if its interval covers the midpoint of the
reference phone (Mahr et al. 2021). Only words with the same number of phones in both alignments are compared. The
reference is another model's alignment. With --transcribe, five sentences of each child are the adaptation data, and
`mfa transcribe` decodes the others with a trigram of the prompts. Finished steps are kept in the work directory, so
remove that directory after a change to the code.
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
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from result_tables.clients import count_errors
from result_tables.page import difference_cell, markdown_table
from scipy.stats import ttest_1samp

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.adaptation.adapter import Evidence, Exported
from kaldi_vtlnlt.adaptation.gmm_passes import GmmFit
from kaldi_vtlnlt.adaptation.mfa import MfaAdapter
from kaldi_vtlnlt.kaldi.model.gmm_files import write_model
from kaldi_vtlnlt.support.textfile import read_lines, read_map

MFA_OPTIONS = ("--clean", "--num_jobs=1")


def run(*command: object) -> float:
    """Run a command, and give the CPU seconds of all its processes."""
    start = sum(os.times()[2:4])
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{command}\n{result.stderr[-2000:]}")
    return sum(os.times()[2:4]) - start


def correctly_placed(reference: dict, found: dict) -> tuple[int, int]:
    """Count an utterance's correctly placed phones, and all that can be compared."""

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
    def __init__(self, shared: Path, work: Path, mfa: str) -> None:
        self.mfa = mfa
        self.release = subprocess.run([mfa, "version"], capture_output=True, text=True, check=True).stdout.strip()
        self.corpus, self.dictionary = work / "corpus", shared / "aligner/english.dict"
        self._reference = json.loads(gzip.decompress((shared / "aligner/children_reference.json.gz").read_bytes()))
        self._shared = shared
        self.data = shared / "kaldi-reference/data/children"
        self.text = read_map(self.data / "text")
        self.lay_out(self.text, self.corpus)
        self.names = sorted(path.name for path in self.corpus.iterdir())

    def lay_out(self, keys: Iterable[str], corpus: Path) -> Path:
        """Make a corpus of these utterances, in MFA's layout."""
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

    def align(self, model: Path, out: Path, only: str = "") -> None:
        if not (out / only).exists():
            options = [*MFA_OPTIONS, "--output_format=json"]
            run(self.mfa, "align", *options, self.corpus / only, self.dictionary, model, out / only)

    def shares(self, out: Path) -> np.ndarray:
        """Give each child's correctly placed phones, in percent."""
        counts = np.zeros((len(self.names), 2))
        for file in out.glob("*/*.json"):
            reference = self._reference[f"{file.parent.name}-{file.stem}"]
            counts[self.names.index(file.parent.name)] += correctly_placed(
                reference, json.loads(file.read_text())["tiers"]
            )
        return 100 * counts[:, 0] / counts[:, 1]


def write_sat_variants(children: Children, model: Path, work: Path) -> None:
    """Write two alternatives to model.zip, which hold the MAP-adapted SAT model.

    In sat_second.zip it is final.mdl, which MFA's second pass uses, and is adapted under per-speaker transforms.
    In sat_both.zip it is final.alimdl too, and is adapted under the group's transform.
    """
    export, models = MfaAdapter.export, {}

    def export_and_keep(adapter: MfaAdapter, fit: GmmFit, evidence: Evidence) -> Exported:
        passes = adapter.passes
        for name, system in (("sat_second", passes.with_transforms(fit.results)), ("sat_both", fit.system)):
            sat_fit = fit._replace(system=replace(system, model=passes.sat_model))
            models[name] = passes.with_map_means(sat_fit).system.model
        return export(adapter, fit, evidence)

    with patch.object(MfaAdapter, "export", export_and_keep):
        vtln.adapt(model, children.corpus, work / "out_sat", dictionary=children.dictionary, nj=1)
    for name, files in (("sat_second", ["final.mdl"]), ("sat_both", ["final.mdl", "final.alimdl"])):
        shutil.unpack_archive(work / "out_sat/model.zip", work / name)
        for file in files:
            write_model(work / name / "model" / file, models[name])
        shutil.make_archive(str(work / name), "zip", work / name)


def table(children: Children, model: Path, work: Path, sat: bool, each_alone: bool) -> str:
    aligned = work / children.release
    aligned.mkdir(parents=True, exist_ok=True)
    if not (aligned / "mfa.zip").exists():
        inputs = [children.corpus, children.dictionary, model]
        print(f"mfa adapt: {run(children.mfa, 'adapt', *MFA_OPTIONS, *inputs, aligned / 'mfa.zip'):.0f} CPU seconds.")
    if not (work / "out").exists():
        print(f"adapt: {children.adapt(model, work / 'out'):.0f} CPU seconds.")
    models = {
        "unadapted": ("unadapted", model),
        "mfa": ("`mfa adapt`", aligned / "mfa.zip"),
        "group": ("**`adapt`**", work / "out/model.zip"),
    }
    if sat:
        if not (work / "sat_both.zip").exists():
            write_sat_variants(children, model, work)
        models["sat_second"] = ("`adapt`, with the SAT model in the second pass", work / "sat_second.zip")
        models["sat_both"] = ("`adapt`, with the SAT model in both passes", work / "sat_both.zip")
    for name, (_, path) in models.items():
        children.align(path, aligned / name)
    rows = {name: title for name, (title, _) in models.items()}
    if each_alone:
        rows["alone"] = "`adapt`, a model for each child"
        for name in children.names:
            if not (work / f"out_{name}").exists():
                children.adapt(model, work / f"out_{name}", f"--speakers={name}")
            children.align(work / f"out_{name}/model.zip", aligned / "alone", only=name)
        print(sum(read_record(work / f"out_{name}")["helped"] for name in children.names), "alone are told Better.")

    def change(name: str, baseline: str) -> str:
        changes = children.shares(aligned / name) - children.shares(aligned / baseline)
        if not changes.any():
            return ""
        low, high = ttest_1samp(changes, 0).confidence_interval()
        return f"{changes.mean():+.1f} ({low:+.1f} to {high:+.1f})"

    cells = [
        [title, f"{children.shares(aligned / name).mean():.1f}", change(name, "unadapted"), change(name, "group")]
        for name, title in rows.items()
    ]
    header = [
        f"`{model.name}`, MFA {children.release}",
        "correctly placed, %",
        "change (95% interval)",
        "against `adapt`",
    ]
    return markdown_table(header, cells)


def transcription_table(children: Children, model: Path, work: Path) -> str:
    adaptation, test = (read_lines(children.data / name) for name in ("adapt.list", "sentences_all.list"))
    speech, test_corpus = children.lay_out(adaptation, work / "five"), children.lay_out(test, work / "test")
    if not (work / "lm.zip").exists():
        run(children.mfa, "train_lm", *MFA_OPTIONS, children.corpus, work / "lm.zip")
    vtln.adapt(model, speech, work / "out_five", dictionary=children.dictionary, nj=1)
    vtln.subset_data(children.data, children.data / "sentences_all.list", work / "test_data")

    scores = {}
    for title, each in (("unadapted", model), ("**`adapt`**, one model for the group", work / "out_five/model.zip")):
        out = work / f"hypotheses_{children.release}_{each.stem}"
        if not out.exists():
            run(children.mfa, "transcribe", *MFA_OPTIONS, test_corpus, children.dictionary, each, work / "lm.zip", out)
        hypotheses = {f"{file.parent.name}-{file.stem}": file.read_text().upper() for file in out.glob("*/*.lab")}
        scores[title] = count_errors(work / "test_data", {key: hypotheses.get(key, "") for key in test})
    cells = [
        [title, f"{score.wer:.1f}", difference_cell(score, scores["unadapted"])] for title, score in scores.items()
    ]
    return markdown_table([f"`{model.name}`", "WER, %", "change (95% interval)"], cells)


def read_record(out: Path) -> dict:
    return json.loads((out / "adapt.json").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shared", type=Path, help="the directory with aligner, kaldi-reference and speechocean762")
    parser.add_argument("work", type=Path)
    parser.add_argument("models", nargs="*", default=["adults", "men"])
    parser.add_argument("--mfa", default="mfa", help="the program of the release to measure")
    parser.add_argument("--sat", action="store_true", help="also try the MAP-adapted SAT model")
    parser.add_argument("--each-alone", action="store_true", help="also adapt a model to each child")
    parser.add_argument("--transcribe", action="store_true", help="measure the WER of mfa transcribe")
    arguments = parser.parse_intermixed_args()
    shared, work = arguments.shared.resolve(), arguments.work.resolve()
    os.environ["MFA_ROOT_DIR"] = str(work / "mfa")
    children = Children(shared, work, arguments.mfa)
    for name in arguments.models:
        model = shared / f"aligner/{name}.zip"
        if arguments.transcribe:
            print(transcription_table(children, model, work / name), flush=True)
        else:
            print(table(children, model, work / name, arguments.sat, arguments.each_alone), flush=True)


if __name__ == "__main__":
    main()
