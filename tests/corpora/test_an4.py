import pytest
import soundfile
from an4 import write_corpus

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.corpora.layout import PRONUNCIATIONS
from kaldi_vtlnlt.support.textfile import read_lines, read_map


@pytest.mark.parametrize("extension", ["wav", "flac"])
def test_men_of_the_training_split_train_and_all_others_are_tested(tmp_path, extension):
    corpus, out = write_corpus(tmp_path / "a corpus", extension), tmp_path / "out"
    vtln.prepare_an4(corpus, out)
    assert read_map(out / "train/spk2gender") == {"mdcs": "m", "mdcs2": "m"}
    assert read_map(out / "test/spk2gender") == {"fash": "f", "fcaw": "f", "marh": "m"}
    adaptation = [f"{speaker}-cen{number}" for speaker in ("fash", "fcaw", "marh") for number in (1, 2, 4)]
    assert read_lines(out / "adapt.list") == adaptation
    assert read_lines(out / "women.list") == ["fash-an1", "fash-cen5", "fcaw-an1", "fcaw-cen5"]
    assert read_lines(out / "men.list") == ["marh-an1", "marh-cen5"]
    assert set(" ".join(read_map(out / "train/text").values()).split()) <= set(PRONUNCIATIONS)
    assert {"ZERO Z IH R OW", "ZERO Z IY R OW"} <= set(read_lines(out / "dict/lexicon.txt"))

    audio = read_map(out / "test/wav.scp")["fcaw-cen2"]
    original = corpus / f"wav/an4test_clstk/fcaw/cen2-fcaw-b.{extension}"
    assert soundfile.info(audio).format == "WAV"
    assert (soundfile.read(audio)[0] == soundfile.read(original)[0]).all()


def test_the_real_corpus_gives_the_test_sets_of_the_reference_system(shared, tmp_path):
    vtln.prepare_an4(shared / "an4", tmp_path)
    assert len(read_map(tmp_path / "train/spk2utt")) == 53
    text = read_map(tmp_path / "test/text")
    for task in ("women", "men"):
        expected = read_map(shared / f"an4-reference/data/{task}/text")
        assert {key: text[key] for key in read_lines(tmp_path / f"{task}.list")} == expected


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("etc/an4_train.transcription", None, "not AN4"),
        ("wav/an4_clstk/mdcs/an1-mdcs-b.wav", None, "an1-mdcs-b: there is no audio"),
        ("etc/an4_test.transcription", "ONE TWO\n", "an4_test.transcription: 'ONE TWO' .* utterance id"),
        ("etc/an4_test.transcription", "ONE (an1-fcaw-b)\n", "an4_test.transcription: .* has no transcript"),
        ("etc/an4_test.fileids", "", "an1-fcaw-b .* missing from .*an4_test.fileids"),
    ],
)
def test_a_damaged_corpus_is_refused_and_nothing_is_written(tmp_path, file, content, message):
    corpus = write_corpus(tmp_path / "corpus", prompts=("an1", "cen1"))
    (corpus / file).unlink()
    if content is not None:
        (corpus / file).write_text(content)
    with pytest.raises(vtln.VtlnError, match=message):
        vtln.prepare_an4(corpus, tmp_path / "out")
    assert not (tmp_path / "out").exists()
