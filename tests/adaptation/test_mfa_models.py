"""Every kind of model that Montreal Forced Aligner (MFA) has published, and Kaldi's systems with pitch."""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from mfa_files import (
    CHILDREN,
    DICTIONARY,
    MODEL,
    edit_meta,
    members,
    model_folder,
    old_pitch_model,
    unpack,
    widen_for_pitch,
)
from running import bash, contents

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.adaptation.mfa_dictionary import Dictionary
from kaldi_vtlnlt.kaldi.data import pitch
from kaldi_vtlnlt.kaldi.model.mfa import find_dictionary, or_downloaded, read_phones
from kaldi_vtlnlt.kaldi.model.settings import read_mfa_config
from kaldi_vtlnlt.support.textfile import write_lines

CHILD = CHILDREN / "child001"


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_phones_are_numbered_without_phones_txt():
    model = unpack(MODEL, "model")
    expected = read_phones(model)
    (model / "phones.txt").unlink()
    assert read_phones(edit_meta(model, without=["phone_mapping"])) == expected
    assert read_phones(edit_meta(model, without=["dictionaries"])) == expected  # the number of phones decides
    with pytest.raises(vtln.VtlnError, match=r"meta\.json: it gives \d+ phones, but the acoustic model has"):
        read_phones(edit_meta(model, position_dependent_phones=True))
    with pytest.raises(vtln.VtlnError, match="'phones' is not a list"):
        read_phones(edit_meta(model, phones=[["a"]]))


def test_a_phone_may_be_named_like_a_position():
    model = unpack(MODEL, "model")
    (model / "meta.json").write_text((model / "meta.json").read_text().replace('"UW1"', '"T_S"'))
    write_lines("sampa.dict", ["two T T_S"])
    assert Dictionary(Path("sampa.dict"), model).pronunciations == {"two": [("T", "T_S")]}


def test_a_model_with_meta_yaml():
    """MFA gives such a model a third silence phone, sp. Here it takes the number of the first speech phone."""
    model = unpack(MODEL, "model")
    first, *others = sorted(json.loads((model / "meta.json").read_text())["phones"])
    for name in ("meta.json", "phones.txt"):
        (model / name).unlink()
    meta = {"architecture": "gmm-hmm", "features": "mfcc+deltas", "phones": set(others), "version": (1, 0)}
    (model / "meta.yaml").write_text(yaml.dump(meta) + "run: !!python/object/apply:os.mkdir [ran]\n")
    assert list(read_phones(model).ids) == ["<eps>", "sil", "sp", "spn", *others] and first not in others
    assert read_mfa_config(model).config == vtln.MfccConfig(use_energy=False, high_freq=7800, dither=0)
    vtln.adapt(model, CHILD, "out", dictionary=DICTIONARY, write_anyway=True)
    assert members("out/model.zip")["meta.yaml"] == (model / "meta.yaml").read_bytes() and not Path("ran").exists()
    (model / "meta.yaml").write_text("phones: [a")
    with pytest.raises(vtln.VtlnError, match=r"meta\.yaml: not valid YAML"):
        read_phones(model)


@pytest.mark.parametrize("recorded", [{}, {"type": "mfcc", "use_pitch": False}])
def test_features_without_mfcc_options_have_mfas_defaults(recorded):
    write_lines("meta.json", [json.dumps({"features": recorded})])
    assert read_mfa_config(".") is None
    write_lines("meta.json", [json.dumps({"architecture": "gmm-hmm", "features": recorded})])
    assert read_mfa_config(".").config == vtln.MfccConfig(use_energy=False, high_freq=7800, dither=0, snip_edges=False)


def test_a_model_folder_keeps_its_layout_and_takes_in_nothing_else():
    folder = model_folder("english")
    original = contents(folder)
    for name in ("ann.wav", "acoustic/ann.lab", "dictionary/names.csv", "g2p/digits/log.txt"):
        (folder / name).write_text("private")
    for out in ("english/first", "english/acoustic/second"):
        assert vtln.adapt(folder, CHILD, out).helped
    written = contents("english/acoustic/second/model")
    assert written.keys() == original.keys() | {"acoustic/warp_model.json"}
    assert members("english/acoustic/second/model.zip") == contents("english/acoustic/second/model/acoustic")

    vtln.warp_model(folder, "warped", warp=0.85)
    warped = contents("warped")
    changed = {name for name in warped | original if warped.get(name) != original.get(name)}
    assert changed == {"acoustic/lda.mat", "acoustic/warp_model.json", "warp_model.json"}
    vtln.warp_model(folder, "warped.zip", warp=0.85)
    assert members("warped.zip").keys() == contents("warped/acoustic").keys()
    with pytest.raises(vtln.VtlnError, match="warped already"):
        vtln.warp_model("warped", "twice", warp=0.85)


