"""How speakers are assigned in a folder, and which of them `adapt` uses."""

import logging
import re
import shutil
from random import Random

import pytest
from folders import make, read, said, textgrid
from running import FIXTURES

from kaldi_vtlnlt import VtlnError
from kaldi_vtlnlt.importers.corpus import Utterance
from kaldi_vtlnlt.importers.times import without_overlaps


def speakers(speech, **options):
    return {name: len(own) for name, own in read(speech, **options).speakers.items()}


def test_ids_have_no_spaces(tmp_path):
    folder = make(tmp_path / "class 2b", "top.WAV", "Ann Lee/day 1/a.wav", "Ann Lee/b.Flac", "Ann Lee/b.wav")
    make(folder, "Ann_Lee/b.wav", "Ann Lee/._b.wav", ".trash/c.wav", "Bo/notes.txt")
    (folder / "Ann Lee/loop").symlink_to(folder)
    assert {name: [each.key for each in own] for name, own in read(folder).speakers.items()} == {
        "Ann_Lee": ["Ann_Lee-b", "Ann_Lee-b_2", "Ann_Lee-day_1-a"],
        "Ann_Lee_2": ["Ann_Lee_2-b"],
        "class_2b": ["class_2b-top"],
    }
    with pytest.raises(VtlnError, match="no audio or video"):
        read(folder / "Bo")


@pytest.mark.parametrize(
    ("paths", "expected"),
    [
        ("export/school/ann/x/a export/school/ann/y/a export/school/bo/a", {"ann": 2, "bo": 1}),
        ("train/ann/a test/ann/b test/bo/a", {"ann": 2, "bo": 1}),
        ("train/Ann/a train/Dev/a test/Val/a", {"Ann": 1, "Dev": 1, "Val": 1}),
        ("day1/Ann/a day1/Monday/a day2/Ann/a", {"Ann": 2, "Monday": 1}),
        ("day1/ann/a day2/ann/a day2/bo/wav/a", {"ann": 2, "bo": 1}),
        ("ann/day1/a ann/2024-05-01/a", {"ann": 2}),
        ("ann/wav/a ann/wav/b", {"ann": 2}),
        ("session1/a session2/a", {"session1": 1, "session2": 1}),
        ("clips/a clips/b", {"kids": 2}),
    ],
)
def test_wrappers_are_looked_through(tmp_path, caplog, paths, expected):
    caplog.set_level(logging.INFO, "kaldi_vtlnlt")
    assert speakers(make(tmp_path / "kids", *(f"{path}.wav" for path in paths.split()))) == expected
    assert all(f"{name} ({count})" in caplog.text for name, count in expected.items())


@pytest.mark.parametrize(
    "paths",
    [
        "ann_01 ann_02 bo_01",
        "ann-cat ann-dog bo-cat",
        "ann1 ann2 bo1",
        "01_ann 02_ann 03_bo",
        "2024_ann_1 2024_ann_2 2024_bo_1",
        "2a/ann/x 2a/cy/x 2b/bo/x 2a/ann/y",
    ],
)
def test_the_option_that_is_suggested_finds_the_speakers(tmp_path, caplog, paths):
    caplog.set_level(logging.INFO, "kaldi_vtlnlt")
    assert "ann" not in speakers(make(tmp_path, *(f"{path}.wav" for path in paths.split())))
    pattern = re.search("--speaker-in-name='(.*)'", caplog.text)[1]
    assert speakers(tmp_path, speaker_in_name=pattern).items() >= {"ann": 2, "bo": 1}.items()


def test_names_by_their_length_and_names_that_do_not_fit(tmp_path, caplog):
    folder = make(tmp_path / "kids", "0001a_x.wav", "0001b_x.wav", "0002a.wav")
    assert speakers(folder, speaker_in_name="4") == {"0001": 2, "0002": 1}
    assert speakers(folder, speaker_in_name="NAME_*") == {"0001a": 1, "0001b": 1, "kids": 1}
    assert "so the folder names the speaker (1): 0002a.wav" in caplog.text
    for pattern, message in (("NAME-*", "does not fit any"), ("_", "a pattern with NAME"), ("0", "does not fit")):
        with pytest.raises(VtlnError, match=message):
            read(folder, speaker_in_name=pattern)


