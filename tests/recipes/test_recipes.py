import csv
import re

import pytest
from running import ROOT, run, succeed
from tidigits import write_corpus


def cells(work):
    with open(work / "results/results.csv") as stream:
        return {(row["system"], row["amount"]): float(row["wer"]) for row in csv.DictReader(stream)}


def test_the_demo_from_another_directory_with_a_stop_and_a_failure(tmp_path):
    command = [ROOT / "recipes/demo/run.sh", "--engine", "embedded", "--work-dir", "a work dir"]
    work = tmp_path / "a work dir"
    succeed([*command, "--stop-stage=2"], cwd=tmp_path)
    model = work / "exp/kaldi/mono/final.mdl"
    trained = model.stat().st_mtime_ns
    model.rename(work / "hidden")
    failure = run(command, cwd=tmp_path)
    assert failure.returncode == 1
    assert "final.mdl: no such file" in open(re.search("Its log is (.*)", failure.stderr)[1]).read()  # noqa: SIM115
    (work / "hidden").rename(model)

    printed = succeed(command, cwd=tmp_path).stdout
    assert model.stat().st_mtime_ns == trained
    assert "The speech is synthetic" in printed
    assert float(re.search("Mean absolute error of the warp: (.*)", printed)[1]) < 0.03
    found = cells(work)
    assert len(found) == 21
    assert all(wer < found["none", "0"] / 3 for (system, _), wer in found.items() if system != "none")
    assert "seconds of adaptation speech" in (work / "results/report.html").read_text()


@pytest.mark.parametrize("engine", ["embedded", "kaldi"])
def test_tidigits_on_a_synthetic_corpus(tmp_path, request, engine):
    if engine == "kaldi":
        request.getfixturevalue("kaldi")
    write_corpus(tmp_path / "a corpus", "CD4_{disc}_1/tidigits", True, "NIST", "wav", speakers=3, utterances=14)
    rows = "lt-vtln means mllr peak-alignment two-pass fast-vtn ife+regular-vtln-noisy"
    options = ["--engine", engine, "--work-dir", tmp_path / "work", "--amounts", "11", "--rows", rows]
    printed = succeed([ROOT / "recipes/tidigits/run.sh", *options, tmp_path / "a corpus"]).stdout
    assert re.search(r"paper: lt-vtln +\| 9\.1", printed)
    found = cells(tmp_path / "work")
    assert len(found) == 9
    assert max(found["lt-vtln", "11"], found["fast-vtn", "11"]) < found["none", "0"] / 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--stagee", "1"], "unknown option"),
        (["--engine", "htk"], "kaldi or embedded"),
        (["--rows", "x+none"], "unknown front end"),
    ],
)
def test_bad_options(tmp_path, arguments, message):
    result = run([ROOT / "recipes/demo/run.sh", "--work-dir", tmp_path, *arguments])
    assert result.returncode == 1 and message in result.stderr
