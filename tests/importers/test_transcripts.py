"""Each form of transcript, and how it finds its recording."""

import codecs
import logging
from random import Random

import pytest
from folders import WORDS, make, read, said, textgrid, texts

from kaldi_vtlnlt import VtlnError
from kaldi_vtlnlt.importers.reading import read_corpus
from kaldi_vtlnlt.importers.words import Vocabulary

ANN = [(2, 4, "The cat sat."), (4, 5, ""), (8, 9.5, "A dog!")]
TEACHER = [(0, 2, "What is it?"), (5, 7, "Look here.")]
LESSON = {
    "TextGrid": textgrid({"Teacher": TEACHER, "Ann": ANN, "notes": [(0, 9, "who is it")]}),
    "textgrid": '''File type = "ooTextFile"\nObject class = "TextGrid"\n\n0\n60\n<exists>\n2
"IntervalTier"\n"Mrs Lee"\n0\n60\n1\n0\n2\n"What is ""it""?"
"IntervalTier"\n"Ann"\n0\n60\n2\n2\n4\n"The cat\nsat."\n8\n9.5\n"A dog!"''',
    "srt": """1\n00:00:00,000 --> 00:00:02,000\nTEACHER: What is it?\n
2\n00:00:02,000 --> 00:00:04,000\nAnn: <i>The cat</i>\nsat.\n
3\n00:00:05,000 --> 00:00:07,000\n[music]\n
4\n00:00:08,000 --> 00:00:09,500\n{\\an8}A dog!\n""",
    "vtt": """WEBVTT\n\nfirst\n00:00.000 --> 00:02.000\n<v Teacher>What is it?</v>\n\nNOTE who is here\n
here-2\n00:02.000 --> 00:04.000 align:start\n<v.loud Ann>The cat&nbsp;sat.\n
00:00:08.000 --> 00:00:09.500\n<v Ann>A <b>dog</b>!\n""",
    "ass": """[Script Info]\nScriptType: v4.00+\n\n[Events]
Format: Layer, Start, End, Style, Name, MarginL, MarginR, MarginV, Effect, Text
Dialogue: 0,0:00:00.00,0:00:02.00,Default,Teacher,0,0,0,,What is it?
Dialogue: 0,0:00:02.00,0:00:04.00,Default,Ann,0,0,0,,The cat\\Nsat.
Comment: 0,0:00:05.00,0:00:06.00,Default,Ann,0,0,0,,who is it
Dialogue: 0,0:00:08.00,0:00:09.50,Default,Ann,0,0,0,,A dog!\n""",
    "cha": """@UTF8\n@Begin\n@Participants:\tCHI Ann Target_Child, KAR Karen Teacher
*KAR:\twhat is it ? \x150_2000\x15\n*CHI:\tthe cat \x152000_3000\x15\n\tsat . \x153000_4000\x15\n%com:\twho is it
*CHI:\t0 [=! cries] . \x155000_6000\x15\n*CHI:\ta dog &=laughs ! \x158000_9500\x15\n@End\n""",
    "txt": "0.0\t2.0\tTeacher: What is it?\n2.0\t4.0\tAnn: The cat sat.\n8,000\t9,500\tAnn: A dog!\n",
    "csv": """file,start,end,speaker,text\nlesson.wav,0,2,Teacher,What is it?
lesson.wav,2,4,Ann,The cat sat.\nlesson.wav,0:08,0:09.5,Ann,A dog!\n""",
}


@pytest.fixture(autouse=True)
def all_messages(caplog):
    caplog.set_level(logging.INFO, "kaldi_vtlnlt")