def test_the_dictionary_option_names_a_dialect():
    model = edit_meta(model_folder("model", ["english_uk_mfa", "english_us_mfa"]) / "acoustic", language="english")
    for name in ("english_us_mfa", "english_us", "us"):
        assert find_dictionary(model, name) == Path("model/dictionary/english_us_mfa.dict")
    assert find_dictionary(model, DICTIONARY) == DICTIONARY
    for name in (None, "english", "welsh"):
        with pytest.raises(vtln.VtlnError, match="english_uk_mfa, english_us_mfa"):
            vtln.adapt("model", CHILD, "out", dictionary=name)


def test_a_model_is_found_by_name_in_the_hugging_face_cache(monkeypatch):
    for name in ("HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HF_HOME", "hf")
    repository = Path("hf/hub/models--MontrealCorpusTools--digits")
    blobs = model_folder(repository / "blobs")
    for revision, commit in (("main", "aaa"), ("v1.0", "bbb")):
        write_lines(repository / "refs" / revision, [commit])
        shutil.copytree(blobs.absolute(), repository / "snapshots" / commit, copy_function=os.symlink)
    for name, commit in (("digits", "aaa"), ("MontrealCorpusTools/digits", "aaa"), ("digits@v1.0", "bbb")):
        assert or_downloaded(name) == repository / "snapshots" / commit
    assert or_downloaded("other/digits") == "other/digits"
    with pytest.raises(vtln.VtlnError, match=r"lacks the version v2.*main, v1\.0"):
        or_downloaded("digits@v2")
    assert vtln.adapt("digits", CHILD, "out").helped
    assert not any(path.is_symlink() for path in Path("out/model").rglob("*"))


def test_a_dialect_selects_the_cached_folder_over_a_zip_of_the_same_name(monkeypatch, caplog):
    monkeypatch.setenv("HF_HUB_CACHE", "hub")
    monkeypatch.setenv("MFA_ROOT_DIR", "root")
    folder = model_folder("hub/models--MontrealCorpusTools--english/snapshots/aaa", ["english_uk", "english_us"])
    archive = Path("root/pretrained_models/acoustic/english.zip")
    for source, path in ((MODEL, archive), (DICTIONARY, Path("root/pretrained_models/dictionary/older.dict"))):
        path.parent.mkdir(parents=True)
        shutil.copyfile(source, path)
    for dictionary, taken, other in (
        ("english_uk", folder, archive),
        ("older", archive, folder),
        (DICTIONARY, archive, folder),
    ):
        caplog.clear()
        vtln.adapt("english", CHILD, "out", dictionary=dictionary, dry_run=True)
        assert str(taken) in json.loads(Path("out/adapt.json").read_text())["model"]
        assert any("two models" in message and str(other) in message for message in caplog.messages)


def features(out):
    return np.vstack([matrix for _, matrix in vtln.read_matrices(f"scp:{out}/data/feats.scp")])


def test_kalpy_gives_the_pitch_where_kaldis_program_is_missing(mfa, monkeypatch):
    model = old_pitch_model("model")
    assert vtln.adapt(model, CHILD, "kaldi", dictionary=DICTIONARY).helped
    monkeypatch.setattr(pitch, "_PROGRAM", "no-such-program")
    assert vtln.adapt(model, CHILD, "kalpy", dictionary=DICTIONARY).helped
    np.testing.assert_allclose(features("kalpy")[:, :15], features("kaldi")[:, :15], atol=0.001)


def test_without_a_pitch_tracker_the_error_says_how_to_get_one(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("KALDI_ROOT", raising=False)
    monkeypatch.setattr(sys, "executable", "/nonexistent/python")
    monkeypatch.setattr(pitch, "find_spec", lambda _: None)
    with pytest.raises(vtln.VtlnError, match=r"takes pitch.*conda install"):
        vtln.adapt(old_pitch_model("model"), CHILD, "out", dictionary=DICTIONARY)


def test_a_kaldi_system_with_pitch_adapts_from_recordings(kaldi, kaldi_files_copy):
    widen_for_pitch("exp/tri_sat/final.mat", 3)
    with pytest.raises(vtln.VtlnError, match=r"3 more columns.*pitch\.conf"):
        vtln.adapt("exp/tri_sat", CHILD, "out")
    for option, cause in (("--frame-shift=20", "frames of pitch"), ("--no-such-option=1", "could not compute")):
        write_lines("conf/pitch.conf", [option])
        with pytest.raises(vtln.VtlnError, match=rf"pitch\.conf: .*{cause}"):
            vtln.adapt("exp/tri_sat", CHILD, "out")

    write_lines("conf/pitch.conf", ["--max-f0=500"])
    vtln.adapt("exp/tri_sat", CHILD, "out", write_anyway=True)
    bash("""compute-kaldi-pitch-feats --config=conf/pitch.conf scp:out/data/wav.scp ark:- |
        process-kaldi-pitch-feats ark:- ark:pitch.ark""")
    expected = np.vstack([matrix for _, matrix in vtln.read_matrices("ark:pitch.ark")])
    np.testing.assert_allclose(features("out")[:, 13:15], expected[:, :2], atol=0.01)
    assert all("--max-f0=500" in Path(each, "pitch.conf").read_text() for each in ("out", "out/data/conf"))
