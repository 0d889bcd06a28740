"""The CPU time and memory of `adapt` at the size of a published model, and on one long recording.

    python benchmarks/published_size.py ../shared <work-dir> [large] [long] [kaldi]

It prints the figures of docs/performance.md. All runs have one job and one BLAS thread. It needs `mfa` on the PATH.

    large   `adapt` against `mfa adapt`, with 100,000 Gaussians and the 38 children.
    long    `adapt` on the children's speech joined into one transcribed recording, against the separate files.
    kaldi   `align` and `decode` with 100,000 Gaussians, against Kaldi's programs, which it needs on the PATH.
"""

from __future__ import annotations

import argparse
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import soundfile
from aligner import Children
from result_tables.page import markdown_table

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.adaptation.mfa_dictionary import Dictionary
from kaldi_vtlnlt.support.textfile import write_lines, write_map

OURS = f"{shlex.quote(sys.executable)} -m kaldi_vtlnlt"
DECODED_UTTERANCES = 20


class Cost(NamedTuple):
    seconds: float  # user and system time of all processes
    megabytes: float  # the peak memory of the largest process


def measure(command: str, log: Path) -> Cost:
    # A child starts with its parent's peak, so a small interpreter in between does the measuring.
    probe = (
        "import resource, subprocess, sys;"
        "subprocess.run(['bash', '-eo', 'pipefail', '-c', sys.argv[1]], check=True, stdout=2);"
        "usage = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)"
    )
    result = subprocess.run([sys.executable, "-c", probe, command], capture_output=True, text=True)
    log.write_text(result.stderr)
    if result.returncode:
        sys.exit(f"{command}\n{result.stderr[-2000:]}")
    return Cost(*map(float, result.stdout.split()))


def compare(commands: dict[str, str], log_stem: Path) -> str:
    """Run the commands, and give each one's cost, with its CPU time as a multiple of the first one's."""
    costs = [measure(command, Path(f"{log_stem}.{number}.log")) for number, command in enumerate(commands.values())]
    rows = [
        [title, f"{cost.seconds:.1f} s", f"{cost.seconds / costs[0].seconds:.2f}", f"{cost.megabytes:.0f} MB"]
        for title, cost in zip(commands, costs, strict=True)
    ]
    return markdown_table(["run", "CPU time", "ratio", "memory"], rows)


def large_model(shared: Path, work: Path) -> Path:
    if not (work / "large.zip").exists():
        subprocess.run(["tar", "-C", work, "-xf", shared / "aligner/large.tar.xz"], check=True)
        shutil.make_archive(str(work / "large"), "zip", work, "large")
    return work / "large.zip"


def adapt_command(children: Children, model: Path, speech: Path, out: Path) -> str:
    return f"{OURS} adapt --nj=1 --dictionary={children.dictionary} {model} {speech} {out}"


def large(children: Children, shared: Path, work: Path) -> None:
    model = large_model(shared, work)
    theirs = f"mfa adapt --clean --num_jobs=1 {children.corpus} {children.dictionary} {model} {work}/mfa.zip"
    ours = adapt_command(children, model, children.corpus, work / "out_large")
    print(compare({"`mfa adapt`": theirs, "`adapt`": ours}, work / "large"))


def long(children: Children, shared: Path, work: Path) -> None:
    joined = work / "joined/children"
    joined.mkdir(parents=True, exist_ok=True)
    files = sorted(children.corpus.glob("*/*.flac"))
    with soundfile.SoundFile(joined / "all.wav", "w", 16000, 1) as recording:
        for file in files:
            recording.write(soundfile.read(file, dtype="int16")[0])
    (joined / "all.lab").write_text(" ".join(file.with_suffix(".lab").read_text() for file in files))
    model = shared / "aligner/adults.zip"
    commands = {
        f"{len(files)} files": adapt_command(children, model, children.corpus, work / "out_files"),
        "one recording": adapt_command(children, model, joined.parent, work / "out_joined"),
    }
    print(compare(commands, work / "long"))


def kaldi(children: Children, shared: Path, work: Path) -> None:
    """Lay the large model out as a Kaldi system, with a unigram of the prompts."""
    model, lang, data, few = large_model(shared, work).with_suffix(""), work / "lang", work / "data", work / "few"
    os.chdir(shared / "kaldi-reference")  # the paths in feats.scp are relative
    text = {key: words.lower() for key, words in children.text.items()}
    Dictionary(children.dictionary, model).write_lang(" ".join(text.values()).split(), lang)
    write_lines(work / "all.list", text)
    write_lines(work / "few.list", list(text)[:: len(text) // DECODED_UTTERANCES])
    vtln.subset_data(children.data, work / "all.list", data)
    write_map(data / "text", text)
    vtln.subset_data(data, work / "few.list", few)
    vtln.make_grammar(lang, data / "text", work / "lang_unigram", kind="unigram")
    vtln.make_graph(work / "lang_unigram", model, work / "graph")
    ids = dict(line.split() for line in (lang / "words.txt").read_text().splitlines())
    write_map(work / "text.int", {key: " ".join(ids[word] for word in words.split()) for key, words in text.items()})

    def features(of: Path) -> str:
        return (
            f"'ark:apply-cmvn --utt2spk=ark:{of}/utt2spk scp:{of}/cmvn.scp scp:{of}/feats.scp ark:- |"
            " splice-feats --left-context=3 --right-context=3 ark:- ark:- |"
            f" transform-feats {model}/lda.mat ark:- ark:- |'"
        )

    aligning = {
        "`gmm-align`": "gmm-align --self-loop-scale=0.1 --acoustic-scale=0.1 --beam=10 --retry-beam=40"
        f" {model}/tree {model}/final.alimdl {lang}/L.fst {features(data)} ark:{work}/text.int ark:{work}/ali.ark",
        "`align`": f"{OURS} align --nj=1 {data} {lang} {model} {work}/ali",
    }
    print(compare(aligning, work / "align"))
    decoding = {
        "`gmm-decode-faster`": "gmm-decode-faster --acoustic-scale=0.0833 --beam=12 --max-active=3000"
        f" {model}/final.alimdl {work}/graph/HCLG.fst {features(few)} ark:{work}/words.ark",
        "`decode`": f"{OURS} decode --nj=1 {work}/graph {few} {model} {work}/decode",
    }
    print(compare(decoding, work / "decode"))


def main() -> None:
    parts = {part.__name__: part for part in (large, long, kaldi)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shared", type=Path, help="the directory with aligner, kaldi-reference and speechocean762")
    parser.add_argument("work", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    arguments = parser.parse_args()
    shared, work = arguments.shared.resolve(), arguments.work.resolve()
    os.environ.update(MFA_ROOT_DIR=str(work / "mfa"), OPENBLAS_NUM_THREADS="1")
    children = Children(shared, work, "mfa")
    for name in arguments.parts:
        parts[name](children, shared, work)


if __name__ == "__main__":
    main()