def warnings(caplog):
    return "\n".join(record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")])
@pytest.mark.parametrize("ending", LESSON)
def test_times_and_speakers_cut_the_teacher_out(tmp_path, caplog, ending, encoding, newline):
    make(tmp_path, "lesson.wav", files={f"lesson.{ending}": LESSON[ending].replace("\n", newline).encode(encoding)})
    expected = [("Ann", (2, 4), "the cat sat"), ("Ann", (8, 9.5), "a dog")]
    assert said(tmp_path) == expected
    assert "Speakers used: Ann (2)" in caplog.text
    [warning] = warnings(caplog).splitlines()
    assert "left out as adults" in warning
    assert said(tmp_path / "lesson.wav") == expected


@pytest.mark.parametrize("ending", ["TextGrid", "srt", "vtt", "cha"])
def test_the_content_tells_the_format(tmp_path, ending):
    assert texts(make(tmp_path, "a.wav", files={"a.txt": LESSON[ending]})) == ["the cat sat", "a dog"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252", "mac_roman"])
def test_prose_is_read_as_people_write_it(tmp_path, encoding):
    prose = "\u201cZoë\u2019s here,\u201d\r\nshe said\u2026 [laughs] (inaudible)".encode(encoding)
    make(tmp_path, "take 1.2.wav", "e.wav", "none.wav", files={"take 1.2.TXT": prose, "e.txt": codecs.BOM_UTF8 + b"\n"})
    assert texts(tmp_path) == [None, None, "zoë's here she said"]


@pytest.mark.parametrize(
    "text",
    [
        "Speaker 1  00:00:00\nThe cat sat.\n\nSpeaker 1  00:00:07\nA dog.",
        "Ann Lee  0:03  \nThe cat sat. A dog.\n\nTranscribed by https://example.org",
        "Ann Lee (00:03):\nThe cat sat.\nA dog.",
        "Ann (00:03): The cat sat. A dog.",
        "00:00:01 Speaker 1\nThe cat sat.\n00:00:04 Speaker 1\nA dog.",
        "00:00:01 Ann\nThe cat sat.\n00:00:04 Ann\nA dog.",
        "Ann Lee\n00:01\nThe cat sat.\nAnn Lee\n00:04\nA dog.",
        "[00:00:01] Ann: The cat sat. [00:00:04] A dog.",
        "[00:00.000 --> 00:02.000]  The cat sat.\n[00:02.000 --> 00:04.000]  A dog.",
        "0:01\nThe cat sat.\n0:04\nA dog.",
        "[SPEAKER_00]: The cat sat.\n[SPEAKER_00]: A dog.",
        "Speaker 1  00:00:00  The cat sat.\nSpeaker 1 0:04 A dog.",
        "Ann 00:00:01 The cat sat.\n00:00:04\tAnn\tA dog.",
        "1. The cat sat.\n2. A dog.",
        "take01 The cat sat a dog",
        "Speaker 1\nThe cat sat. A dog.",
        "Speaker A: The cat sat. Speaker A: A dog.",
        "child: The cat sat. #00:00:03-4# A dog.",
        "*CHI: The cat sat. A dog.",
        ">> ANN: The cat sat.\n- A dog.",
        "The cat sat: a dog.",
        "The cat\nSat: a dog.",
        "0 46797 The cat sat a dog.",
        "0 1000000 sil\n1000000 2000000 the cat\n2000000 3000000 sat a dog",
        "<s> the cat sat a dog </s> (ann-001)",
    ],
)
def test_labels_and_times_are_no_words(tmp_path, caplog, text):
    assert texts(make(tmp_path, "take01.wav", files={"take01.txt": text})) == ["the cat sat a dog"]
    assert not warnings(caplog)


@pytest.mark.parametrize("rest", ["Ann: a\nAnn: dog", "Speaker 1: a dog", "Ann: a\nBo: dog", "Ann: a\nBo  0:05\ndog"])
def test_a_first_turn_without_a_label_is_speech(tmp_path, rest):
    assert texts(make(tmp_path, "a.wav", files={"a.txt": f"The cat\nsat.\n{rest}"})) == ["the cat sat a dog"]


@pytest.mark.parametrize(("second", "expected"), [(1, ["the cat sat a dog"]), (2, ["the cat sat", "a dog"])])
def test_a_heading_above_time_stamps_is_left_out_with_a_warning(tmp_path, caplog, second, expected):
    text = f"Reading test\n\n00:00:01 Speaker 1\nThe cat sat.\n00:00:04 Speaker {second}\nA dog."
    assert texts(make(tmp_path, "a.wav", files={"a.txt": text}), speakers="all") == expected
    [warning] = warnings(caplog).splitlines()
    assert "heading" in warning and "a.txt" in warning


def test_a_spoken_time_is_no_stamp(tmp_path):
    make(tmp_path, "a.wav", "b.wav", files={"a.txt": "It is 3:30", "b.txt": "We go at 3:30."})
    assert texts(tmp_path) == ["it is three thirty", "we go at three thirty"]


def test_rough_times_part_the_speakers_of_prose(tmp_path):
    text = "Teacher  0:00\nWhat is it?\n\nAnn  0:05\nThe cat\nsat.\n\nTeacher  1:00\nNo.\n\nAnn  1:02\nA dog."
    assert said(make(tmp_path, "a.wav", files={"a.txt": text})) == [
        ("Ann", (5, 60), "the cat sat"),
        ("Ann", (62, -1), "a dog"),
    ]


@pytest.mark.parametrize(
    ("name", "text"), [("a.txt", "Teacher: What is it?\nAnn: A cat."), ("a.cha", "*MOT:\twhat is it ?\n*CHI:\ta cat .")]
)
def test_without_times_all_that_is_heard_counts(tmp_path, caplog, name, text):
    assert said(make(tmp_path / "ann", "a.wav", files={name: text})) == [("ann", None, "what is it a cat")]
    assert "other speakers, but have no times" in warnings(caplog)


def test_chat_gives_what_is_heard(tmp_path, caplog):
    lines = [
        "*CHI:\t<I want> [/] I want &-um a cookie@c (.) 0is gonna [: going to] ice+cream xxx . \x150_4900\x15",
        "*CHI:\txxx . \x155000_5900\x15",
        "*CHI:\tno .",
    ]
    make(tmp_path, "a.wav", files={"a.cha": "\n".join(lines)})
    assert texts(tmp_path) == ["i want i want um a cookie gonna ice cream", None]
    assert "it has no times (1)" in warnings(caplog) and "in a.cha" in warnings(caplog)


def test_a_stray_byte_does_not_spoil_utf8(tmp_path):
    make(tmp_path, "a.wav", files={"a.cha": "*CHI:\tZoë's cat .\n%com:\t".encode() + b"\xff"})
    assert texts(tmp_path) == ["zoë's cat"]


@pytest.mark.parametrize("ending", LESSON)
def test_damage_anywhere_gives_no_traceback(tmp_path, ending):
    random = Random(0)
    vocabulary = Vocabulary(WORDS.split())
    for _ in range(30):
        content = bytearray(LESSON[ending].encode())
        for _ in range(3):
            place = random.randrange(len(content))
            content[place : place + random.choice([0, 1, 30])] = random.choice([b"", b"\n", b'"', b"9", b":", b"\xe9"])
        make(tmp_path, "lesson.wav", files={f"lesson.{ending}": bytes(content)})
        try:
            assert read_corpus(tmp_path, vocabulary, needs_audio=True).utterances
        except VtlnError as error:
            assert "no speech that can be used" in str(error)


def test_timed_words_are_joined_and_phones_are_no_speakers(tmp_path):
    words = [(1, 1.05, "the"), (1.05, 1.5, "cat"), (1.5, 1.7, "sp"), (1.7, 2, "sat"), (4, 4.2, "a"), (4.2, 5, "dog")]
    tiers = {"Ann - words": words, "Ann - phones": [(1, 2, "a")], "Teacher - words": [(2, 4, "no")]}
    make(tmp_path, "a.wav", files={"a.TextGrid": textgrid(tiers)})
    assert said(tmp_path) == [("Ann", (1, 2), "the cat sat"), ("Ann", (4, 5), "a dog")]


def test_a_tier_may_say_who_speaks_or_only_when(tmp_path):
    tiers = {"speaker": [(0, 2, "teacher"), (2, 10, "Ann")], "text": TEACHER[:1] + ANN}
    make(tmp_path, "a.wav", "b.wav", files={"a.TextGrid": textgrid(tiers)})
    make(tmp_path, files={"b.TextGrid": textgrid({"Bo": [(0, 1, "silent"), (1, 3, "sounding")]})})
    assert said(tmp_path) == [("Ann", (2, 4), "the cat sat"), ("Ann", (8, 9.5), "a dog"), ("Bo", (1, 3), None)]


def test_utterances_that_are_talked_over_or_empty_are_named(tmp_path, caplog):
    tiers = {"Teacher": [(0, 2.2, "who is it"), (8, 9, "no no")], "Ann": [*ANN, (12, 12, "a cat")]}
    assert texts(make(tmp_path, "a.wav", files={"a.TextGrid": textgrid(tiers)})) == ["the cat sat"]
    assert "talk over it (1): Ann-a-0000800" in warnings(caplog) and "Ann-a-0001200" in warnings(caplog)


def test_rolling_captions_count_once(tmp_path):
    cues = [
        "00:00.000 --> 00:02.000\nthe<00:00:00.500><c> cat</c>",
        "00:02.000 --> 00:02.010\nthe cat",
        "00:02.010 --> 00:04.000\nthe cat\na<00:00:02.500><c> dog</c>",
    ]
    assert texts(make(tmp_path, "a.wav", files={"a.en.vtt": "\n\n".join(["WEBVTT", *cues])})) == ["the cat", "a dog"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.TextGrid", LESSON["TextGrid"][:300]),
        ("a.TextGrid", b"ooBinaryFile\x08TextGrid\0\0\0"),
        ("a.vtt", LESSON["vtt"].replace("00:02.000", "00:02,000")),
        ("a.srt", "the cat\n00:01 -> 00:02\nsat"),
        ("a.cha", "the cat"),
        ("a.txt", "{\\rtf1\\ansi the cat}"),
    ],
)
def test_a_damaged_transcript_is_named(tmp_path, caplog, monkeypatch, name, content):
    assert texts(make(tmp_path, "a.wav", files={name: content})) == [None]
    assert f"{name} is not used" in warnings(caplog)
    monkeypatch.setenv("VTLNLT_STRICT", "true")
    with pytest.raises(VtlnError, match=name):
        read(tmp_path)


@pytest.mark.parametrize(
    "files",
    [
        {"wav/ann/a.lab": "The cat sat.", "wav/bo/A.wav.trn": "a dog"},
        {"txt/ann/a.txt": "The cat sat.", "txt/bo/a.txt": "a dog"},
        {"wav/ann/text/a.txt": "The cat sat.", "wav/bo/text/a_transcript.txt": "a dog"},
        {"list.csv": 'path,sentence\nwav/ann/a.wav,"The cat, sat."\nwav/bo/a.wav,a dog'},
        {"list.csv": "Reading test;\n;\nText;File name\nThe cat sat.;C:\\kids\\ann\\a.mp3\na dog;C:\\kids\\bo\\a.mp3"},
        {"list.csv": "Datei,Satz\nann/a,The cat, sat.\nbo/a,a dog"},
        {"list.tsv": 'client_id\tpath\tsentence\tage\nann\ta.wav\t"The cat sat.\tsix\nbo\ta.wav\ta dog\tten'},
        {"list.tsv": "x/ann/a.wav\t0\tprompts\t\tThe cat sat.\nx/bo/a.wav\t0\tprompts\t\ta dog"},
        {"metadata.csv": "ann/a|The cat sat.|The cat sat.\nbo/a|a dog|a dog"},
        {"wav/ann/ann.trans.txt": "ann/a THE CAT SAT", "wav/bo/text": "a A DOG"},
        {"all.trn": "the cat sat (ann/a)\na dog (bo/a)"},
        {"m.jsonl": '{"file": "ann/a.wav", "text": "The cat sat."}\n{"file": "bo/a.wav", "text": "a dog"}'},
    ],
)
def test_transcripts_find_their_recordings(tmp_path, caplog, files):
    make(tmp_path, "wav/ann/a.wav", "wav/bo/a.wav", files=files)
    assert said(tmp_path) == [("ann", None, "the cat sat"), ("bo", None, "a dog")]
    assert not warnings(caplog)


def test_a_parallel_folder_beside_the_speech(tmp_path):
    make(tmp_path, "wav/ann/a.wav", files={"txt/ann/a.txt": "a cat"})
    assert texts(tmp_path / "wav") == ["a cat"]


def test_no_recording_gets_another_ones_words(tmp_path, caplog):
    files = {"txt/cy/a.txt": "a cat", "txt/b.txt": "a dog", "wav/bo/c.txt": "no", "l.csv": "b.wav,hello\nd.wav,go"}
    make(tmp_path, "wav/ann/a.wav", "wav/ann/b.wav", "wav/ann/c.wav", "wav/bo/b.wav", files=files)
    assert texts(tmp_path) == [None] * 4
    assert all(name in warnings(caplog) for name in files)


def test_a_list_names_speakers_and_yields_to_a_file_of_words(tmp_path, caplog):
    rows = "speaker,file,text\nAnn,1.wav,a dog\nBo,2.wav,hello\nBo,3.wav,go\nBo,3.wav,no\nBo,4.wav,go"
    make(tmp_path / "x", "1.wav", "2.wav", "3.wav", files={"1.txt": "a cat", "list.csv": rows})
    assert said(tmp_path / "x") == [("Ann", None, "a cat"), ("Bo", None, "hello"), ("x", None, None)]
    assert "4.wav" in warnings(caplog) and "several rows but no times, so none is used (1): 3.wav" in warnings(caplog)


def test_a_spreadsheet_with_one_accent_and_a_name_typed_in_two_ways(tmp_path):
    rows = "file;speaker;text\na.wav;Ann;Zoë's cat\nb.wav;ann.;a dog".encode("cp1252")
    make(tmp_path, "a.wav", "b.wav", files={"list.CSV": rows})
    assert said(tmp_path) == [("Ann", None, "zoë's cat"), ("Ann", None, "a dog")]


def test_a_table_without_sentences_gives_none(tmp_path, caplog):
    make(tmp_path, "a.wav", "b.wav", files={"ages.csv": "file,age,sex\na.wav,6,f\nb.wav,7,m"})
    assert texts(tmp_path) == [None, None] and "ages.csv" in warnings(caplog)


def test_no_file_is_left_out_without_a_word(tmp_path, caplog):
    doubtful = {"a.docx": b"PK\0", "a.eaf": "<x/>", "more.zip": b"PK\0", "lost.lab": "a cat"}
    make(tmp_path, "a.wav", files=doubtful | {"a.srt": LESSON["srt"], "a.txt": "no", "photo.jpg": b"\xff\xd8"})
    make(tmp_path, files={"voice": b"OggS" + bytes(60), "out/adapt.json": "{}", "out/graph/words.txt": "a 1"})
    assert len({each.as_stored.entry for each in read(tmp_path).utterances}) == 2
    assert all(name in warnings(caplog) for name in doubtful)
    assert "another transcript: a.txt" in caplog.text and "photo.jpg" in caplog.text and "words.txt" not in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        "no,file,sentence\n1,3.wav,go\n2,5.wav,no\n3,1.wav,hello\n4,2.wav,look",
        "no\tFile name\tsentence\n1\t3\tgo\n2\t5\tno\n3\t1\thello\n4\t2\tlook",
        "age,audio,sentence\n1,3,go\n2,5,no\n3,1,hello\n4,2,look",
        "file_id,file,sentence\n1,3,go\n2,5,no\n3,1,hello\n4,2,look",
        "file #,file,sentence\n1,3,go\n2,5,no\n3,1,hello\n4,2,look",
        "file_id,audio,sentence\n1,3.wav,go\n2,5.wav,no\n3,1.wav,hello\n4,2.wav,look",
        "no,file #,sentence\n1,3,go\n2,5,no\n3,1,hello\n4,2,look",
        "no,File no.,sentence\n1,3,go\n2,5,no\n3,1,hello\n4,2,look",
        "Class,2\nno,file,sentence\n1,3,go\n2,5,no\n3,1,hello\n4,2,look",
        "Nr;Datei;text\n1;3.wav;go\n2;5.wav;no\n3;1.wav;hello\n4;2.wav;look",
    ],
)
def test_a_running_number_is_not_the_file(tmp_path, content):
    make(tmp_path, "1.wav", "2.wav", "3.wav", "4.wav", files={"list.csv": content})
    assert texts(tmp_path) == ["hello", "look", "go", None]