def test_numbered_takes_raise_no_warning(tmp_path, caplog):
    assert len(speakers(make(tmp_path, "take_1.wav", "take_2.wav", "take_3.wav"))) == 1
    assert "WARNING" not in caplog.text


def lesson(*names):
    return textgrid({name: [(2 * number, 2 * number + 1, "a cat")] for number, name in enumerate(names)})


@pytest.mark.parametrize(
    ("tiers", "expected"),
    [
        ({"ann/a": ["words"], "bo/a": ["words"]}, {"ann": 1, "bo": 1}),
        ({"ann/a": ["Mary"], "bo/a": ["Mary"]}, {"ann": 1, "bo": 1}),
        ({"ann/a": ["CHI", "MOT"], "bo/a": ["CHI", "INV"]}, {"ann": 1, "bo": 1}),
        ({"ann/a": ["Ann", "Bo"], "bo/a": ["Speaker 1"]}, {"ann": 1, "bo": 2}),
        ({"a": ["Ann", "Mr Lee"], "b": ["ann"], "c": ["Bo"]}, {"Ann": 2, "Bo": 1}),
        ({"a": ["speaker01"], "b": ["speaker02"]}, {"speaker01": 1, "speaker02": 1}),
        ({"a": ["S1", "S2"], "b": ["S1", "S2"]}, {"a_S1": 1, "a_S2": 1, "b_S1": 1, "b_S2": 1}),
        ({"a": ["Teacher", "Mother"]}, {"Mother": 1, "Teacher": 1}),
    ],
)
def test_labels_name_speakers_where_they_say_more_than_folders(tmp_path, tiers, expected):
    files = {f"{path}.TextGrid": lesson(*names) for path, names in tiers.items()}
    assert speakers(make(tmp_path, *(f"{path}.wav" for path in tiers), files=files)) == expected


def test_a_stray_colon_makes_no_speaker(tmp_path):
    make(tmp_path / "ann", "a.wav", "b.wav", files={"a.txt": "Look: a cat", "b.txt": "a dog"})
    assert speakers(tmp_path / "ann") == {"ann": 2}


def test_the_user_chooses_speakers(tmp_path, caplog):
    make(tmp_path, "a.wav", files={"a.TextGrid": lesson("Karen", "Ann Lee", "Bo", "Teacher")})
    for wanted, expected in [
        (None, "Ann_Lee Bo Karen"),
        ("all", "Ann_Lee Bo Karen Teacher"),
        ("-karen", "Ann_Lee Bo"),
        ("Ann Lee, teacher", "Ann_Lee Teacher"),
        ("*e*,-Karen", "Ann_Lee Teacher"),
    ]:
        assert [name for name, _, _ in said(tmp_path, speakers=wanted)] == expected.split()
    with pytest.raises(VtlnError, match=r"there is no Cy. There are Ann_Lee \(1\), Bo"):
        read(tmp_path, speakers="Cy")
    with pytest.raises(VtlnError, match="leaves nobody"):
        read(tmp_path, speakers="Bo,-Bo")


@pytest.mark.parametrize("names", [("Ann", "Karen"), ("Ann", "Karen", "Mother")])
def test_the_warning_about_a_teacher_names_nobody(tmp_path, caplog, names):
    assert list(speakers(make(tmp_path, "a.wav", files={"a.TextGrid": lesson(*names)}))) == ["Ann", "Karen"]
    [warning] = [record.getMessage() for record in caplog.records if "--speakers=-NAME" in record.getMessage()]
    assert "--dry-run" in warning and "Ann" not in warning


@pytest.mark.parametrize(
    "label",
    [
        *("Guest 1", "Host", "Visitor", "Leader", "Narrator", "Relative", "Mum's iPad", "Mom iPad", "MS_01"),
        *("Doctor Who", "Ms Lee student", "Child of teacher", "Bo with teacher", "Mr Lee group", "Mrs Lee - Bo"),
        *("Teacher_child", "Ms Lee-pupil", "Child of Karen (teacher)"),
    ],
)
def test_a_label_that_does_not_mean_an_adult_leaves_nobody_out(tmp_path, label):
    assert len(speakers(make(tmp_path, "a.wav", files={"a.TextGrid": lesson("Karen Jones", label)}))) == 2


