"""Time our commands and Kaldi's programs on the same work. Prints the tables of docs/performance.md.

Usage: python benchmarks/speed.py [part...], with Kaldi's programs on the PATH or in a built KALDI_ROOT.
The parts are estimate, refine, transform, scale, frontends and perturbation.
"""

from __future__ import annotations

import compileall
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

from replicate import replicate

import kaldi_vtlnlt as vtln

SHARED = Path(os.environ.get("VTLNLT_SHARED", Path(__file__).resolve().parents[2] / "shared"))
TEN_HOURS = 14  # copies of 44 minutes
HUNDRED_HOURS = 140


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the peak memory of the largest process


def measure(command: str) -> Cost:
    # A child process inherits its parent's peak memory, so a small interpreter in between does the measuring.
    probe = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(['bash', '-eo', 'pipefail', '-c', sys.argv[1]], check=True, stdout=2);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    result = subprocess.run([sys.executable, "-c", probe, command], capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{command}\n{result.stderr[-2000:]}")
    seconds, megabytes = result.stdout.split()
    return Cost(float(seconds), float(megabytes))


def compare(work: str, ours: str, peer: str, repeats: int = 3) -> None:
    """Print the median times of both commands. The runs are interleaved, so that machine load affects both alike."""
    our_times = []
    peer_times = []
    for _ in range(repeats):
        our_times.append(measure(ours).seconds)
        peer_times.append(measure(peer).seconds)
    mine = statistics.median(our_times)
    theirs = statistics.median(peer_times)
    print(f"| {work} | {mine:.2f} s | {theirs:.2f} s | {theirs / mine:.1f}x |", flush=True)


@cache
def corpus(work: Path, system: str, copies: int) -> Path:
    alignments = work / "tri_ali" if system == "tri_lda" else Path(f"exp/{system}_ali_all")
    if not alignments.exists():
        vtln.align("data/children", "data/lang", "exp/tri_lda", alignments, retry_beam=200)
    replicate(alignments, copies, work / f"{system}{copies}")
    return work / f"{system}{copies}"


def reference_corpus(work: Path, system: str = "mono") -> Path:
    """The reference data and alignments as they are."""
    root = work / f"reference_{system}"
    if not root.exists():
        for source, name in (("data/children", "data"), (f"exp/{system}_ali_all", "ali")):
            shutil.copytree(source, root / name, copy_function=shutil.copyfile)
            (root / name).chmod(0o755)
    return root


def our_estimate(root: Path, options: str = "") -> str:
    return f"kaldi-vtlnlt estimate {options} {root}/data data/lang {root}/ali {root}/out"


def kaldi_features(root: Path, part: str) -> str:
    """The rspecifier of the model's input, as Kaldi's scripts write it."""
    data = root / part
    tail = "add-deltas ark:- ark:-"
    if (root / "ali/final.mat").exists():
        tail = (
            f"splice-feats $(cat {root}/ali/splice_opts) ark:- ark:- | transform-feats {root}/ali/final.mat ark:- ark:-"
        )
    cmvn = f"apply-cmvn --utt2spk=ark:{data}/utt2spk scp:{root}/data/cmvn.scp scp:{data}/feats.scp ark:-"
    return f'"ark,s,cs:{cmvn} | {tail} |"'


def kaldi_posteriors(root: Path, part: str, job: str, model: Path) -> str:
    return (
        f"gunzip -c {root}/ali/ali.{job}.gz | ali-to-post ark:- ark:- | weight-silence-post 0 1 {model} ark:- ark:-"
        f" | gmm-post-to-gpost {model} {kaldi_features(root, part)} ark:- ark:-"
    )


def kaldi_lvtln(root: Path, part: str, job: str, lvtln: Path | str) -> str:
    """The single pass of steps/decode_lvtln.sh, from alignments."""
    model = root / "ali/final.mdl"
    data = root / part
    return (
        f"{kaldi_posteriors(root, part, job, model)} | gmm-est-lvtln-trans --logdet-scale=0"
        f" --spk2utt=ark:{data}/spk2utt {model} {lvtln} {kaldi_features(root, part)} ark,s,cs:- ark:{data}/trans"
        f" ark,t:{data}/warps"
    )


def kaldi_fmllr(root: Path, part: str, job: str) -> str:
    """The single pass of steps/align_fmllr.sh, from alignments."""
    data = root / part
    return (
        f"{kaldi_posteriors(root, part, job, root / 'ali/final.alimdl')} | gmm-est-fmllr-gpost"
        f" --spk2utt=ark:{data}/spk2utt {root}/ali/final.mdl {kaldi_features(root, part)} ark,s,cs:- ark:{data}/trans"
    )


def side_by_side(first: str, second: str) -> str:
    return f"{first} & {second}; wait $!"


def estimate(work: Path) -> None:
    measure(f"gmm-init-lvtln --dim=40 --num-classes=41 {work}/lda.lvtln")  # Kaldi's time does not depend on the values
    for system, lvtln in (("mono", "exp/lvtln/final.lvtln"), ("tri_lda", work / "lda.lvtln")):
        small = reference_corpus(work) if system == "mono" else corpus(work, system, 1)
        peer = kaldi_lvtln(small, "data", "*", lvtln)
        compare(f"{system}, 44 minutes", our_estimate(small), peer, repeats=5)
        if system == "mono":
            same_work = our_estimate(small, "--logdet-scale=0 --num-iters=1")
            compare("mono, 44 minutes, one pass of Panchapagesan's criterion", same_work, peer)
            large = corpus(work, system, TEN_HOURS)
            peer = side_by_side(kaldi_lvtln(large, "half1", "1", lvtln), kaldi_lvtln(large, "half2", "2", lvtln))
            compare("mono, ten hours, two jobs", our_estimate(large, "--nj=2"), peer, repeats=1)


def refine(work: Path) -> None:
    small = reference_corpus(work, "tri_sat")
    compare("tri_sat, 44 minutes", our_estimate(small, "--refine=auto"), kaldi_fmllr(small, "data", "*"), repeats=5)
    large = corpus(work, "tri_sat", TEN_HOURS)
    ours = our_estimate(large, "--refine=auto")
    compare("tri_sat, ten hours, Kaldi in one job", ours, kaldi_fmllr(large, "data", "*"), repeats=1)
    peer = side_by_side(kaldi_fmllr(large, "half1", "1"), kaldi_fmllr(large, "half2", "2"))
    compare("tri_sat, ten hours, Kaldi in two jobs", ours, peer, repeats=1)


def transform(work: Path) -> None:
    root = corpus(work, "mono", TEN_HOURS)
    measure(f"{our_estimate(root, '--num-iters=1')}; copy-feats scp:{root}/data/feats.scp ark:{work}/float.ark")
    for name, table in (("compressed", f"scp:{root}/data/feats.scp"), ("float", f"ark:{work}/float.ark")):
        command = (
            f"transform-feats --utt2spk=ark:{root}/data/utt2spk ark:{root}/out/raw_trans.1 {table} ark:{work}/o.ark"
        )
        command += f"; rm {work}/o.ark"  # replacing a file would time the disk
        compare(f"transform-feats, ten hours, {name}", f"kaldi-vtlnlt {command}", command, repeats=5)


def scale(work: Path) -> None:
    shapes: dict[str, Callable[[int, str], str] | None] = {
        "20 utterances per speaker": None,
        "one speaker": lambda number, speaker: "all",
    }
    for name, speaker_of in shapes.items():
        replicate(Path("exp/tri_sat_ali_all"), HUNDRED_HOURS, work / "scale", speaker_of)
        peaks = []
        for options in ("--refine=none", "--refine=auto"):
            cost = measure(our_estimate(work / "scale", f"{options} --nj=2"))
            peaks.append(f"{cost.megabytes:.0f} MB")
        print(f"| {name} | {' | '.join(peaks)} |", flush=True)


def frontends(work: Path) -> None:
    vtln.prepare_speechocean762(SHARED / "speechocean762", work / "corpus")
    arguments = f"scp:{work}/corpus/test/wav.scp ark:{work}/o.ark"
    for name in ("kaldi", "ife", "integrated", "warped-mvdr"):
        ours = f"taskset -c 0 kaldi-vtlnlt compute-feats --frontend={name} {arguments}"
        compare(
            f"{name}, 44 minutes, one core",
            ours,
            f"taskset -c 0 compute-mfcc-feats --config=conf/mfcc.conf {arguments}",
        )


def perturbation(work: Path) -> None:
    import lhotse
    import numpy as np
    import torch
    from threadpoolctl import threadpool_limits

    from kaldi_vtlnlt.lhotse import VocalTractPerturbation

    torch.set_num_threads(1)
    audio = np.random.default_rng(0).uniform(-1, 1, (32, 160_000)).astype(np.float32)
    extractor = lhotse.Fbank()
    perturb = VocalTractPerturbation(extractor)

    def extract() -> list[np.ndarray]:
        return [extractor.extract(samples, 16000) for samples in audio]

    def seconds(action: Callable[[], object]) -> float:
        return statistics.median(timeit.repeat(action, number=1, repeat=7))

    batch = torch.from_numpy(np.stack(extract()))
    with threadpool_limits(1):
        mine = seconds(lambda: perturb(batch))
        theirs = seconds(extract)
    print(
        f"| perturbing 32 cuts of 10 s, against Lhotse's Fbank | {mine:.3f} s | {theirs:.3f} s | {theirs / mine:.0f}x |"
    )


def use_kaldi() -> None:
    """Put our command and Kaldi's programs on PATH, each with one BLAS thread."""
    built = Path(os.environ["KALDI_ROOT"]).resolve().glob("src/*bin") if os.environ.get("KALDI_ROOT") else []
    tools = [Path(sys.executable).parent, *built, os.environ["PATH"]]
    os.environ.update(PATH=os.pathsep.join(map(str, tools)), LC_ALL="C", OPENBLAS_NUM_THREADS="1")
    if not shutil.which("gmm-align"):
        sys.exit("Kaldi's programs are not on the PATH. docs/recipes.md says how to get them.")


def main() -> None:
    use_kaldi()
    compileall.compile_dir(Path(vtln.__file__).parent, quiet=1)  # as pip does when it installs
    os.chdir(SHARED / "kaldi-reference")
    parts = {part.__name__: part for part in (estimate, refine, transform, scale, frontends, perturbation)}
    with tempfile.TemporaryDirectory() as work:
        start = statistics.median(measure(f"kaldi-vtlnlt matrix --warp=0.9 {work}/m").seconds for _ in range(5))
        print(f"Start-up (the whole of `matrix`): {start:.2f} s")
        for name in sys.argv[1:] or parts:
            parts[name](Path(work))


if __name__ == "__main__":
    main()