def test_a_caption_does_not_hide_the_only_known_header(tmp_path):
    make(tmp_path, "1.wav", "2.wav", files={"list.csv": "Class,2\nno,file,Satz\n1,2,a dog\n2,1,a cat"})
    assert texts(tmp_path) == ["a cat", "a dog"]


@pytest.mark.parametrize("content", ["1,go\n9,path\n2,file", "file,text\n1,go\n9,path\n2,file"])
def test_the_word_file_in_a_transcript_is_no_header(tmp_path, content):
    assert texts(make(tmp_path, "1.wav", "2.wav", files={"list.csv": content}), "go path file") == ["go", "file"]


@pytest.mark.parametrize("header", ["no", "file_id"])
def test_a_running_number_does_not_stand_in_for_missing_files(tmp_path, caplog, header):
    make(tmp_path, "1.wav", "2.wav", files={"list.csv": f"{header},file,text\n1,8.wav,go\n2,9.wav,no"})
    assert texts(tmp_path) == [None, None] and "list.csv" in warnings(caplog)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("no,item,text\n1,2,go\n2,1,no", "several columns could name the recordings"),
        ("file_id,clip,text\n1,2,go\n2,1,no", "several columns could name the recordings"),
        ("file,text,age\n1.wav,no,go,7", "more cells than the header"),
        ("file,start (s),end (s),text\n1.wav,0,2,go", "not read as times"),
    ],
)
def test_a_doubtful_column_of_a_list_is_warned_of(tmp_path, caplog, content, warning):
    read(make(tmp_path, "1.wav", "2.wav", files={"list.csv": content}))
    assert warning in warnings(caplog)


