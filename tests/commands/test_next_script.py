"""What we write has the files that Kaldi's next script reads. test_real_kaldi.py runs those scripts themselves."""

import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from running import FIXTURES, bash, contents

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.kaldi.model.expdir import copy_system
from kaldi_vtlnlt.kaldi.tables.reading import read_object
from kaldi_vtlnlt.kaldi.tables.values import encode_array, read_matrix
from kaldi_vtlnlt.kaldi.tables.writing import write_object


def matrix(path):
    return read_object(path, read_matrix)


@pytest.fixture
def mfa_model(kaldi_files_copy):
    with zipfile.ZipFile(FIXTURES.parent / "aligner/men.zip") as archive:
        archive.extractall()
    return Path("men")


def add_training_files(directory):
    """Add stand-ins for the final.occs and full.mat of steps/train_sat.sh."""
    lda = matrix(f"{directory}/final.mat")
    rejected_rows = np.random.default_rng(0).normal(size=(lda.shape[1] - len(lda), lda.shape[1]))
    write_object(Path(directory, "full.mat"), encode_array(np.vstack([lda, rejected_rows])))
    Path(directory, "final.occs").write_text(" [ 1 2 3 ]\n")


def test_the_online_name_of_the_speaker_independent_model_changes_nothing(kaldi_files_copy):
    def run(out):
        vtln.estimate("data/children", "data/lang", "exp/tri_sat_ali_adapt", f"{out}/vtln", refine="auto", nj=1)
        vtln.align("data/children", "data/lang", "exp/tri_sat_ali_adapt", f"{out}/ali", retry_beam=200, nj=1)
        return contents(out)

    offline = run("offline")
    os.rename("exp/tri_sat_ali_adapt/final.alimdl", "exp/tri_sat_ali_adapt/final.oalimdl")
    assert run("online") == offline
    assert offline["vtln/final.mdl"] == offline["ali/final.alimdl"] != offline["ali/final.mdl"]


def test_a_copy_of_an_mfa_model_gives_kaldi_the_same_features(kaldi, mfa_model):
    Path("copy").mkdir()
    copy_system(mfa_model, Path("copy"))
    bash("""head -n 1 data/children/feats.scp | splice-feats $(cat copy/splice_opts) scp:- ark:- |
        transform-feats copy/final.mat ark:- ark:- | gmm-compute-likes copy/final.alimdl ark:- ark:likes""")
    assert Path("copy/splice_opts").read_text() == "--left-context=3 --right-context=3\n"
    assert Path("copy/final.mat").read_bytes() == (mfa_model / "lda.mat").read_bytes()

    vtln.warp_model("copy", "warped", warp=0.8)
    assert Path("warped/final.mat").read_bytes() == Path("warped/lda.mat").read_bytes()
    assert not np.allclose(matrix("warped/final.mat"), matrix("copy/final.mat"))


def test_a_warped_model_keeps_final_mat_as_the_top_of_full_mat(kaldi_files_copy):
    add_training_files("exp/tri_sat")
    vtln.warp_model("exp/tri_sat", "warped", warp=0.8)
    lda, full = matrix("warped/final.mat"), matrix("warped/full.mat")
    np.testing.assert_allclose(full[: len(lda)], lda, atol=1e-6)
    assert not np.allclose(full[len(lda) :], matrix("exp/tri_sat/full.mat")[len(lda) :])


def test_adapt_keeps_the_files_of_training(kaldi_files_copy):
    add_training_files("exp/tri_sat")
    vtln.adapt("exp/tri_sat", "data/children", "out", nj=1)
    for name in ("final.occs", "full.mat"):
        assert Path("out", name).read_bytes() == Path("exp/tri_sat", name).read_bytes()
