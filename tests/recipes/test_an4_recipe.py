"""recipes/an4 on a few synthetic speakers, and the comparison that its SAT table ends with."""

import csv
import re

import pytest
from an4 import write_corpus
from running import ROOT, run, succeed

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.support.textfile import read_lines

RECIPE = ROOT / "recipes/an4/run.sh"


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    prompts = [f"an{number}" for number in range(8)] + ["cen1", "cen2", "cen3"]
    return write_corpus(tmp_path_factory.mktemp("an4") / "a corpus", "flac", prompts)


def errors_by_row(work, task):
    with open(work / "results/results.csv") as stream:
        return {row["system"]: int(row["errors"]) for row in csv.DictReader(stream) if row["task"] == task}


def test_the_embedded_engine_adapts_to_the_women(corpus, tmp_path):
    options = ["--engine=embedded", "--nj=1", "--work-dir", tmp_path, "--rows=warp", "--amounts=all"]
    printed = succeed([RECIPE, *options, corpus]).stdout
    assert "women: 64 words of 2 speakers" in printed
    assert "men: 32 words of 1 speakers" in printed
    errors = errors_by_row(tmp_path, "women")
    assert errors["warp"] < errors["none"] / 2


def test_the_sat_system_compares_decode_vtln_with_kaldi_and_resumes(kaldi_scripts, corpus, tmp_path):
    command = [RECIPE, "--system=sat", "--nj=2", "--tasks=women", "--work-dir", tmp_path, corpus]
    succeed([*command, "--stop-stage=5"])
    kaldi_lattices = tmp_path / "exp/tri_sat/decode_kaldi-lvtln-fmllr_women/lat.2.gz"
    decoded = kaldi_lattices.stat().st_mtime_ns
    printed = succeed([*command, "--stage=6"]).stdout
    assert kaldi_lattices.stat().st_mtime_ns == decoded
    assert "decode-vtln minus that system" in printed
    assert "women_utterances: 64 words of 2 speakers" in printed  # the bootstrap draws the real speakers
    assert len(read_lines(tmp_path / "exp/tri_sat/decode_decode-vtln_women_utterances/spk2warp")) == 16
    errors = errors_by_row(tmp_path, "women")
    assert len(errors) == 7
    assert errors["decode-vtln"] < errors["none"] / 2
    # The unadapted pass gets almost no word of these women right. Kaldi's LVTLN finds their warps, but not their words.
    kaldi_warps = read_lines(tmp_path / "exp/tri_sat/decode_kaldi-lvtln_women/spk2warp")
    assert [float(line.split()[1]) < 0.85 for line in kaldi_warps] == [True, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--system", "chain"], "mono or sat"),
        (["--system", "sat", "--engine", "embedded"], "needs --engine kaldi"),
        (["--system", "sat", "--rows", "mllr"], "takes no --rows"),
        (["--tasks", "children"], "--tasks takes"),
    ],
)
def test_bad_options_stop_the_run_before_any_work(tmp_path, arguments, message):
    result = run([RECIPE, "--work-dir", tmp_path / "work", *arguments, tmp_path])
    assert result.returncode == 1
    assert message in result.stderr
    assert not any(tmp_path.iterdir())


def write_cells(directory, errors):
    """Write decodes of four speakers with ten words each. `errors` has each speaker's deletions, by task and system."""
    speakers = ["a", "b", "c", "d"]
    (directory / "text").write_text("".join(f"{speaker}{' word' * 10}\n" for speaker in speakers))
    (directory / "utt2spk").write_text("".join(f"{speaker} {speaker}\n" for speaker in speakers))
    lines = []
    for (task, system), counts in errors.items():
        hypotheses = [f"{speaker}{' word' * (10 - count)}\n" for speaker, count in zip(speakers, counts, strict=True)]
        (directory / f"{task}.{system}").write_text("".join(hypotheses))
        lines.append(f"{task} {system} all 1 . {task}.{system}\n")
    (directory / "cells").write_text("".join(lines))


def test_each_task_is_compared_with_its_best_other_system(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    errors = {
        ("long", "none"): [9, 9, 9, 9],
        ("long", "theirs"): [1, 3, 5, 7],
        ("long", "ours"): [0, 2, 4, 6],
        ("short", "ours"): [3, 4, 5, 6],
        ("short", "none"): [1, 2, 3, 4],
        ("short", "theirs"): [9, 9, 9, 9],
    }
    write_cells(tmp_path, errors)
    table = re.sub(" +", " ", vtln.make_table("cells", "results", compare="ours"))
    assert "| ours | 30.0 | 45.0 |" in table
    assert "| best other system | theirs | none |" in table
    # The speakers differ widely, but each changes by as many errors, so a paired interval has no width.
    assert "| -10.0 (-10.0 to -10.0) | +20.0 (+20.0 to +20.0) |" in table

    with pytest.raises(vtln.VtlnError, match="cells: --compare needs the system 'mine'"):
        vtln.make_table("cells", "results", compare="mine")
    del errors["short", "theirs"]
    write_cells(tmp_path, errors)
    with pytest.raises(vtln.VtlnError, match="'theirs' must have exactly one line for each task"):
        vtln.make_table("cells", "results", compare="ours")
