"""The table of what was read: `--dry-run`, corrections in a spreadsheet, and the report."""

import csv
import json
import re
import shutil
from pathlib import Path
from random import Random

import pytest
from folders import make, read, textgrid
from running import FIXTURES, cli, cli_error, contents

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.adaptation.output import staged_output
from kaldi_vtlnlt.importers.corpus import TO_THE_END, Corpus, Utterance
from kaldi_vtlnlt.importers.ids import with_ids
from kaldi_vtlnlt.importers.table import COLUMNS, read_table, table_rows, write_table
from kaldi_vtlnlt.importers.words import Vocabulary

GMMS = FIXTURES / "exp/mono"
HEADER = ",".join(COLUMNS)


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
    assert sorted(contents("out")) == ["adapt.json", "oovs.txt", "utterances.csv"]
    assert "vie" in Path("out/oovs.txt").read_text().lower().split()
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
    assert "Hypotheses" in report and "she coughs" in report and "&lt;b&gt;</td>" in report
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
        ("file,sentence\na.wav,one", "lacks the column headers speaker, words"),
        ("file,speaker,words\n", "no rows"),
        ("file,speaker,words\na.wav,ann,one\ncat a.wav |,ann,two", "row 3: there is no recording"),
        ("file,speaker,words\na.wav,,one", "row 2: it needs a speaker"),
        ("file,speaker,words,start\na.wav,ann,one,soon", "row 2: 'soon'"),
        ('file,speaker,words\na.wav,ann,one\na.wav,ann,"two\na.wav,ann,six', "row 3: .*quot"),
        ('file,speaker,words\na.wav,ann,"two\na.wav,ann,six"', "row 2: .*quot"),
        ('file,speaker,words\na.wav,ann,"two" six', "row 2: .*quot"),
        ("file,speaker,words,source,left_out\na.wav,ann,one, two,a.txt,", "row 2: it has 6 cells"),
        ("file,speaker,words,start (s),End time\na.wav,ann,one,1,2", r"'start \(s\)' to start, 'End time' to end"),
        ("file,speaker,words,left out?\na.wav,ann,one,x", r"'left out\?' to left_out"),
        ("file,speakers,wrods\na.wav,ann,one", "'speakers' to speaker, 'wrods' to words"),
        ("file,speaker,words,Words\na.wav,ann,one,two", "several columns are headed words"),
        ("file,speaker,words,end\na.wav,ann,one,1e400", "row 2: '1e400' is beyond the limit"),
        pytest.param("file,speaker,words,start\na.wav,ann,one," + "9" * 9999, r"row 2: '9{98}\.{3}9{98}'", id="long"),
        ("file,speaker,words,start\na.wav,ann,one,nan", "row 2: 'nan' is not a time"),
        ("file,speaker,words,start,end\na.wav,ann,one,3,2", "row 2: it lasts from 3 to 2 s"),
        ("file,speaker,words,start\na.wav,ann,one,-1", "row 2: it lasts from -1"),
        ("file,speaker,words,channel\na.wav,ann,one,99999999999", "row 2: the channel"),
        (b"PK\x03\x04\0", "workbook.*CSV"),
        ("a.wav,ann,\nfile,speaker,words\na.wav,tom,two", "row 1: it stands above the column headers"),
        ("Class 2\ngone.wav,ann,one\nfile,speaker,words\na.wav,tom,two", "row 2: it stands above the column headers"),
        ('file,"speaker,words\na.wav,ann,one', "row 1: .*quot"),
        ("file,speaker,words\nŁukasz/a.wav,ann,one".encode("cp1250"), "row 2: there is no recording.*CSV UTF-8"),
    ],
)
def test_a_bad_table_is_named_with_its_row(content, message):
    make(Path(), "a.wav", files={"table.csv": content})
    with pytest.raises(vtln.VtlnError, match=f"table.csv: .*{message}"):
        read(Path("table.csv"))


@pytest.mark.parametrize("name", ["table.xlsx", "table.ods", "table.numbers", "table.xls"])
def test_a_workbook_is_to_be_saved_as_csv(name):
    with pytest.raises(vtln.VtlnError, match=f"{name}: .*workbook.*CSV"):
        read(make(Path(), files={name: b"PK\x03\x04"}) / name)


def test_unicode_text_and_the_numbers_of_a_spreadsheet():
    text = "File\tSpeaker\tWords\tStart\tEnd\tchannel\na.wav\tZoë\tone\t1.5E-01\t1,2e+0\t1.0\n"
    make(Path(), "a.wav", files={"table.txt": text.encode("utf-16")})
    [row] = read(Path("table.txt")).rows
    assert (row.speaker, row.span, row.channel) == ("Zoë", (0.15, 1.2), 1)


