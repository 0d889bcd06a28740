import shutil
from dataclasses import replace

import kaldi_io
import kaldiio
import numpy as np
import pytest
from running import contents
from tables import stacked
from toy import CONFIG, WARPS, make_toy

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt import VtlnError
from kaldi_vtlnlt.engine.system import System
from kaldi_vtlnlt.gmm import alignment as pieces
from kaldi_vtlnlt.kaldi.data.datadir import DataDir
from kaldi_vtlnlt.kaldi.model.gmm_files import read_model, write_model
from kaldi_vtlnlt.kaldi.tables.reading import read_table
from kaldi_vtlnlt.kaldi.tables.values import read_integers
from kaldi_vtlnlt.kaldi.tables.writing import open_archive
from kaldi_vtlnlt.vtln import refinement
from kaldi_vtlnlt.vtln import speech as aligned


def model_features(data, model, transforms=None):
    data = DataDir.read(data)
    return np.concatenate([features for *_, features in System.read(data, model, transforms).features(data.speakers)])


def change_alignments(toy, change):
    alignments = dict(read_table(f"ark:{toy.ali}/ali.1.gz", read_integers))
    with open_archive(toy.ali / "ali.1.gz") as archive:
        for key, alignment in change(alignments).items():
            archive.write(key, alignment)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"refine": "auto"},
        {"refine": "auto", "pool": True},
        {"norm_type": "offset"},
        {"silence_weight": 1},
        {"num_iters": 1},
        {"logdet_scale": 0},
    ],
)
def test_known_warps_are_recovered(toy, options):
    before = contents(toy.root)
    assert vtln.estimate(*toy.inputs, "out", **options).warps == pytest.approx(WARPS, abs=0.011)
    assert {name: data for name, data in contents(toy.root).items() if not name.startswith("out/")} == before
    for name in ("trans.1", "raw_trans.1"):
        assert (
            list(dict(kaldiio.load_ark(f"out/{name}")))
            == list(dict(kaldi_io.read_mat_ark(f"out/{name}")))
            == list(WARPS)
        )


@pytest.mark.parametrize("cmvn_opts", ["", "--norm-vars=true", "--norm-means=false"])
@pytest.mark.parametrize(("method", "pitch"), [("warped-idct", 0), ("claes", 0), ("warped-idct", 3)])
def test_trans_equals_warping_the_stored_features(tmp_path, monkeypatch, cmvn_opts, method, pitch):
    monkeypatch.chdir(tmp_path)
    toy = make_toy(tmp_path, pitch=pitch, cmvn_opts=cmvn_opts)
    assert vtln.estimate(*toy.inputs, "out", method=method).warps["ann"] < 0.9
    vtln.apply(toy.data, "out", "warped")
    np.testing.assert_allclose(model_features(toy.data, toy.ali, "out"), model_features("warped", toy.ali), atol=2e-3)
    before, after = stacked(f"scp:{toy.data}/feats.scp"), stacked("scp:warped/feats.scp")
    np.testing.assert_array_equal(before[:, 13:], after[:, 13:])  # the pitch is not warped


def test_delta_options_and_the_alignment_model_are_followed(toy):
    (toy.ali / "final.mdl").rename(toy.ali / "final.alimdl")
    (toy.ali / "final.mdl").write_text("the SAT model is not read")
    assert vtln.estimate(*toy.inputs, "out").warps["ann"] == 0.8
    (toy.ali / "delta_opts").write_text("--delta-order=1")
    with pytest.raises(VtlnError, match=r"has 39 dimensions, but .* give 26"):
        vtln.estimate(*toy.inputs, "out")


