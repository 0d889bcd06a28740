"""The pictures of the README and the manual."""

from __future__ import annotations

import shutil
import subprocess
from pathlib import Path

import numpy as np

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.evaluation.charts import Chart, Series, as_spectra
from kaldi_vtlnlt.kaldi.model.expdir import read_alignments, read_symbols

from . import recipe_tables, reference
from .experiment import Experiment
from .workspace import BenchmarkError, Workspace

_VOWEL = "IY"


def copy_plots(work: Workspace, docs: Path) -> None:
    """Copy the embedded recipe's plots of WER against the amount of adaptation speech."""
    directory = recipe_tables.run_amounts(work)
    for task in recipe_tables.TASKS:
        shutil.copyfile(directory / f"results/wer-{task}.svg", docs / f"wer-{task}.svg")


def draw_warp(work: Workspace, docs: Path) -> None:
    """Draw a vowel of the child with the median warp, before and after the warp, and the monophone model's mean."""
    reference.enter(work)
    estimate_dir = Experiment(work, "mono", "children").adapt("warp")
    warps = reference.read_warps(Path(estimate_dir)).warps
    child = sorted(warps, key=warps.__getitem__)[len(warps) // 2]
    config = vtln.read_mfcc_config("conf/mfcc.conf")
    model = vtln.read_model("exp/mono/final.mdl")
    is_vowel = model.transitions.phone == read_symbols("data/lang/phones.txt")[_VOWEL]

    features = {key: matrix for key, matrix in vtln.read_matrices("scp:data/children/feats.scp") if key[:4] == child}
    alignments = dict(read_alignments("exp/mono_ali_all"))
    frames = np.concatenate([features[key] for key in features if key in alignments])
    states = np.concatenate([alignments[key] for key in features if key in alignments])
    before = frames[is_vowel[states]].mean(axis=0) - frames.mean(axis=0)  # the model takes normalised features
    after = vtln.warp_matrix(config, warps[child])[:, : config.dim] @ before
    expected = model.gmms.pdf_means[model.transitions.pdf[states[is_vowel[states]]]].mean(axis=0)[: config.dim]

    spectra = as_spectra(config, np.array([before, after, expected]))
    hz = config.filter_centres
    chart = Chart('The vowel of "see", from a real child', "Hz", "dB against the speaker's mean", hz, spectra * 1.05)
    names = ("the child", f"warped by {warps[child]:g}", "model of men")
    chart.lines({name: Series(hz, spectrum) for name, spectrum in zip(names, spectra, strict=True)})
    (docs / "warp.svg").write_text(chart.svg())


def photograph_report(work: Workspace, docs: Path) -> None:
    """Take a screenshot of the top of the report on the children's warps under the reference SAT system."""
    if not shutil.which("chromium"):
        raise BenchmarkError("the picture of the report needs chromium on PATH.")
    reference.enter(work)
    report = Path("report.html").resolve()
    vtln.report("data/children", Experiment(work, "tri_sat", "children").adapt("warp"), report)
    # Chromium's sandbox does not start in most containers, and the page is our own.
    options = ["--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1150,1500"]
    command = ["chromium", *options, f"--screenshot={docs / 'report.png'}", report.as_uri()]
    subprocess.run(command, check=True, capture_output=True)
