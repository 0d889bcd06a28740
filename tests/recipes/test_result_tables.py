"""What benchmarks/results.py does with its measurements. The measurements themselves are too slow for a test."""

import importlib
import re

import numpy as np
import pytest
from running import ROOT

from kaldi_vtlnlt.evaluation.scoring import Score


@pytest.fixture
def results(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("results")


def score_of(errors):
    """Of speakers with 100 words each."""
    edits = np.zeros((len(errors), 3), int)
    edits[:, 0] = errors
    return Score([str(number) for number in range(len(errors))], np.full(len(errors), 100), edits)


@pytest.mark.parametrize(("path", "tables"), [("PAGE", "TABLES"), ("README", "README_TABLES")])
def test_every_table_of_the_page_is_one_that_the_command_writes(results, path, tables):
    page = getattr(results, path).read_text()
    assert sorted(re.findall(r"<!-- table: (\S+) -->", page)) == sorted(getattr(results, tables))
    outside_marks = re.sub(r"<!-- table: .*?<!-- end -->", "", page, flags=re.DOTALL)
    for row in re.findall(r"^\|.*\| \d+\.\d.*", outside_marks, re.MULTILINE):
        # Only the README may repeat figures, from the tables of the page that the row links to.
        [source] = re.findall(r"\]\((docs/\w+\.md)\)", row)
        cells = re.findall(r"\| (\d+\.\d)", (ROOT / source).read_text())
        assert set(re.findall(r"\d+\.\d", row)) <= set(cells)


def test_each_half_of_the_children_gets_the_scale_of_the_other(results, monkeypatch):
    best_weights = {0: 9, 1: 24}

    def decode(self, row, task, half=None):
        weight = round(1 / task.acoustic_scale)
        return score_of([abs(weight - best_weights.get(half, 0))])

    monkeypatch.setattr(results.accuracy.Experiment, "decode", decode)
    children = results.accuracy.Experiment(None, "mono", "children")
    assert [children.best_weight("none", halves=(half,)) for half in (0, 1)] == [9, 24]
    assert children.score("none", results.accuracy.SENTENCES["mono"]).errors.tolist() == [15, 15]


def test_a_table_is_replaced_and_nothing_else(results, tmp_path):
    page = tmp_path / "page.md"
    page.write_text("a\n<!-- table: x -->\nold\n<!-- end -->\nb\n<!-- table: y -->\nkept\n<!-- end -->\n")
    results.page.replace_table(page, "x", "new\n")
    assert page.read_text() == "a\n<!-- table: x -->\n\nnew\n\n<!-- end -->\nb\n<!-- table: y -->\nkept\n<!-- end -->\n"
    with pytest.raises(results.BenchmarkError, match="lacks the marks"):
        results.page.replace_table(page, "z", "new\n")


def test_the_paired_interval_is_that_of_the_differences_alone(results):
    random = np.random.default_rng(0)
    baseline = random.integers(10, 90, size=200)
    changes = random.integers(-8, 5, size=200)
    found = results.page.paired_difference(score_of(baseline + changes), score_of(baseline))
    half_width = 1.96 * changes.std() / np.sqrt(len(changes))
    expected = changes.mean() + np.array([0, -half_width, half_width])
    np.testing.assert_allclose(found, expected, atol=0.03)


@pytest.mark.parametrize(
    ("intervals", "is_tie", "expected"),
    [
        ([(-3, -1), (-1, 1)], False, "holds"),
        ([(-1, 1), (-2, 0)], False, "not shown"),
        ([(-1, 1), (-2, 0)], True, "holds within the noise"),
        ([(-1, 1), (1, 3)], True, "**contradicted**"),
        ([(-3, -1), (1, 3)], False, "mixed"),
    ],
)
def test_a_verdict_follows_from_the_intervals(results, intervals, is_tie, expected):
    differences = [results.page.Difference((low + high) / 2, low, high) for low, high in intervals]
    assert results.claims.verdict([[each, each] for each in differences], is_tie) == expected

    unclear = results.page.Difference(0, -1, 1)
    in_one_run_only = results.claims.verdict([[each, unclear] for each in differences], is_tie)
    assert in_one_run_only == ("holds within the noise" if is_tie else "not shown")
