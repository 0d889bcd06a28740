"""The table of what was read: `--dry-run`, corrections in a spreadsheet, and the report."""

import csv
import json
import shutil
from pathlib import Path

import pytest
from folders import make, read, textgrid
from running import FIXTURES, cli, cli_error, contents

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.importers.corpus import Corpus, Utterance
from kaldi_vtlnlt.importers.table import write_table

GMMS = FIXTURES / "exp/mono"


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def save(rows, path, encoding="utf-8", **dialect):
    with open(path, "w", encoding=encoding, newline="") as stream:
        writer = csv.DictWriter(stream, rows[0].keys(), **dialect)
        writer.writeheader()
        writer.writerows(rows)


def test_a_dry_run_shows_each_utterance_and_why_it_is_left_out(tiny_model):
    tiers = {"Teacher": [(0, 2, "say one")], "Ann": [(2, 4.5, "One, two."), (5, 7, "la vie en rose")]}
    make(Path("class"), "a.wav", files={"a.TextGrid": textgrid(tiers)})
    assert "2 of 3 utterances" in cli("adapt", "--dry-run", tiny_model, "class", "out").stdout
    assert sorted(contents("out")) == ["adapt.json", "utterances.csv"]
    rows = sorted(rows_of("out/utterances.csv"), key=lambda row: row["start"])
    assert [(row["start"], row["end"], row["speaker"], row["words"]) for row in rows] == [
        ("0.0", "2.0", "Teacher", "say one"),
        ("2.0", "4.5", "Ann", "One, two."),
        ("5.0", "7.0", "Ann", "la vie en rose"),
    ]
    assert {(row["file"], row["source"]) for row in rows} == {(str(Path("class/a.wav").absolute()), "a.TextGrid")}
    assert "adult" in rows[0]["left_out"] and "lacks most" in rows[2]["set_aside"] and not rows[1]["left_out"]


@pytest.mark.parametrize("kind", ["gmms", "network"])
def test_a_corrected_table_is_taken_to_the_letter(kind, tiny_model, child_recordings):
    model = GMMS if kind == "gmms" else tiny_model
    vtln.adapt(model, child_recordings, "read", dry_run=True, speakers="child003")
    rows = sorted(rows_of("read/utterances.csv"), key=lambda row: bool(row["left_out"]))
    for row in rows[:10]:
        row["speaker"] = "Teacher"
    rows[0]["left_out"] = "she coughs"
    rows[1]["words"] += " <b>"
    rows[2] |= {"start": "0,1", "end": ""}
    save(rows, "corrected.csv", "cp1252", delimiter=";")

    result = vtln.adapt(model, "corrected.csv", "out")
    assert result.helped and list(result.warps) == ["Teacher"]
    check = json.loads(Path("out/adapt.json").read_text())["check"]
    assert check["own"]["words"] == sum(len(row["words"].split()) for row in rows[1:10]) - 1
    report = Path("out/report.html").read_text()
    assert "What was heard" in report and "she coughs" in report and "&lt;b&gt;</td>" in report
    assert "would replace the adaptation" in cli_error("adapt", "--dry-run", model, "corrected.csv", "out")


@pytest.mark.parametrize(
    "text", ["=cmd|'/c x'!A1", "+1", "-ing", "@Ann", "'=1", "'tis", "007", "10:30", "1-2", 'a "b",\nc; ä']
)
def test_users_text_stays_text_and_comes_back_unchanged(text):
    make(Path(), "a.wav")
    write_table(Path("table.csv"), Corpus(Path(), [Utterance(text, "0001", file=str(Path("a.wav").absolute()))]))
    [row] = rows_of("table.csv")
    assert row["words"][0] not in "=+-@0123456789" and row["speaker"] == "'0001"
    [utterance] = read(Path("table.csv")).rows
    assert (utterance.text, utterance.speaker) == (text, "0001")


def test_the_table_of_a_data_directory_names_its_audio_and_copies(voices, tmp_path):
    data = shutil.copytree("test", tmp_path / "data")
    vtln.adapt("mono", data, tmp_path / "read", lang="lang", graph="graph", dry_run=True)
    rows = rows_of(tmp_path / "read/utterances.csv")[:4]
    save([*rows, rows[0]], tmp_path / "table.csv")
    vtln.adapt("mono", tmp_path / "table.csv", tmp_path / "out", lang="lang", graph="graph")
    assert [row["left_out"] for row in rows_of(tmp_path / "out/utterances.csv")] == [""] * 4 + [
        "it is a copy of another"
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("file,sentence\na.wav,one", "lacks the titles"),
        ("file,speaker,words\n", "no rows"),
        ("file,speaker,words\na.wav,ann,one\ncat a.wav |,ann,two", "row 3: there is no recording"),
        ("file,speaker,words\na.wav,,one", "row 2: it needs a speaker"),
        ("file,speaker,words,start\na.wav,ann,one,soon", "row 2: 'soon'"),
    ],
)
def test_a_bad_table_is_named_with_its_row(content, message):
    make(Path(), "a.wav", files={"table.csv": content})
    with pytest.raises(vtln.VtlnError, match=f"table.csv: .*{message}"):
        read(Path("table.csv"))
