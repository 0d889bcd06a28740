import csv
import os
import re
import shutil
from urllib.parse import unquote

import numpy as np
import pytest
from running import skip_unless, succeed
from scipy.stats import binomtest
from toy import make_toy

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.evaluation.report import Listing, write_report
from kaldi_vtlnlt.evaluation.scoring import Score
from kaldi_vtlnlt.kaldi.data.datadir import DataDir
from kaldi_vtlnlt.kaldi.results import StoredResults


def counts(errors):
    return Score(
        [f"s{number}" for number in range(len(errors))],
        np.full(len(errors), 100),
        np.column_stack([errors, np.zeros((len(errors), 2), int)]),
    )


def test_the_interval_is_the_normal_one_for_many_speakers():
    errors = np.random.default_rng(0).poisson(20, 400)
    expected = errors.mean() + np.array([-1.96, 1.96]) * errors.std() / 20
    np.testing.assert_allclose(counts(errors).interval(), expected, atol=0.03)


@pytest.mark.parametrize("errors", [[7], [7, 7]])
def test_speakers_who_are_all_alike_give_an_interval_of_no_width(errors):
    assert counts(errors).interval() == (7, 7)


def test_the_paired_test_is_the_sign_test_for_equal_differences():
    better = counts(np.array([4] * 15 + [6] * 5))
    assert better.p_value(counts(np.full(20, 5))) == pytest.approx(binomtest(15, 20).pvalue, abs=0.006)
    assert better.p_value(better) == 1


def test_the_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {
        "text": "a ONE TWO\nb THREE FOUR\n",
        "utt2spk": "a =1+1\nb x\n",
        "plain": "a ONE\nb FIVE SIX SEVEN\n",
        "better": "a one two\nb THREE\n",
        "cells": "digits none 0 0 . plain\ndigits lt-vtln 5 1.5 . better\n",
        "paper": "lt-vtln 5 9.6\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert str(vtln.score(".", "plain")) == "%WER 100.00 [ 4 / 4, 1 ins, 1 del, 2 sub ]"
    table = vtln.make_table("cells", "out", published="paper")
    assert re.search(r"\| lt-vtln +\| 25\.0 \(0\.0-50\.0\) +\|\n\| paper: lt-vtln \| 9\.6", table)
    assert "digits,none,0,'=1+1,2,1,50.0" in (tmp_path / "out/speakers.csv").read_text()
    (tmp_path / "plain").write_text("a ONE\n")
    with pytest.raises(vtln.VtlnError, match="plain: it lacks the utterances b"):
        vtln.score(".", "plain")


def in_browser(page, script):
    """What a script, run in the loaded page, returns."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    skip_unless(browser, "Chromium is not installed")
    probe = page.with_name("probe.html")
    probe.write_text(
        page.read_text() + f"<script>document.title = encodeURIComponent((() => {{ {script} }})())</script>"
    )
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
        "--disable-background-networking",
        "--disable-component-update",
    ]
    if os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium does not start as root without it
    dom = succeed([browser, *flags, f"--user-data-dir={page.parent}/profile", "--dump-dom", probe.as_uri()]).stdout
    return unquote(re.search("<title>(.*)</title>", dom)[1]).split("|")


def test_the_report_shows_ids_as_text_and_flags_speakers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    toy = make_toy(tmp_path, {"<b>&x": 0.8, "=1+1": 0.9, "</script>": 1.1})
    (toy.data / "spk2gender").write_text("<b>&x f\n=1+1 <i>\n")
    (toy.data / "spk2age").write_text("<b>&x 6\n=1+1 nine\n")
    vtln.estimate(*toy.inputs, "out", max_warp=1.05)
    vtln.report(toy.data, "out", "report.html", csv="report.csv")
    assert not re.search(r"\b(src|href)=", (tmp_path / "report.html").read_text())
    with open("report.csv") as stream:
        assert [row[0] for row in csv.reader(stream)] == ["speaker", "</script>", "<b>&x", "'=1+1"]
    script = """const rows = [...document.querySelectorAll("tbody tr")];
        return [...rows.map(row => row.cells[0].textContent + ":" + row.cells[7].textContent),
                document.querySelectorAll("td b, td i").length,
                document.querySelectorAll(".figures > svg").length].join("|");"""
    assert in_browser(tmp_path / "report.html", script) == ["</script>:edge of grid", "<b>&x:", "=1+1:", "0", "6"]


def test_the_report_leads_with_the_verdict_and_speakers_and_hides_empty_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    toy = make_toy(tmp_path, {"ann": 0.8, "bo": 0.9})
    (toy.data / "spk2age").write_text("bo 6\n")
    vtln.estimate(*toy.inputs, "out")
    listing = Listing("Hypotheses", "", ["id", "transcript", "after"], [["a", "", ""], ["b", "", "0"]])
    data, results = DataDir.read(toy.data), StoredResults.read(tmp_path / "out")
    write_report(data, results, "report.html", "toy", verdict="Better.", listings=[listing])
    script = """const name = part => part.tagName == "TABLE"
            ? [...part.rows].map(row => row.cells.length) + ":" + [...part.rows[0].cells].map(cell => cell.textContent)
            : (part.querySelector("text") || part).textContent;
        return [...document.querySelectorAll("body > pre, table, .figures > svg")].map(name).join("|");"""
    verdict, speakers, *figures, hypotheses, warp_function, matrix = in_browser(tmp_path / "report.html", script)
    assert verdict == "Better." and figures[0] == "Warps by age"
    assert speakers.startswith("6,6,6:speaker,age,frames,") and "flags" not in speakers
    assert hypotheses == "2,2,2:id,after"
    assert warp_function.startswith("Warp function") and matrix.startswith("Matrix")


def test_the_report_stays_readable_with_1500_speakers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    toy = make_toy(tmp_path, {f"s{number:04}": 0.8 + number % 20 / 100 for number in range(1500)}, utterances=1)
    vtln.estimate(*toy.inputs, "out", num_iters=1)
    vtln.report(toy.data, "out", "report.html")
    script = """const box = document.getElementById("filter"), height = document.body.scrollHeight;
        box.value = "s149"; box.dispatchEvent(new Event("input"));
        return [height, document.querySelectorAll("tbody tr").length,
                document.querySelectorAll("tbody tr:not([hidden])").length].join("|");"""
    height, rows, shown = map(int, in_browser(tmp_path / "report.html", script))
    assert (rows, shown) == (1500, 10)
    assert height < 3000 and (tmp_path / "report.html").stat().st_size < 1e6
