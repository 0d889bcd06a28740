"""Warps against known truth: a synthetic system, synthetic voices, and resampled real speech."""

import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly
from toy import WARPS, make_toy

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.kaldi.tables.reading import read_numbers, read_table
from kaldi_vtlnlt.kaldi.tables.values import read_integers
from kaldi_vtlnlt.kaldi.tables.writing import open_archive
from kaldi_vtlnlt.support.textfile import read_map, write_map
from kaldi_vtlnlt.vtln.warp_finder import WarpFinder


def test_an_alignment_with_every_boundary_wrong_does_not_trap_the_search(toy):
    alignments = dict(read_table("ark:ali/ali.1.gz", read_integers))
    with open_archive("ali/ali.1.gz") as archive:
        for key, alignment in alignments.items():
            by_phone = alignment.reshape(10, 8)
            # The first pause swallows half of the speech, and the phones share the rest.
            lengths = [40, *[4] * 8, 8]
            mistimed = [[phone[0]] + [phone[1]] * (length - 1) for phone, length in zip(by_phone, lengths, strict=True)]
            archive.write(key, np.concatenate(mistimed))
    assert vtln.estimate(*toy.inputs, "out", num_iters=1).warps != pytest.approx(WARPS, abs=0.05)
    for refine in ("none", "auto"):
        assert vtln.estimate(*toy.inputs, "out", refine=refine).warps == pytest.approx(WARPS, abs=0.021)


def test_two_competing_warps_give_a_wide_interval_and_a_warning(toy, monkeypatch, caplog):
    def two_peaks(finder, timing, scaled):
        return -1e6 * np.minimum((scaled.warps - 0.8) ** 2, (scaled.warps - 0.95) ** 2)

    monkeypatch.setattr(WarpFinder, "_curve", two_peaks)
    low, high = vtln.estimate(*toy.inputs, "out").intervals["ann"]
    assert low < 0.8 and high > 0.95
    assert "two warps compete (4): ann" in caplog.text


def test_a_long_speaker_is_sampled_for_the_warp_and_used_whole_for_the_refinement(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    toy = make_toy(tmp_path, warps={"ann": 0.8}, utterances=40)
    found = vtln.estimate(*toy.inputs, "out")
    assert found.warps == {"ann": 0.8}
    assert 1500 <= found.frames["ann"] < 1600
    transforms = []
    for max_frames in (2000, None):
        vtln.estimate(*toy.inputs, "out", refine="auto", max_frames=max_frames)
        transforms.append(dict(vtln.read_matrices("ark:out/trans.1"))["ann"])
    assert not np.allclose(*transforms, atol=1e-3)


@pytest.mark.parametrize("system", ["mono", "tri_lda", "tri_sat"])
def test_synthetic_children_get_their_true_warps_on_kaldis_systems(kaldi_files, tmp_path, system):
    true_warps = read_numbers("data/children/spk2true_warp")
    found = vtln.estimate("data/children", "data/lang", f"exp/{system}_ali_adapt", tmp_path / "out")
    assert found.warps == pytest.approx(true_warps, abs=0.04)


def test_resampling_real_speakers_moves_their_warps_by_its_factor(reference, tmp_path):
    config = vtln.read_mfcc_config("conf/mfcc.conf")
    transcripts = read_map("data/children/text")
    keys = list(read_map("data/children/adapt.list", allow_empty=True))[:40]  # eight children
    features = {}
    for key in keys:
        speaker, name = key.split("-")
        samples, _ = soundfile.read(f"../speechocean762/WAVE/SPEAKER{speaker}/{name}.flac")
        for tenths in (9, 10):
            features[f"{tenths:02}{key}"] = vtln.extract_features(resample_poly(32768 * samples, 10, tenths), config)
    data = tmp_path / "data"
    vtln.write_matrices(f"ark,scp:{tmp_path}/feats.ark,{data}/feats.scp", features.items())
    write_map(data / "utt2spk", {key: key[:6] for key in features})
    write_map(data / "text", {key: transcripts[key[2:]] for key in features})
    for system in ("mono", "tri_sat"):
        vtln.align(data, "data/lang", f"exp/{system}", tmp_path / system, retry_beam=200)
        warps = vtln.estimate(data, "data/lang", tmp_path / system, tmp_path / "out").warps
        errors = [np.log(0.9 * warps[f"09{key[:4]}"] / warps[f"10{key[:4]}"]) for key in keys[::5]]
        assert np.sqrt(np.mean(np.square(errors))) < 0.03
