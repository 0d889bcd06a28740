"""`adapt` and `warp-model` for Montreal Forced Aligner (MFA), with a model that it trained on synthetic men."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from mfa_files import CHILDREN, DICTIONARY, MODEL, members, sentence, unpack, write_recording
from running import FIXTURES, VOSK_FIXTURES, cli, cli_error, contents, succeed

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.adaptation.mfa_dictionary import Dictionary
from kaldi_vtlnlt.kaldi.model.expdir import read_system
from kaldi_vtlnlt.kaldi.tables.reading import read_numbers
from kaldi_vtlnlt.support.textfile import read_lines, read_map, write_lines

TRUE_WARPS = read_numbers(VOSK_FIXTURES / "spk2true_warp")


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_our_features_are_mfas_also_through_the_new_matrix(mfa):
    vtln.adapt(MODEL, CHILDREN, "out", dictionary=DICTIONARY, speakers="child001")
    script = """
import sys, numpy
from kalpy.data import Segment
from kalpy.models import AcousticModel
model = AcousticModel("new")
numpy.save("mfccs.npy", model.mfcc_computer.compute_mfccs(Segment(sys.argv[1])))
numpy.save("input.npy", model.generate_features(Segment(sys.argv[1])).numpy())"""
    unpack("out/model.zip", "new")
    succeed([mfa, "-c", script, CHILDREN / "child001/001.flac"])
    ours = dict(vtln.read_matrices("scp:out/data/feats.scp"))["child001-001"]
    np.testing.assert_allclose(ours, np.load("mfccs.npy"), atol=0.01)
    _, pipeline = read_system("new", raw_dim=13)
    assert pipeline.projection[:, -1].any()
    np.testing.assert_allclose(pipeline(ours - ours.mean(axis=0), None), np.load("input.npy"), atol=0.01)


@pytest.mark.parametrize(("speakers", "most_errors"), [(None, 25), ("child001", 10)])
def test_the_zip_holds_what_the_speakers_share(speakers, most_errors):
    result = vtln.adapt(MODEL, CHILDREN, "out", dictionary=DICTIONARY, speakers=speakers)
    assert result.helped and result.errors.after < most_errors
    assert result.warp == pytest.approx(np.mean([TRUE_WARPS[name] for name in result.warps]), abs=0.04)
    old, new = members(MODEL), members("out/model.zip")
    changed = {name for name in new if new[name] != old.get(name)}
    assert changed == {"final.mdl", "final.alimdl", "lda.mat", "warp_model.json"} and old.keys() <= new.keys()
    assert [key for key, _ in vtln.read_matrices("ark:out/trans.1")] == list(result.warps)
    with pytest.raises(vtln.VtlnError, match="warped already"):
        vtln.warp_model("out/model.zip", "twice.zip", warp=0.9)
    with pytest.raises(vtln.VtlnError, match=r"Pass its model\.zip"):
        vtln.adapt("out", CHILDREN, "again", dictionary=DICTIONARY)


def test_a_final_mat_beside_the_lda_is_not_packed_into_the_adapted_model():
    model = unpack(MODEL, "model")
    (model / "final.mat").write_bytes((model / "lda.mat").read_bytes())  # as in a copy made for Kaldi's scripts
    vtln.adapt(model, CHILDREN / "child001/001.flac", "out", dictionary=DICTIONARY, write_anyway=True)
    packed = members("out/model.zip")
    assert packed["lda.mat"] != (model / "lda.mat").read_bytes()
    assert "final.mat" not in packed and not Path("out/model/acoustic/final.mat").exists()


def test_without_a_gain_the_zip_is_the_original_and_so_is_what_mfa_reads_of_the_directory():
    result = vtln.adapt(MODEL, CHILDREN / "child001/001.flac", "out", dictionary=DICTIONARY)
    assert not result.helped and result.warp == 1
    assert members("out/model.zip") == members(MODEL)
    assert Path("out/final.alimdl").read_bytes() == members(MODEL)["final.alimdl"]


def test_a_corrected_table_serves_but_is_no_corpus_for_mfa():
    vtln.adapt(MODEL, CHILDREN, "read", dictionary=DICTIONARY, speakers="child001", dry_run=True)
    result = cli("adapt", f"--dictionary={DICTIONARY}", MODEL, "read/utterances.csv", "out")
    assert result.stdout.startswith("Better") and "Next: mfa align --clean <corpus> " in result.stderr


def test_downloads_are_found_by_their_names(monkeypatch):
    monkeypatch.setenv("MFA_ROOT_DIR", "root")
    for source, name in ((MODEL, "acoustic/english_x.zip"), (DICTIONARY, "dictionary/english_x.dict")):
        Path("root/pretrained_models", name).parent.mkdir(parents=True)
        shutil.copyfile(source, Path("root/pretrained_models", name))
    assert vtln.adapt("english_x", CHILDREN / "child002", "out", dictionary="english_x").helped
    vtln.warp_model("english_x", "children.zip", warp=0.9)
    assert "downloaded no dictionary" in cli_error("adapt", "--dictionary=english_y", "english_x", CHILDREN, "out")


def test_a_dictionary_is_read_as_mfa_reads_it(caplog):
    lines = [
        "Two\t0.99\t0.1\t1.0\t1.0\tT UW1",
        "two 1 T OW1",
        "ﬁve F AY1 V",
        "three θ R IY1",
        "rouge R UW1 ZH",
        "<eps> sil",
    ]
    write_lines("words.dict", lines)
    dictionary = Dictionary(Path("words.dict"), unpack(MODEL, "model"))
    assert dictionary.pronunciations == {
        "two": [("T", "UW1"), ("T", "OW1")],
        "five": [("F", "AY1", "V")],
        "three": [("θ", "R", "IY1")],
    }
    assert "ZH" in caplog.text
    dictionary.write_lang(["two", "gazillion"], Path("lang"))
    assert list(read_map("lang/words.txt")) == ["<eps>", "<unk>", "two", "#0"]


def test_a_model_on_deltas_whose_phones_have_positions(synthetic):
    """Release 3.3.9 cannot train one, as the published ARPA model is. So our engine does."""
    lexicon = ["<UNK> spn_S"]
    for word, *phones in map(str.split, read_lines(synthetic / "corpus/dict/lexicon.txt")[1:]):
        positions = "S" if len(phones) == 1 else f"B{'I' * (len(phones) - 2)}E"
        lexicon.append(" ".join([word, *map("{}_{}".format, phones, positions)]))
    write_lines("dict/lexicon.txt", lexicon)
    write_lines("dict/nonsilence_phones.txt", sorted({phone for line in lexicon[1:] for phone in line.split()[1:]}))
    write_lines("dict/silence_phones.txt", ["sil", "spn_S"])
    write_lines("dict/optional_silence.txt", ["sil"])
    vtln.prepare_lang("dict", "lang")
    vtln.train_mono(synthetic / "train", "lang", "model", totgauss=150, num_iters=10)
    features = {"snip_edges": True, "high_frequency": 0, "dither": 1.0}
    Path("model/meta.json").write_text(json.dumps({"architecture": "gmm-hmm", "features": features}))
    write_lines("plain.dict", read_lines(synthetic / "corpus/dict/lexicon.txt")[1:])

    result = vtln.adapt("model", CHILDREN, "out", dictionary="plain.dict")
    assert result.helped and result.warp == 1  # it has no matrix to hold a warp, and gains by its means
    assert {name for name, content in members("out/model.zip").items() if content != contents("model")[name]} == {
        "final.mdl"
    }


@pytest.mark.parametrize(
    ("gains", "causes"), [((0.003, 1), ["first channel"]), ((0.003, 0.003), ["microphone"]), ((0.4, 1), [])]
)
def test_speech_on_the_channel_that_mfa_does_not_read(gains, causes, caplog):
    write_recording("corpus/mono.wav", *sentence(1, 1))
    samples, words = sentence(1, 2)
    write_recording("corpus/stereo.wav", np.outer(samples, gains), words)
    vtln.adapt(MODEL, "corpus", "out", dictionary=DICTIONARY)
    warnings = "".join(message for message in caplog.messages if "stereo.wav" in message)
    assert [cause for cause in ("first channel", "microphone") if cause in warnings] == causes


def test_refusals():
    assert "--dictionary" in cli_error("adapt", MODEL, CHILDREN, "out")
    write_lines("other.dict", ["one w ʌ n", "two t u"])
    write_lines("bare.dict", ["one W AH1 N", "two 0.5"])
    untranscribed = shutil.copytree(CHILDREN, "audio", ignore=shutil.ignore_patterns("*.txt"))
    for message, model, speech, dictionary in [
        ("Is it this model's dictionary", MODEL, CHILDREN, "other.dict"),
        ("two has no phones", MODEL, CHILDREN, "bare.dict"),
        ("no recording has a transcript", MODEL, untranscribed, DICTIONARY),
        ("not a Montreal Forced Aligner model", FIXTURES / "exp/mono", CHILDREN, DICTIONARY),
    ]:
        with pytest.raises(vtln.VtlnError, match=message):
            vtln.adapt(model, speech, "out", dictionary=dictionary)
    assert not Path("out").exists()


def test_warp_model_writes_a_zip_and_warns_of_a_dot(caplog):
    vtln.warp_model(MODEL, "v1.2", warp=0.85)
    assert "dot in its name" in caplog.text
    for _ in range(2):  # an earlier output is replaced
        vtln.warp_model(MODEL, "children.zip", warp=0.85)
    assert members("children.zip") == contents("v1.2")
    shutil.copyfile(MODEL, "mine.zip")
    with pytest.raises(vtln.VtlnError, match="not an earlier output"):
        vtln.warp_model(MODEL, "mine.zip", warp=0.85)