@pytest.mark.parametrize("end", ["9" * 400, "1e300"])
def test_an_absurd_time_makes_a_transcript_damaged(tmp_path, caplog, end):
    files = {"a.TextGrid": textgrid({"Ann": [(end, end, "go")]}), "l.csv": f"file,start,end,text\nb.wav,{end},{end},no"}
    files["c.txt"] = f"{'9' * 400}.0\t{'9' * 400}.0\tgo"
    assert texts(make(tmp_path, "a.wav", "b.wav", "c.wav", files=files)) == [None] * 3
    assert all(f"{name} is not used" in warnings(caplog) for name in files)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("l.csv", "file,start,end,text\na.wav,0.5,1000000.5,go"),
        ("l.csv", "file,start,duration,text\na.wav,1.5,999999,go"),
        ("l.csv", "file,start,end,text\na.wav,0,1000000001,go"),
        ("a.csv", "start,end,text\n0.5,99999999.5,go"),
    ],
)
def test_a_tables_times_are_held_to_the_limit_in_seconds(tmp_path, caplog, name, content):
    assert texts(make(tmp_path, "a.wav", files={name: content})) == [None]
    assert f"{name} is not used" in warnings(caplog) and "limit of 1000000" in warnings(caplog)


def test_a_data_directorys_times_are_held_to_the_limit(tmp_path):
    files = {"wav.scp": "r r.wav", "segments": "ann-1 r 0.5 99999999.5", "utt2spk": "ann-1 ann"}
    with pytest.raises(VtlnError, match=r"ann-1.*limit"):
        read(make(tmp_path, files=files))


