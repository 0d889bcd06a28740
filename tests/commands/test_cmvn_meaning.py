"""CMVN statistics that are fake, or of other frames, mean the same in a new directory."""

from pathlib import Path

import numpy as np
import pytest
from running import FIXTURES
from toy import make_toy

import kaldi_vtlnlt as vtln


def statistics(frames, weights=None):
    frames = frames.astype(float)
    weights = np.ones(len(frames)) if weights is None else weights
    return np.array([[*(weights @ frames), weights.sum()], [*(weights @ frames**2), 0]])


def frames_by_speaker(directory):
    pieces = {}
    for key, features in vtln.read_matrices(f"scp:{directory}/feats.scp"):
        pieces.setdefault(key.split("-")[0], []).append(features)
    return {speaker: np.vstack(own) for speaker, own in pieces.items()}


def after_apply(make_statistics, root, **toy_options):
    toy = make_toy(root, **toy_options)
    table = [(speaker, make_statistics(frames)) for speaker, frames in frames_by_speaker("data").items()]
    vtln.write_matrices("ark,scp:cmvn.ark,data/cmvn.scp", table)
    vtln.estimate(*toy.inputs, "vtln", nj=1)
    vtln.apply("data", "vtln", "warped", nj=1)
    return dict(vtln.read_matrices("scp:warped/cmvn.scp"))["ann"], frames_by_speaker("warped")["ann"]


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fake(frames):
    return np.array([[0] * frames.shape[1] + [1], [1] * frames.shape[1] + [0]], float)


def fake_pitch(frames):
    stats = statistics(frames)
    stats[0, 13:16] = 0
    stats[1, 13:16] = len(frames)
    return stats


@pytest.mark.parametrize("make_statistics", [statistics, fake_pitch])
def test_apply_gives_what_kaldis_script_would(tmp_path, make_statistics):
    found, warped = after_apply(make_statistics, tmp_path, pitch=3)
    np.testing.assert_allclose(found, make_statistics(warped), rtol=1e-6)


def test_with_fake_statistics_the_transform_is_the_warp_itself(tmp_path):
    found, warped = after_apply(fake, tmp_path, cmvn_opts="--norm-vars=true")
    np.testing.assert_array_equal(found / found[0, -1], fake(warped))
    raw = dict(vtln.read_matrices("ark:vtln/raw_trans.1"))["ann"]
    np.testing.assert_allclose(dict(vtln.read_matrices("ark:vtln/trans.1"))["ann"][:13, :13], raw, atol=1e-5)


def test_weighted_statistics_keep_their_weights(tmp_path):
    def two_channel(frames):
        return statistics(frames, np.where(np.arange(len(frames)) % 3, 1, 0.01))

    found, warped = after_apply(two_channel, tmp_path)
    expected = two_channel(warped)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-4, atol=1e-2)
    np.testing.assert_allclose(found[1], expected[1], rtol=0.1)  # the correlations are those of all frames


def test_make_feats_keeps_fake_statistics_at_any_width():
    Path("data").mkdir()
    Path("data/wav.scp").write_text(f"ann-0 {FIXTURES}/mfcc/child.wav\n")
    Path("data/utt2spk").write_text("ann-0 ann\n")
    Path("fbank.conf").touch()
    vtln.write_matrices("ark,scp:cmvn.ark,data/cmvn.scp", [("ann", fake(np.zeros((1, 13))))])
    vtln.make_feats("data", "fbank", fbank_config="fbank.conf", nj=1)
    found = dict(vtln.read_matrices("scp:fbank/cmvn.scp"))["ann"]
    np.testing.assert_array_equal(found / found[0, -1], fake(np.zeros((1, 23))))