@pytest.mark.parametrize(
    "label",
    [
        "Teacher 2",
        "Mrs. Lee",
        "Karen (therapist)",
        "Teacher Karen",
        "MOT",
        "Dr Lee-Wu",
        "Class teacher",
        "Mrs Karen Lee",
    ],
)
def test_leaving_out_an_adult_is_a_warning(tmp_path, caplog, label):
    assert speakers(make(tmp_path, "a.wav", files={"a.TextGrid": lesson("Ann", label)})) == {"Ann": 1}
    [warning] = [record.getMessage() for record in caplog.records if record.levelno == logging.WARNING]
    assert label.replace(" ", "_") in warning and "--speakers=all" in warning


def test_a_tier_that_may_be_a_child_is_used_or_warned_of(tmp_path, caplog):
    make(tmp_path, "a.wav", files={"a.TextGrid": lesson("Ann", "Phong", "Tone", "Ann - phones")})
    assert list(speakers(tmp_path)) == ["Ann", "Phong"]
    assert "--dry-run (1): Tone" in caplog.text


@pytest.mark.parametrize("names", [("Ana Ortega", "Ana Ortiz"), ("Bo", "Ortiz"), ("ann@school.org", "bo@school.org")])
def test_a_surname_or_an_address_stays_in_a_tiers_name(tmp_path, names):
    make(tmp_path, "a.wav", files={"a.TextGrid": lesson(*names)})
    assert list(speakers(tmp_path)) == [name.replace(" ", "_") for name in names]


@pytest.mark.parametrize(
    ("first", "second", "span"),
    [("JON", "MAS", (4, 6)), ("JON", "MAS", (1, 2)), ("jon", "kan", (4, 6)), ("ann@home", "bo@home", (4, 6))],
)
def test_a_tier_that_is_left_out_by_its_name_alone_is_warned_of(tmp_path, caplog, first, second, span):
    read(make(tmp_path, "a.wav", files={"a.TextGrid": textgrid({first: [(0, 4, "a cat")], second: [(*span, "go")]})}))
    assert re.search(f"WARNING.*tiers are not read.*: {second}", caplog.text)


@pytest.mark.parametrize("names", ["ORT-MAU KAN-MAU MAU MAS", "words phones", "Ann-ortho Ann_words", "tx@Ann ref@Ann"])
def test_annotation_tiers_at_the_times_of_the_words_raise_no_warning(tmp_path, caplog, names):
    words, *others = names.split()
    tiers = {words: [(1, 3, "a cat")]} | dict.fromkeys(others, ((1, 2, "k"), (2, 3, "t")))
    assert len(said(make(tmp_path, "a.wav", files={"a.TextGrid": textgrid(tiers)}))) == 1
    assert "WARNING" not in caplog.text


def test_overlaps_agree_with_a_count_over_all_pairs():
    random = Random(0)
    for _ in range(50):
        starts = [random.randrange(100) for _ in range(20)]
        rows = [
            Utterance(speaker=random.choice("abc"), span=(start, start + random.randint(1, 9)), key=str(number))
            for number, start in enumerate(starts)
        ]
        for row in without_overlaps(rows):
            start, end = row.span
            spans = [other.span for other in rows if other.speaker != row.speaker]
            overlap = sum(max(min(end, stop) - max(start, begin), 0) for begin, stop in spans)
            assert bool(row.left_out) == (overlap > (end - start) / 4)


def test_speakers_of_a_data_directory(tmp_path, caplog):
    data = shutil.copytree(FIXTURES / "data/children", tmp_path / "data")
    corpus = read(data, speakers="child002", speaker_in_name="3")
    assert list(corpus.speakers) == [speaker.name for speaker in corpus.data.speakers] == ["child002"]
    assert "--speaker-in-name has no effect" in caplog.text
