"""The limits of docs/limits.md, and file names that must not become commands."""

import gzip
import io
import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from folders import make, read
from running import FIXTURES, cli, cli_error, succeed

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.corpora.layout import CorpusUtterance, CorpusWriter
from kaldi_vtlnlt.engine.graph import read_lexicon
from kaldi_vtlnlt.kaldi.data.wav_entries import wav_entry
from kaldi_vtlnlt.support import unpacking
from kaldi_vtlnlt.support.errors import MAX_MESSAGE_LINE, abbreviate_keys
from kaldi_vtlnlt.support.textfile import write_map
from kaldi_vtlnlt.support.walking import MAX_FOLDER_DEPTH, walk

SPECIAL_NAMES = ["x; touch RAN |", "x; touch RAN | ", "x:12", "x[0:9]", "x ", "touch RAN |\nx.wav"]


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cross_linked(top, count):
    names = [f"k{number:02d}" for number in range(count)]
    make(top, *(f"{name}/a.wav" for name in names))
    for name in names:
        for other in set(names) - {name}:
            (top / name / other).symlink_to(f"../{other}")
    return names


def test_cross_linked_folders_give_each_recording_once_to_its_speaker():
    names = cross_linked(Path("store"), 14)
    Path("links").mkdir()
    for name in names:
        Path("links", name).symlink_to(f"../store/{name}")
    Path("store/k00/up").symlink_to("../..")
    for top in ("store", "links"):
        assert [each.key for each in read(Path(top)).utterances] == [f"{name}-a" for name in names]


def test_cross_linked_folders_are_refused_as_a_model():
    cross_linked(Path("model"), 14)
    with pytest.raises(vtln.VtlnError, match="model: symbolic links give more than 100 paths"):
        list(walk(Path("model")))
    with pytest.raises(vtln.VtlnError, match=r"no final\.mdl"):
        vtln.warp_model("model", "out", warp=0.9)


def test_cross_linked_folders_are_refused_in_a_lang_directory():
    shutil.copytree(FIXTURES / "data/lang", "lang")
    Path("lang").chmod(0o755)
    cross_linked(Path("lang"), 14)
    with pytest.raises(vtln.VtlnError, match="lang: symbolic links give more than 100 paths"):
        vtln.make_grammar("lang", FIXTURES / "data/children/text", "out")


def test_the_depth_of_folders_is_limited():
    deepest = make(Path("deep", *"d" * MAX_FOLDER_DEPTH), "a.wav")
    assert len(read(Path("deep")).utterances) == len(list(walk(Path("deep")))) == 1
    (deepest / "d").mkdir()
    with zipfile.ZipFile("deep.zip", "w") as archive:
        archive.writestr("d/" * 1100 + "final.mdl", "")
    for action in (
        lambda: read(Path("deep")),
        lambda: list(walk(Path("deep"))),
        lambda: vtln.warp_model("deep.zip", "out", warp=0.9),
    ):
        with pytest.raises(vtln.VtlnError, match=r"deep.*nested more than 64"):
            action()