def test_a_renamed_column_is_not_ignored_silently(caplog):
    read(make(Path(), "a.wav", files={"table.csv": "file,speaker,words,skip\na.wav,ann,one,x"}) / "table.csv")
    assert "left_out" in caplog.text and "ignored (1): skip" in caplog.text


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        (["Class,2", HEADER, "a.wav,,,ann,one,a.txt,,,"], None),
        ([HEADER, *["a.wav,,,ann,one,a.txt"] * 2, "a.wav,,,ann,one,a.txt,noise"], None),
        ([f",{HEADER},age", "0,a.wav,,,ann,one,a.txt,,,,7"], None),
        ([HEADER, "a.wav,,,ann,one,a.txt,,,", "a.wav,,,ann,one, two"], "fewer cells.*: row 3"),
        ([HEADER, "a.wav,,,ann,one,a.txt,,,", "a.wav,,,one two,four,,,"], "fewer cells.*: row 3"),
        ([f"{HEADER},words (corrected)", "a.wav,,,ann,one,a.txt,,,,two"], r"ignored.*: words \(corrected\)"),
        (["file,,,speaker,words", "a.wav,0.5,1,ann,one"], "no header.*: column 2, column 3"),
    ],
)
def test_cells_that_may_be_lost_get_a_warning(rows, warning, caplog):
    read_table(make(Path(), "a.wav", files={"table.csv": "\n".join(rows)}) / "table.csv", Vocabulary(["one"]))
    assert re.search(warning, caplog.text) if warning else not caplog.text


def test_one_name_typed_in_several_ways(caplog):
    names = ["Ann_Lee", "Ann Lee", " Ann\u00a0 Lee", "Zoe\u0308", "Zoë", "bo", "Bo"]
    make(Path(), "a.wav", files={"table.csv": "file,speaker,words" + "".join(f"\na.wav,{name},one" for name in names)})
    speakers = read(Path("table.csv")).speakers
    assert {name: len(rows) for name, rows in speakers.items()} == {"Ann_Lee": 3, "Zoe\u0308": 2, "bo": 1, "Bo": 1}
    assert "(1): bo and Bo" in caplog.text


def test_all_notes_share_one_warning(caplog):
    rows = "".join(f"\na.wav,ann,one,noisy at {number} s" for number in range(50))
    make(Path(), "a.wav", files={"table.csv": f"file,speaker,words,left_out\na.wav,ann,one,{rows}"})
    assert len(read(Path("table.csv")).utterances) == 1
    [warning] = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert "(50): row 3 (noisy at 0 s)" in warning


def test_our_table_inside_the_folder_is_not_half_read(caplog):
    make(Path("kids"), "a.wav", files={"mine.csv": "file,speaker,words,left_out\na.wav,ann,one,teacher"})
    assert read(Path("kids")).rows[0].transcript is None
    assert "only if passed as the speech (1): mine.csv" in caplog.text


def test_any_table_that_we_write_is_read_back_unchanged():
    random = Random(0)
    parts = [*"ab01,;|\t\"\"''=+-@:.eE \n\r\\é你\udce9\ufeff\x1a\u2028", "file", "00"]

    def text():
        return "".join(random.choices(parts, k=random.randint(0, 6)))

    for _ in range(200):
        rows = []
        for _ in range(random.randint(1, 5)):
            file = Path(f"{text()}x{text()}").absolute()
            file.touch()
            left_out = text().strip() if random.random() < 0.3 else ""
            start = random.randrange(-(10**4) if left_out else 0, 10**8) / 10**4
            span = random.choice([None, (start, TO_THE_END), (start, round(start + random.choice([1e-4, 2.5]), 4))])
            words = text() * random.choice([1] * 200 + [10**5])
            channel = random.choice([None, 0, 7])
            fields = {"source": text(), "file": str(file), "channel": channel, "left_out": left_out}
            rows.append(Utterance(words, text(), span, **fields))
        rows = with_ids(rows)
        write_table(Path("table.csv"), Corpus(Path(), rows))
        assert table_rows(with_ids(read_table(Path("table.csv"), Vocabulary([])))) == table_rows(rows)


def test_an_edited_table_is_never_overwritten(child_recordings):
    table = Path("read/utterances.csv")
    for speakers in ("child001", "child002"):
        vtln.adapt(GMMS, child_recordings, "read", dry_run=True, speakers=speakers)
    assert sorted(contents("read")) == ["adapt.json", "utterances.csv"]
    table.write_bytes(edited := table.read_bytes().replace(b",child003,", b",Cyrus,"))
    for dry_run in (True, False):
        with pytest.raises(vtln.VtlnError, match=r"utterances.csv: it was edited"):
            vtln.adapt(GMMS, child_recordings, "read", dry_run=dry_run)
    assert table.read_bytes() == edited

    record = json.loads(Path("read/adapt.json").read_text())
    del record["utterances_sha256"]  # as release 0.3.0 wrote it
    Path("read/adapt.json").write_text(json.dumps(record))
    for _ in range(2):
        vtln.adapt(GMMS, child_recordings, "read", dry_run=True)
        assert Path("read/utterances.1.csv").read_bytes() == edited and len(contents("read")) == 3


def test_a_table_that_is_edited_during_the_run_is_kept(child_recordings):
    vtln.adapt(GMMS, child_recordings, "read", dry_run=True)
    with staged_output(child_recordings, "read", [], None, None) as workspace:
        (workspace.staging / "utterances.csv").write_text("new")
        Path("read/utterances.csv").write_text("mine")
    assert contents("read") == {"utterances.csv": b"new", "utterances.1.csv": b"mine"}
