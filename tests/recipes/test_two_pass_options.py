"""local/decode_two_pass.sh translates the options of steps/decode.sh. Stand-ins note what they are called with."""

import os
import subprocess
from pathlib import Path

import pytest
from running import ROOT


@pytest.fixture
def two_pass(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    for name in ("steps/decode.sh", "bin/decode_vtln.sh"):
        Path(name).parent.mkdir()
        Path(name).write_text("#!/bin/sh\nprintf '%s\\t' \"$@\" >>calls\necho >>calls\n")
        Path(name).chmod(0o755)

    def run(*options):
        """Give the options of each call."""
        subprocess.run([ROOT / "local/decode_two_pass.sh", *options, "graph", "data", "exp/decode"], check=True)
        calls = [line.split("\t")[:-4] for line in Path("calls").read_text().splitlines()]
        return [dict(zip(words[::2], words[1::2], strict=True)) for words in calls]

    return run


def test_values_with_blanks_are_handed_on(two_pass):
    given = {"--scoring-opts": "--min-lmwt 1", "--cmd": "run.pl --mem 2G", "--beam": "9", "--skip-scoring": "false"}
    (options,) = two_pass(*[word for pair in given.items() for word in pair])
    assert (given | {"--first-beam": "9", "--refine": "none", "--num-estimates": "1"}).items() <= options.items()


def test_given_transforms_serve_the_first_pass(two_pass):
    first, rest = two_pass("--transform-dir", "fmllr", "--beam", "9")
    assert (first["--transform-dir"], first["--beam"], rest["--si-dir"]) == ("fmllr", "9", "exp/decode.si")


def test_the_command_line_overrides_the_config(two_pass):
    Path("decode.config").write_text("acwt=0.05\nnj=7\niter=4\nbeam=11\n")
    (options,) = two_pass("--config", "decode.config", "--nj", "3", "--decode-opts", "--beam 20")
    assert {"--acwt": "0.05", "--nj": "3", "--beam": "20", "--alignment-model": "exp/4.mdl"}.items() <= options.items()
