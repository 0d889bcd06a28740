import shutil

import numpy as np
import pytest
import soundfile
from tidigits import write_corpus

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.kaldi.data.datadir import DataDir
from kaldi_vtlnlt.kaldi.data.recordings import AudioReader
from kaldi_vtlnlt.support.textfile import read_lines, read_map


def test_speechocean762_follows_the_benchmarks_protocol(reference, tmp_path):
    vtln.prepare_speechocean762("../speechocean762", tmp_path / "out")
    for name in ("adapt", "digits", "sentences"):
        assert read_lines(tmp_path / f"out/{name}.list") == read_lines(f"data/children/{name}.list")
    assert read_map(tmp_path / "out/test/text") == read_map("data/children/text")
    assert len(read_map(tmp_path / "out/train/spk2utt")) == 56
    assert read_lines(tmp_path / "out/dict/nonsilence_phones.txt") == read_lines("data/lang/phones/nonsilence.txt")


def test_the_childrens_split_is_of_no_use_for_other_speakers(tmp_path, caplog):
    (tmp_path / "corpus/train").mkdir(parents=True)
    (tmp_path / "corpus/train/wav.scp").touch()
    with pytest.raises(vtln.VtlnError, match="spk2gender"):
        vtln.prepare_speechocean762(tmp_path / "corpus", tmp_path / "out", test_speakers="women", children_split="both")
    assert caplog.messages == ["--children-split has no effect without --test-speakers=children."]


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"prefix": "CD4_{disc}_1/tidigits", "upper": True, "kind": "NIST", "suffix": "wav"},
        {"prefix": "disc_{disc}/tidigits", "kind": "WAV", "suffix": "wav"},
    ],
)
def test_tidigits_layouts(tmp_path, layout):
    write_corpus(tmp_path / "a corpus", **layout)
    vtln.prepare_tidigits(tmp_path / "a corpus", tmp_path / "out")
    assert list(read_map(tmp_path / "out/train/spk2utt")) == ["man_aa", "man_ab"]
    adapt, digits = (set(read_lines(tmp_path / f"out/{name}.list")) for name in ("adapt", "digits"))
    assert len(adapt) == len(digits) == 8 and not adapt & digits
    for key, path in read_map(tmp_path / "out/test/wav.scp").items():
        assert (soundfile.info(path).format, soundfile.info(path).samplerate) == ("WAV", 20000)
        assert len(read_map(tmp_path / "out/test/text")[key].split()) == len(key.split("-")[1]) - 1
    assert len(read_lines(tmp_path / "out/dict/nonsilence_phones.txt")) == 18


def test_tidigits_in_shorten_and_the_choice_of_children(shared, tmp_path):
    write_corpus(tmp_path / "corpus", speakers=6, utterances=1)
    shutil.copyfile(shared / "sphere/123_1pcle_shn.sph", tmp_path / "corpus/data/adults/train/man/aa/123b.wav")
    for all_children, count in ((False, 10), (True, 12)):
        vtln.prepare_tidigits(tmp_path / "corpus", tmp_path / "out", all_children=all_children)
        assert len(read_map(tmp_path / "out/test/spk2utt")) == count
    assert read_map(tmp_path / "out/train/text")["man_aa-123b"] == "ONE TWO THREE"
    assert soundfile.info(read_map(tmp_path / "out/train/wav.scp")["man_aa-123b"]).frames == 37120


@pytest.mark.parametrize("words", [1, 7])
def test_cut_words(voices, tmp_path, words):
    vtln.cut_words("train", "lang", "mono", tmp_path / "cut", num_words=words)
    texts = read_map(tmp_path / "cut/text")
    assert sum(len(text.split()) for text in texts.values()) == 6 * words
    vtln.decode("graph", tmp_path / "cut", "mono", tmp_path / "decode")
    assert vtln.score(tmp_path / "cut", tmp_path / "decode/hyp.txt").wer < 5
    vtln.make_feats(tmp_path / "cut", tmp_path / "again")
    assert read_map(tmp_path / "again/utt2num_frames") == read_map(tmp_path / "cut/utt2num_frames")


def test_noise_has_the_asked_level(voices, tmp_path):
    vtln.add_noise("corpus/test", tmp_path / "noisy", snr=8)
    clean, noisy = (
        AudioReader("", vtln.MfccConfig()).samples(list(DataDir.read(data, audio=True).utterances)[1])
        for data in ("corpus/test", tmp_path / "noisy")
    )
    assert 10 * np.log10(clean.var() / (noisy - clean).var()) == pytest.approx(8, abs=0.2)