def test_milliseconds_may_exceed_the_limit_for_seconds(tmp_path):
    make(tmp_path / "x", "a.wav", files={"a.csv": "start,end,text\n2000000,2002000,go"})
    assert said(tmp_path / "x") == [("x", (2000, 2002), "go")]


@pytest.fixture
def case_sensitive(tmp_path):
    if (tmp_path.parent / tmp_path.name.upper()).exists():
        pytest.skip("needs a file system that tells letter case apart")


@pytest.mark.parametrize(
    ("recordings", "files", "expected"),
    [
        ("sIt sit", {"sIt.txt": "go", "sit.txt": "no"}, ["go", "no"]),
        ("sIt sit", {"sit.wav.txt": "no"}, [None, "no"]),
        ("sIt sit", {"SIT.txt": "no"}, [None, None]),
        ("sit", {"sIt.lab": "go", "sit.txt": "no"}, ["no"]),
        ("wav/sIt wav/sit", {"txt/sIt.txt": "go", "txt/sit.txt": "no"}, ["go", "no"]),
        ("wav/Ann/a wav/ann/a", {"txt/Ann/a.txt": "go", "txt/ann/a.txt": "no"}, ["go", "no"]),
        ("sIt sit", {"l.csv": "file,text\nsit.WAV,no\nsIt.mp3,go"}, ["go", "no"]),
        ("sit", {"l.csv": "file,text\nsIt.wav,go\nsit.wav,no"}, ["no"]),
        ("Ann/a ann/a", {"l.csv": "file,text\nann/a.wav,no\nAnn/a.wav,go"}, ["go", "no"]),
    ],
)
def test_case_tells_recordings_apart(case_sensitive, tmp_path, recordings, files, expected):
    assert texts(make(tmp_path, *(f"{name}.wav" for name in recordings.split()), files=files)) == expected
