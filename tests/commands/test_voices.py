"""The workflows that start from audio, on synthetic voices with known warps."""

import numpy as np
import pytest
from running import contents
from tables import stacked

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt import VtlnError
from kaldi_vtlnlt.frontends import base
from kaldi_vtlnlt.kaldi.tables.reading import read_numbers


def assert_near(found, true, tolerance=0.03):
    assert np.mean([abs(found[speaker] - warp) for speaker, warp in true.items()]) < tolerance


def wer(out, data="test", **adaptation):
    vtln.decode("graph", data, "mono", out / "decode", **adaptation)
    return vtln.score("test", out / "decode/hyp.txt").wer


@pytest.mark.parametrize("options", [{}, {"frontend": "ife"}, {"realign": True, "max_warp": 1, "warp_step": 0.03}])
def test_search_warps(voices, tmp_path, options):
    assert_near(vtln.search_warps("test", "lang", "ali", tmp_path / "out", **options).warps, voices)
    vtln.make_feats(
        "test", tmp_path / "warped", vtln_map=tmp_path / "out/spk2warp", frontend=options.get("frontend", "kaldi")
    )
    assert wer(tmp_path, tmp_path / "warped") < wer(tmp_path) / 3


def test_each_spectrum_is_computed_once_for_all_warps(voices, tmp_path, monkeypatch):
    frames, analyse = [], base.analyse_frames

    def count_and_analyse(block, *rest):
        frames.append(len(block))
        return analyse(block, *rest)

    monkeypatch.setattr(base, "analyse_frames", count_and_analyse)
    vtln.search_warps("test", "lang", "ali", tmp_path, per_utterance=True, nj=1)
    assert sum(frames) == sum(read_numbers("test/utt2num_frames").values())


def test_estimate_with_realignment_and_from_a_first_pass(voices, tmp_path):
    assert_near(
        vtln.estimate("test", "lang", "ali", tmp_path / "a", realign=True, max_warp=1, warp_step=0.03).warps, voices
    )
    unadapted = wer(tmp_path)
    vtln.estimate("test", "lang", tmp_path / "decode", tmp_path / "b")
    assert wer(tmp_path, transform_dir=tmp_path / "b") < unadapted


@pytest.mark.parametrize("prefix", ["", "corpus/"])
def test_fast_vtn_from_features_and_from_audio(voices, tmp_path, prefix):
    found = vtln.fast_vtn(f"{prefix}test", tmp_path / "a", train_data=f"{prefix}train")
    assert_near(found.warps, voices, 0.04)
    assert vtln.fast_vtn(f"{prefix}test", tmp_path / "b", gmm=tmp_path / "a/final.dubm") == found
    if not prefix:
        vtln.apply("test", tmp_path / "a", tmp_path / "warped")
        assert wer(tmp_path, tmp_path / "warped") < wer(tmp_path) / 3


def test_fast_vtn_with_no_reference_orders_the_speakers(voices, tmp_path):
    warps = list(vtln.fast_vtn("test", tmp_path).warps.values())
    assert warps[0] < warps[1] < warps[2]


def test_peak_alignment_and_the_mean_adaptations(voices, tmp_path):
    assert_near(vtln.formant_warps("train", "test", tmp_path / "spk2warp"), voices, 0.06)
    (tmp_path / "classes").write_text("AY EY IY OW UW AH EH IH\nS Z F TH\n")
    unadapted = wer(tmp_path)
    for options in (
        {"warps": tmp_path / "spk2warp", "method": "index-mapping"},
        {"adaptation": "mllr"},
        {"phone_classes": tmp_path / "classes"},
    ):
        vtln.adapt_means("test", "lang", "ali", tmp_path / "out", **options)
        assert wer(tmp_path, speaker_models=tmp_path / "out") < unadapted * 0.8
    assert_near(read_numbers(tmp_path / "out/spk2warp"), voices, 0.04)
    assert len((tmp_path / "out/spk2class_warps").read_text().split()) == 9


def test_ife_from_stored_fbank_equals_ife_from_audio(voices, tmp_path):
    fbank = tmp_path / "fbank.conf"
    fbank.write_text("")
    vtln.make_feats("corpus/test", tmp_path / "fbank", fbank_config=fbank)
    options = {"frontend": "ife", "vtln_map": "corpus/test/spk2true_warp", "utt2spk": "ark:test/utt2spk"}
    vtln.compute_feats("scp:test/wav.scp", f"ark:{tmp_path}/a", **options)
    vtln.compute_feats(f"scp:{tmp_path}/fbank/feats.scp", f"ark:{tmp_path}/b", from_fbank=fbank, **options)
    np.testing.assert_allclose(stacked(f"ark:{tmp_path}/a"), stacked(f"ark:{tmp_path}/b"), atol=1e-3)
    assert_near(
        vtln.search_warps(tmp_path / "fbank", "lang", "ali", tmp_path / "out", frontend="ife", from_fbank=fbank).warps,
        voices,
    )


def test_segments_and_pipes(voices, tmp_path, caplog, monkeypatch):
    monkeypatch.setenv("VTLNLT_STRICT", "true")  # which keeps a segment of any length
    (tmp_path / "wav.scp").write_text("rec cat corpus/wav/child001-001.wav |\n")
    (tmp_path / "segments").write_text("a rec 0.1 0.625\nb rec 0 0.01\n")
    arguments = f"scp:{tmp_path}/wav.scp", f"ark:{tmp_path}/out"
    vtln.compute_feats(*arguments, segments=tmp_path / "segments")
    assert [matrix.shape for _, matrix in vtln.read_matrices(arguments[1])] == [(51, 13), (0, 0)]
    assert "empty matrix (1): b" in caplog.text
    with pytest.raises(VtlnError, match="no warp for rec"):
        vtln.compute_feats(*arguments, vtln_map="corpus/test/spk2true_warp")


def test_features_do_not_depend_on_the_number_of_jobs(voices, tmp_path):
    vtln.make_feats("corpus/test", tmp_path / "out", nj=1)
    expected = contents(tmp_path / "out")
    vtln.make_feats("corpus/test", tmp_path / "out", nj=3)
    assert contents(tmp_path / "out") == expected
