"""local/decode_two_pass.sh hands the options of steps/decode.sh on. Stand-ins note what they are called with."""

import os
import subprocess
from pathlib import Path

import pytest
from running import ROOT


@pytest.fixture
def two_pass(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    for name in ("graph/HCLG.fst", "graph/phones/silence.csl", "data/feats.scp", "exp/final.mdl", "exp/4.mdl"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(name)
    for name in ("steps/decode.sh", "bin/run.pl", "bin/kaldi-vtlnlt"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("#!/bin/sh\nprintf '%s\\t' \"$@\" >>calls\necho >>calls\n")
        Path(name).chmod(0o755)

    def run(*options):
        subprocess.run([ROOT / "local/decode_two_pass.sh", *options, "graph", "data", "exp/decode"], check=True)
        return [line.split("\t") for line in Path("calls").read_text().splitlines()]

    return run


def value(call, option):
    """The last one counts, as in Kaldi's parse_options.sh."""
    return call[len(call) - call[::-1].index(option)]


def test_values_with_blanks_reach_both_passes(two_pass):
    given = {"--scoring-opts": "--min-lmwt 1", "--cmd": "run.pl --mem 2G", "--beam": "9", "--skip-scoring": "false"}
    first, _, _, second = two_pass(*[word for pair in given.items() for word in pair], "--transform-dir", "fmllr")
    assert {option: value(second, option) for option in given} == given
    assert {option: value(first, option) for option in given} == given | {"--skip-scoring": "true"}
    assert (value(first, "--transform-dir"), value(second, "--transform-dir")) == ("fmllr", "exp/decode.vtln")


def test_the_estimation_goes_by_the_decoders_settings(two_pass):
    Path("decode.config").write_text("acwt=0.05\nnj=7\niter=4\n")
    first, posteriors, estimate, _ = two_pass("--config", "decode.config", "--nj", "3")
    assert (value(first, "--acwt"), value(first, "--nj")) == ("0.05", "3")
    assert {"--acoustic-scale=0.05", "JOB=1:3"} <= set(posteriors)
    assert Path(value(estimate, "graph"), "final.mdl").read_text() == "exp/4.mdl"
