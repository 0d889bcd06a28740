"""A decode directory in place of alignments gives what Kaldi's lattice-to-post and weight-silence-post give."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from lattices import decode_with_kaldi
from running import bash, cli_error

import kaldi_vtlnlt as vtln


@pytest.fixture
def decoded(kaldi, kaldi_files_copy):
    decode_with_kaldi("tri_sat", "exp/tri_sat/decode")


def kaldis_posteriors(scale, silence_weight):
    return (
        f"ark:gunzip -c exp/tri_sat/decode/lat.*.gz | lattice-to-post --acoustic-scale={scale} ark:- ark:- |"
        f" weight-silence-post {silence_weight} $(cat data/lang/phones/silence.csl) exp/tri_sat/final.mdl ark:- ark:- |"
    )


def assert_same_transforms(ours, theirs):
    ours, theirs = (dict(vtln.read_matrices(f"ark:{directory}/trans.1")) for directory in (ours, theirs))
    assert ours.keys() == theirs.keys()
    for speaker in ours:
        np.testing.assert_allclose(ours[speaker], theirs[speaker], atol=2e-3)


def test_the_model_is_above_the_lattices_or_beside_them(decoded, monkeypatch):
    given = {"refine": "auto", "nj": 1}
    posteriors = kaldis_posteriors(0.083333, 0)
    theirs = vtln.estimate("data/children", "data/lang", "exp/tri_sat", "theirs", posteriors=posteriors, **given)
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "")  # no program of Kaldi is needed
        ours = vtln.estimate("data/children", "exp/tri_sat/graph", "exp/tri_sat/decode/", "ours", **given)
    assert ours.warps == theirs.warps and ours.frames == pytest.approx(theirs.frames, rel=1e-4)
    assert_same_transforms("ours", "theirs")
    assert Path("ours/final.mdl").read_bytes() == Path("exp/tri_sat/final.alimdl").read_bytes()

    bash("cp -r exp/tri_sat/decode lats; cp exp/tri_sat/{final.*,*_opts} lats")  # as steps/align_fmllr_lats.sh has it
    posteriors = kaldis_posteriors(0.01, 0.5)
    given = {"logdet_scale": 1, "norm_type": "offset", "nj": 1}  # the default criterion itself depends on the weight
    vtln.estimate(
        "data/children", "data/lang", "exp/tri_sat", "theirs", posteriors=posteriors, silence_weight=1, **given
    )
    vtln.estimate("data/children", "data/lang", "lats", "ours", acoustic_scale=0.01, silence_weight=0.5, **given)
    assert_same_transforms("ours", "theirs")


def test_what_is_wrong_with_a_decode_directory_is_named(decoded):
    def error(directory, *options):
        return cli_error("estimate", *options, "data/children", "data/lang", directory, "out")

    assert "--realign needs alignments" in error("exp/tri_sat/decode", "--realign=true")
    assert "--acoustic-scale must be positive" in error("exp/tri_sat/decode", "--acoustic-scale=0")
    shutil.copytree("exp/tri_sat/decode", "exp/alone")
    assert "exp/alone: it has lattices, but there is no final.mdl" in error("exp/alone")
    shutil.copytree("exp/tri_sat/decode", "exp/mono/decode")
    assert "another model" in error("exp/mono/decode")
    lattices = Path("exp/tri_sat/decode/lat.2.gz")
    lattices.write_bytes(lattices.read_bytes()[:-99])
    assert f"{lattices}: truncated" in error("exp/tri_sat/decode")
    lattices.unlink()
    assert f"{lattices}: no such file" in error("exp/tri_sat/decode")
