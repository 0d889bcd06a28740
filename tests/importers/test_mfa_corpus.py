"""Reading a folder by the rules of Montreal Forced Aligner (MFA)."""

from pathlib import Path

import numpy as np
import pytest
from mfa_files import write_recording

from kaldi_vtlnlt.importers.mfa import MfaCorpus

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
