"""decode_vtln.sh against steps/decode_fmllr.sh on the 38 children: the table of docs/kaldi.md.

    KALDI_ROOT=<clone> python benchmarks/decode_vtln.py ../shared <work-dir>

Both scripts run with their defaults and one job, on the children's sentences, with the SAT system and the unigram.
Kaldi's programs must be on the PATH. The lattice diagnostics of decode_fmllr.sh are switched off to keep the timing
fair, since decode_vtln.sh has none. Lattices that are already in the work directory are reused.
"""

from __future__ import annotations

import argparse
import logging
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from result_tables.page import markdown_table

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.support.textfile import read_map, write_lines

SCRIPTS = {
    "fmllr": "steps/decode_fmllr.sh",
    "vtln": str(Path(__file__).resolve().parents[1] / "scripts/decode_vtln.sh"),
}
TIMED_SPEAKER_STEP = 4
MAX_LM_WEIGHT = 26  # these children are best served by weights beyond Kaldi's usual 17


def lay_out_recipe(reference: Path, kaldi_scripts: Path) -> None:
    """Make the working directory a Kaldi recipe with data/test and exp/sat."""
    for name in ("data/children", "data/lang", "conf"):
        shutil.copytree(reference / name, name, copy_function=shutil.copyfile)
    shutil.copytree(reference / "exp/tri_sat", "exp/sat", copy_function=shutil.copyfile)
    shutil.copytree(kaldi_scripts / "steps", "steps")
    for directory, _, _ in os.walk("."):
        os.chmod(directory, 0o755)  # the originals may be read-only
    Path("steps/diagnostic/analyze_lats.sh").write_text("#!/bin/sh\n")
    Path("utils").symlink_to(kaldi_scripts / "utils")
    shutil.copytree("data/lang", "exp/sat/graph")
    shutil.copyfile("exp/sat/HCLG_unigram.fst", "exp/sat/graph/HCLG.fst")
    vtln.subset_data("data/children", "data/children/sentences_all.list", "data/test")
    Path("path.sh").write_text("export PATH=$PWD/utils:$PATH LC_ALL=C\n")


def decode(name: str, data: str, out: str) -> float:
    """Decode with one of the scripts, and return the user and system time of all its processes."""
    command = [SCRIPTS[name], "--nj", "1", "--skip-scoring", "true", "exp/sat/graph", data, f"exp/sat/{out}"]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=sys.stderr).pid, 0)
    if status:
        sys.exit(f"{SCRIPTS[name]} failed.")
    return usage.ru_utime + usage.ru_stime


def time_scripts() -> list[float]:
    """Time both scripts on some of the children. They run at the same time, as other load can double a CPU time."""
    speakers = list(read_map("data/test/spk2utt").values())[::TIMED_SPEAKER_STEP]
    write_lines("timed.list", " ".join(speakers).split())
    vtln.subset_data("data/test", "timed.list", "data/timed")
    with ThreadPoolExecutor(len(SCRIPTS)) as threads:
        return list(threads.map(lambda name: decode(name, "data/timed", f"{name}_timed"), SCRIPTS))


def row(title: str, name: str, cpu: str) -> list[str]:
    result = vtln.score("data/test", f"exp/sat/{name}", baseline="exp/sat/fmllr", max_lmwt=MAX_LM_WEIGHT)
    change = result.change
    difference = "" if name == "fmllr" else f"{change.difference:+.1f} ({change.low:+.1f} to {change.high:+.1f})"
    return [title, f"{result.score.wer:.1f}", difference, cpu]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shared", type=Path, help="the directory with kaldi-reference")
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    if "KALDI_ROOT" not in os.environ:
        parser.error("set KALDI_ROOT to a clone of Kaldi, for its steps/ and utils/")
    reference = arguments.shared.resolve() / "kaldi-reference"
    kaldi_scripts = Path(os.environ["KALDI_ROOT"]).resolve() / "egs/wsj/s5"
    arguments.work.mkdir(parents=True, exist_ok=True)
    os.chdir(arguments.work)
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    if not Path("path.sh").exists():
        lay_out_recipe(reference, kaldi_scripts)

    for name in SCRIPTS:
        if not Path(f"exp/sat/{name}/lat.1.gz").exists():
            decode(name, "data/test", name)
    kaldi_seconds, our_seconds = time_scripts()
    rows = [
        row("speaker-independent pass", "fmllr.si", ""),
        row("`steps/decode_fmllr.sh`", "fmllr", "1"),
        row("`decode_vtln.sh`", "vtln", f"{our_seconds / kaldi_seconds:.2f}"),
    ]
    print(markdown_table(["decoding", "WER, %", "against `decode_fmllr.sh` (95% interval)", "CPU time"], rows))
    print(f"\nCPU seconds: {kaldi_seconds:.0f} and {our_seconds:.0f}")


if __name__ == "__main__":
    main()