def test_frame_limit_units_and_the_jacobian(toy):
    assert set(vtln.estimate(*toy.inputs, "out", max_frames=70).frames.values()) == {70}
    assert set(vtln.estimate(*toy.inputs, "out", silence_weight=0.5).frames.values()) == {3 * (64 + 8)}
    scores = {}
    for scale in (0, 1):
        vtln.estimate(*toy.inputs, "out", logdet_scale=scale, min_warp=0.8, max_warp=0.8)
        scores[scale] = dict(kaldiio.load_ark("out/scores.ark"))["ann"][0]
    assert scores[1] - scores[0] == pytest.approx(3 * np.linalg.slogdet(vtln.warp_matrix(CONFIG, 0.8))[1], abs=1e-3)
    found = vtln.estimate(*toy.inputs, "out", per_utterance=True)
    assert found.warps == pytest.approx({f"{s}-{n}": warp for s, warp in WARPS.items() for n in range(3)}, abs=0.021)
    assert (toy.root / "out/utt2warp").exists() and not (toy.root / "out/spk2warp").exists()


@pytest.mark.parametrize("refine", ["none", "auto"])
def test_speakers_with_no_speech_get_the_identity_and_edges_are_reported(toy, caplog, refine):
    caplog.set_level("INFO")
    kept = ("ann-0", "di-0", "di-1")
    change_alignments(toy, lambda old: {key: old[key] for key in kept} | {"cy-0": np.int32([2] + [1] * 79)})
    vtln.estimate(*toy.inputs, "out", max_warp=1.05, refine=refine)
    transforms = dict(vtln.read_matrices("ark:out/trans.1"))
    np.testing.assert_array_equal([transforms["bob"], transforms["cy"]], [np.eye(39)] * 2)
    for message in (
        "8 of 12 utterances have no alignment",
        "the identity transform (2): bob, cy",
        "uncertain (1): ann",
        "--max-warp (1): di",
    ):
        assert message in caplog.text


@pytest.mark.parametrize("options", [{"logdet_scale": 0}, {"refine": "auto"}])
def test_a_speaker_too_large_to_keep_gives_the_same_result(toy, monkeypatch, options):
    expected = vtln.estimate(*toy.inputs, "kept", **options)
    monkeypatch.setattr(pieces, "_CHUNK_FRAMES", 50)
    monkeypatch.setattr(aligned, "_CHUNK_FRAMES", 50)
    monkeypatch.setattr(aligned, "_MAX_CACHED_BYTES", 20_000)
    assert vtln.estimate(*toy.inputs, "read_again", **options).warps == expected.warps
    np.testing.assert_allclose(
        model_features(toy.data, toy.ali, "kept"), model_features(toy.data, toy.ali, "read_again"), atol=0.02
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda old: old | {"cy-1": old["cy-1"][:-1]},
            "utterance cy-1 has 79 frames in its alignment, but its features have 80",
        ),
        (lambda old: old | {"cy-1": old["cy-1"] + 50}, "cy-1: its transition-ids come from another model"),
        (lambda old: {"eve-0": old["cy-1"]}, "none of the utterances"),
    ],
)
def test_wrong_alignments(toy, change, message):
    change_alignments(toy, change)
    with pytest.raises(VtlnError, match=message):
        vtln.estimate(*toy.inputs, "out")
    assert not list(toy.root.glob("*out*"))


def test_a_configuration_that_does_not_match(toy):
    (toy.root / "conf/mfcc.conf").write_text("--num-ceps=20")
    with pytest.raises(VtlnError, match=r"feats\.scp: utterance ann-0 has 13 columns, but conf/mfcc\.conf gives 20"):
        vtln.estimate(*toy.inputs, "out")


def test_apply_refuses_to_warp_twice_to_replace_data_and_to_drop_an_offset(toy):
    vtln.estimate(*toy.inputs, "out")
    vtln.apply(toy.data, "out", "warped")
    assert not (toy.root / "warped/spk2warp").exists()
    shutil.copytree("warped", "copy", ignore=shutil.ignore_patterns("*.json", "*.ark", ".*"))  # as Kaldi would copy it
    for source, target, message in [
        ("warped", "x", "warped already"),
        ("copy", "x", "warped already"),
        (toy.data, "copy", "here already"),
    ]:
        with pytest.raises(VtlnError, match=message):
            vtln.apply(source, "out", target)
    with pytest.raises(VtlnError, match="also the input"):
        vtln.apply(toy.data, "out", toy.data)
    vtln.estimate(*toy.inputs, "out", norm_type="offset")
    with pytest.raises(VtlnError, match="--warp-only"):
        vtln.apply(toy.data, "out", "warped")
    vtln.apply(toy.data, "out", "warped", warp_only=True)
    shutil.copy("out/spk2warp", toy.data)
    with pytest.raises(VtlnError, match=r"make_mfcc\.sh"):
        vtln.apply(toy.data, "out", "x", warp_only=True)