@pytest.mark.parametrize("name", ["zeros.zip", "zeros.tgz", "cuts.jsonl.gz"])
def test_the_compression_ratio_is_limited(name, monkeypatch):
    monkeypatch.setattr(unpacking, "ANY_RATIO_BYTES", 10**6)
    content = b" " * 2 * 10**6
    with zipfile.ZipFile("zeros.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("stored", bytes(10**5), zipfile.ZIP_STORED)  # which hides the ratio of the whole
        archive.writestr("zeros", content)
    with tarfile.open("zeros.tgz", "w:gz") as tar:
        entry = tarfile.TarInfo("zeros")
        entry.size = len(content)
        tar.addfile(entry, io.BytesIO(content))
    Path("cuts.jsonl.gz").write_bytes(gzip.compress(content))
    with pytest.raises(vtln.VtlnError, match=f"{name}: .*200 times"):
        read(Path(name)) if "cuts" in name else vtln.warp_model(name, "out", warp=0.9)


def test_a_huge_tar_header_is_not_read():
    with tarfile.open("model.tgz", "w:gz") as tar:
        tar.addfile(tarfile.TarInfo("x" * 2 * 10**6))
    with pytest.raises(vtln.VtlnError, match=r"model.tgz: .*a header of \d+ bytes"):
        vtln.warp_model("model.tgz", "out", warp=0.9)


def test_the_length_of_a_pronunciation_is_limited():
    make(Path(), files={"lexicon.txt": "long" + " A" * 500 + "\nlonger" + " A" * 501})
    with pytest.raises(vtln.VtlnError, match=r"lexicon.txt: the word longer has 501 phones"):
        read_lexicon(Path("lexicon.txt"), {"A"})
    with pytest.raises(vtln.VtlnError, match=r"lexicon.txt: the word longer has 501 phones"):
        vtln.adapt(FIXTURES.parent / "aligner/men.zip", "speech", "out", dictionary="lexicon.txt")


def test_quoted_text_is_limited():
    assert len(abbreviate_keys(["x" * 10**6] * 9)) < 1100
    assert abbreviate_keys(["a\nerror: \x1b[2J"]) == r"a\nerror: \x1b[2J"
    message = cli_error("no such command " * 5000)
    assert len(message) < MAX_MESSAGE_LINE + 10 and "unknown command" in message and "--help" in message


def test_control_characters_do_not_reach_the_terminal():
    make(Path("kids"), "ann\x1b[2J/a.wav", "bo/a.wav")
    log = cli("adapt", "--dry-run", FIXTURES / "exp/mono", Path("kids").rename("kids\x1b[2J"), "out").stderr
    assert r"kids\x1b[2J" in log and "\x1b" not in log


def test_kaldi_reads_the_entry_of_a_wav_file_with_a_bar_in_its_name(kaldi, ffmpeg):
    soundfile.write("ann | take 1.wav", np.zeros(8000, np.int16), 16000)
    write_map("wav.scp", {"a": wav_entry("ann | take 1.wav", 0)})
    assert succeed(["wav-to-duration", "--read-entire-file", "scp:wav.scp", "ark,t:-"]).stdout.split() == ["a", "0.5"]


@pytest.mark.parametrize("name", SPECIAL_NAMES)
def test_a_corpus_preparer_writes_no_file_name_that_kaldi_would_misread(name):
    with pytest.raises(vtln.VtlnError, match="Rename the file"):
        CorpusWriter(Path("out"), "out").write_set("test", [CorpusUtterance("a-1", "a", "ONE", f"/corpus/{name}")])
    assert not Path("out/test/wav.scp").exists()


@pytest.mark.parametrize("name", SPECIAL_NAMES)
@pytest.mark.parametrize("speech", ["kids", "read/utterances.csv"])
def test_adapt_writes_no_file_name_that_kaldi_would_misread(name, speech, child_recordings):
    make(Path("kids"), files={name: (child_recordings / "child001/001.flac").read_bytes()})
    vtln.adapt(FIXTURES / "exp/mono", "kids", "read", dry_run=True)
    with pytest.raises(vtln.VtlnError, match=r"kids/.*Rename the file"):
        vtln.adapt(FIXTURES / "exp/mono", speech, "out")
    assert not Path("out").exists() and not Path("RAN").exists()


def test_a_line_break_cannot_add_an_entry_to_a_table():
    for entries in ({"a": "/touch RAN |\nb/feats.ark:2"}, {"a touch": "RAN |"}):
        with pytest.raises(vtln.VtlnError, match=r"feats\.scp: cannot write"):
            write_map("feats.scp", entries)
    with pytest.raises(vtln.VtlnError, match="line break"):
        vtln.write_matrices("ark,scp:touch RAN |\nb.ark,feats.scp", [("a", [[1.0]])])
    assert not list(Path().iterdir())
