"""Reading a folder by the rules of Montreal Forced Aligner (MFA)."""

from pathlib import Path

import numpy as np
import pytest
from mfa_files import write_recording

from kaldi_vtlnlt.importers.mfa import MfaCorpus
from kaldi_vtlnlt.importers.reading import read_corpus
from kaldi_vtlnlt.importers.words import Vocabulary

SECOND = np.zeros(16000)


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(header, row):
    return header + "".join(row.format(f"take{number}") for number in range(3))


@pytest.mark.parametrize(
    ("files", "is_mfas"),
    [
        ({"participants.csv": "speaker,age,sex\nann,7,f\n"}, True),
        ({"takes.csv": table("file,speaker\n", "{}.wav,ann\n") + "lost.wav,bo\n"}, True),
        ({"takes.csv": table("file,task\n", "{}.wav,picture naming\n")}, True),
        ({"ann/take0.srt": "", "ann/other.cha": ""}, True),
        ({"out/adapt.json": "{}", "out/alignments.csv": table("file,transcript\n", "{}.wav,one\n")}, True),
        ({"utterances.csv": table("file,speaker,words,left_out\n", "{}.wav,ann,one,\n")}, True),
        ({"takes.csv": table("file,transcript\n", "{}.wav,one\n")}, False),
        ({"metadata.csv": table("", "{}|one two\n")}, False),
        ({"ann/take1.srt": "", "ann/take2.csv": "start,end,text\n0,1,one\n"}, False),
    ],
)
def test_mfas_rules_apply_unless_other_files_transcribe_more_recordings(files, is_mfas, caplog):
    for number, words in enumerate(("one", None, None)):
        write_recording(f"corpus/ann/take{number}.wav", SECOND, words)
    for name, content in files.items():
        Path("corpus", name).parent.mkdir(exist_ok=True)
        Path("corpus", name).write_text(content)
    assert bool(MfaCorpus.find(Path("corpus"), None)) == is_mfas
    assert not caplog.messages


def write_tiers(name, tiers, encoding="utf-8"):
    """Write a recording and a TextGrid, which need not be valid. A tier is a name and (start, end, text) intervals."""
    write_recording(f"corpus/{name}.wav", SECOND)
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", 0, 1, "<exists>", len(tiers)]
    for tier, *intervals in tiers:
        lines += ['"IntervalTier"', f'"{tier}"', 0, 1, len(intervals)]
        lines += [line for start, end, text in intervals for line in (start, end, f'"{text}"')]
    Path(f"corpus/{name}.TextGrid").write_text("".join(f"{line}\n" for line in lines), encoding)


@pytest.mark.parametrize(
    ("tiers", "encoding", "cause"),
    [
        ([("ann", (0, 1, "caf\xe9"))], "utf-16", None),
        ([("ann", (0, 1, "caf\xe9"))], "latin-1", "not UTF-8"),
        ([("ann", (0, 1, "one")), ("ann", (0, 1, ""))], "utf-8", "same name"),
        ([("ann", (0, 0.6, "one"), (0.5, 1, "two"))], "utf-8", "damaged"),
    ],
)
def test_a_textgrid_that_mfa_cannot_read_is_left_out(tiers, encoding, cause, caplog):
    write_tiers("talk", tiers, encoding)
    (utterance,) = MfaCorpus.find(Path("corpus"), None).read()
    if cause:
        assert "MFA cannot read" in utterance.left_out and "talk.TextGrid" in caplog.text and cause in caplog.text
    else:
        assert utterance.text == "caf\xe9" and not caplog.messages


def read(speakers=None, speaker_in_name=None):
    folder, vocabulary = Path("corpus"), Vocabulary(["one", "two", "three"])
    layout = MfaCorpus.find(folder, speaker_in_name)
    corpus = read_corpus(folder, vocabulary, needs_audio=True, speakers=speakers, mfa_corpus=layout)
    return {name: [utterance.text for utterance in utterances] for name, utterances in corpus.speakers.items()}


def test_an_earlier_alignment_needs_an_utterance_tier(caplog):
    aligned = [("words", (0, 0.5, "one"), (0.5, 1, "two")), ("phones", (0, 1, "spn"))]
    write_tiers("ann/bare", aligned)
    write_tiers("bo/full", [*aligned, ("utterances", (0, 1, ""))])
    assert read() == {"bo": ["one two"]}
    (warning,) = caplog.messages
    assert "bare.TextGrid" in warning and ".lab file or an utterance tier" in warning


def test_an_adults_tier_is_left_out_when_speakers_come_from_file_names():
    write_tiers("m001_1", [("MOT", (0, 1, "one"))])
    assert read(speaker_in_name="4") == {"m001": ["one"]}  # a corpus of adults
    write_tiers("a001_1", [("CHI", (0, 1, "one")), ("Teacher", (0, 1, "two"))])
    for speakers in (None, "-Teacher", "a001"):
        assert read(speakers, "4") == {"a001": ["one"]}


def test_the_speakers_option_names_tiers_when_speakers_come_from_file_names():
    write_tiers("a001_1", [("CHI", (0, 1, "one")), ("Teacher", (0, 1, "two")), ("Karen", (0, 1, "three"))])
    assert read("-karen", "4") == {"a001": ["one"]}
    assert read("all", "4") == {"a001": ["one", "two", "three"]}