def test_a_stored_record_of_version_1_opens_and_a_later_one_is_refused(toy):
    (toy.root / "out").mkdir()
    (toy.root / "out/spk2warp").write_text("".join(f"{speaker} {warp}\n" for speaker, warp in WARPS.items()))
    vtln.make_transforms("out/spk2warp", "ark:out/raw_trans.1")
    record = """{"format": "kaldi-vtlnlt estimate", "version": 1, "per_utterance": false, "warps": [0.8, 1.1],
        "features": {"type": "mfcc", "options": {"use_energy": false}},
        "method": "warped-idct", "warp_function": "kaldi"}"""
    (toy.root / "out/estimate.json").write_text(record)
    vtln.apply(toy.data, "out", "warped")
    assert len(list(vtln.read_matrices("scp:warped/feats.scp"))) == 12
    (toy.root / "out/estimate.json").write_text(record.replace('"version": 1', '"version": 2'))
    with pytest.raises(VtlnError, match="format version 2"):
        vtln.apply(toy.data, "out", "warped")


def test_our_lvtln_gives_our_warps(toy):
    vtln.make_lvtln("final.lvtln")
    assert (
        vtln.estimate(*toy.inputs, "a", lvtln="final.lvtln", norm_type="none").warps
        == vtln.estimate(*toy.inputs, "b").warps
    )


@pytest.mark.parametrize("cmvn_opts", ["", "--norm-vars=true", "--norm-means=false"])
def test_apply_carries_the_tied_correction_of_a_refinement(tmp_path, monkeypatch, cmvn_opts):
    monkeypatch.chdir(tmp_path)
    toy = make_toy(tmp_path, pitch=3, cmvn_opts=cmvn_opts)
    monkeypatch.setattr(refinement, "FULL_PRIOR", 1e12)  # which leaves trans.1 nothing that stored features cannot hold
    vtln.estimate(*toy.inputs, "out", refine="auto", max_warp=0.95)
    vtln.apply(toy.data, "out", "refined")
    vtln.apply(toy.data, "out", "warped", warp_only=True)
    expected = model_features(toy.data, toy.ali, "out")
    if "norm-vars" in cmvn_opts:
        # Fresh CMVN scales each speaker's columns again.
        by_speaker = zip(np.split(expected, 4), np.split(model_features("refined", toy.ali), 4), strict=True)
        for ours, applied in by_speaker:
            np.testing.assert_allclose(ours / ours.std(axis=0), applied / applied.std(axis=0), atol=5e-3)
    else:
        np.testing.assert_allclose(model_features("refined", toy.ali), expected, atol=5e-3)
    assert not np.allclose(model_features("warped", toy.ali), expected, atol=0.1)
    np.testing.assert_array_equal(stacked("scp:refined/feats.scp")[:, 13:], stacked("scp:data/feats.scp")[:, 13:])

    (toy.root / "out/refined_raw_trans.1").unlink()  # as the first release wrote it
    with pytest.raises(VtlnError, match="--warp-only"):
        vtln.apply(toy.data, "out", "refined")


def test_a_refinement_has_the_default_warps_and_aims_at_the_sat_model(toy):
    model = read_model(toy.ali / "final.mdl")
    vtln.estimate(*toy.inputs, "plain", refine="auto")
    (toy.ali / "final.mdl").rename(toy.ali / "final.alimdl")
    write_model(toy.ali / "final.mdl", model._replace(gmms=replace(model.gmms, means=model.gmms.means + 1)))
    assert vtln.estimate(*toy.inputs, "sat", refine="auto") == vtln.estimate(*toy.inputs, "pure")
    shift = model_features(toy.data, toy.ali, "sat") - model_features(toy.data, toy.ali, "plain")
    assert 0.05 < shift.mean() < 1
