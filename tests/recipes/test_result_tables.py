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


def test_every_table_of_the_page_is_one_that_the_command_writes(results):
    page = results.PAGE.read_text()
    assert sorted(re.findall(r"<!-- table: (\S+) -->", page)) == sorted(results.TABLES)
    outside_marks = re.sub(r"<!-- table: .*?<!-- end -->", "", page, flags=re.DOTALL)
    assert not re.search(r"^\|.*\| \d+\.\d", outside_marks, re.MULTILINE)


def test_the_readme_repeats_the_figures_of_the_pages_that_it_links_to():
    rows = re.findall(r"^\|.*\| \d+\.\d.*", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert rows
    for row in rows:
        [source] = re.findall(r"\]\((docs/\w+\.md)", row)
        page = (ROOT / source).read_text()
        assert set(re.findall(r"\| (\d+\.\d)", row)) <= set(re.findall(r"\| \**(\d+\.\d)", page))
        for interval in re.findall(r"\((\S+ to \S+)\)", row):
            assert interval in " ".join(page.split())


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


def verdict_of(results, tasks, is_tie):
    """Judge intervals (low, high), which are listed by task and then by run."""
    differences = [[results.page.Difference((low + high) / 2, low, high) for low, high in runs] for runs in tasks]
    return results.claims.verdict(differences, is_tie)


@pytest.mark.parametrize(
    ("intervals", "is_tie", "expected"),
    [
        ([(-3, -1), (-1, 1)], False, "holds"),
        ([(-3, -1), (-1, 1)], True, "holds"),
        ([(-1, 1), (-2, 0)], False, "undecided"),
        ([(-1, 1), (-2, 0)], True, "undecided"),
        ([(-0.3, 5.6)], True, "undecided"),
        ([(-0.5, 0.5), (-0.5, 3)], True, "undecided"),
        ([(-0.5, 0.5), (-0.9, 0.2)], True, "holds: equivalent"),
        ([(0.1, 0.9)], True, "holds: equivalent"),
        ([(-0.5, 0.5), (-0.9, 0.2)], False, "**no gain**: equivalent"),
        ([(-0.9, -0.1)], False, "holds"),
        ([(-1, 1), (1, 3)], True, "**contradicted**"),
        ([(-3, -1), (1, 3)], False, "mixed"),
    ],
)
def test_a_verdict_follows_from_the_intervals(results, intervals, is_tie, expected):
    assert verdict_of(results, [[interval, interval] for interval in intervals], is_tie) == expected
    # One run with a wide interval around 0 leaves any claim undecided.
    assert verdict_of(results, [[interval, (-2, 2)] for interval in intervals], is_tie) == "undecided"


def test_the_published_verdicts_follow_from_the_published_intervals(results):
    page = results.PAGE.read_text()
    for claims in results.claims.CLAIMS.values():
        for claim in claims:
            [row] = re.findall(rf"^\| {re.escape(claim.text)} \| .*? \| (.*) \|$", page, re.MULTILINE)
            digits, sentences, on_children, women, on_an4 = row.split(" | ")
            for cells, published in (([digits, sentences], on_children), ([women], on_an4)):
                tasks = [np.array(re.findall(r"\((\S+) to (\S+)\)", cell), float) for cell in cells]
                assert verdict_of(results, tasks, claim.is_tie) == published, claim.text
