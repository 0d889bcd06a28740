import numpy as np
import pytest

from kaldi_vtlnlt import VtlnError, apply_transform, read_matrices, read_model
from kaldi_vtlnlt.gmm.likelihood import Scorer
from kaldi_vtlnlt.gmm.pipeline import Pipeline, cmvn_stats
from kaldi_vtlnlt.kaldi.data.datadir import DataDir, FeatureReader
from kaldi_vtlnlt.kaldi.model.gmm_files import write_model
from kaldi_vtlnlt.kaldi.model.lvtln import read_lvtln, write_lvtln
from kaldi_vtlnlt.kaldi.model.settings import read_pipeline
from kaldi_vtlnlt.kaldi.model.transitions import encode_transitions
from kaldi_vtlnlt.kaldi.tables.reading import read_table
from kaldi_vtlnlt.kaldi.tables.values import read_integers


def first_utterance(pipeline):
    data = DataDir.read("data/children")
    speaker = data.speakers[0]
    utterance = speaker.utterances[0]
    with FeatureReader(data.table, 13) as reader:
        return {utterance.key: pipeline(reader.features(utterance), reader.cmvn(speaker))}


def assert_equals_kaldi(ours, name):
    expected = dict(read_matrices(f"ark:tables/{name}.ark"))
    assert list(ours) == list(expected)
    for key, matrix in expected.items():
        np.testing.assert_allclose(ours[key], matrix, atol=1e-4, rtol=1e-5)


def test_pipelines_equal_kaldis(kaldi_files):
    assert_equals_kaldi(first_utterance(Pipeline(13, delta_order=0)), "cmn")
    assert_equals_kaldi(first_utterance(Pipeline(13, norm_vars=True, delta_order=0)), "cmvn")
    assert_equals_kaldi(first_utterance(read_pipeline("exp/mono", 13)), "deltas")
    assert_equals_kaldi(first_utterance(read_pipeline("exp/tri_lda", 13)), "lda")


def test_cmvn_statistics_equal_kaldis(kaldi_files):
    data = DataDir.read("data/children")
    with FeatureReader(data.table, 13) as reader:
        speaker = data.speakers[3]
        np.testing.assert_allclose(
            cmvn_stats(map(reader.features, speaker.utterances), 13), reader.cmvn(speaker), rtol=1e-4
        )


def test_transform_equals_kaldis(kaldi_files):
    transform = dict(read_matrices("ark:exp/lvtln/trans.ark"))["child001"]
    assert_equals_kaldi(
        {k: apply_transform(transform, v) for k, v in read_matrices("ark:tables/deltas.ark")}, "transformed"
    )


@pytest.mark.parametrize("name", ["final.mdl", "final.mdl.txt"])
def test_log_likelihoods_equal_kaldis(kaldi_files, name):
    scorer = Scorer(read_model(f"exp/mono/{name}").gmms)
    assert_equals_kaldi(
        {k: scorer.log_likelihoods(v) for k, v in read_matrices("ark:tables/deltas.ark")}, "loglikes-mono"
    )


@pytest.mark.parametrize("system", ["mono", "tri_lda"])
def test_pdfs_and_phones_equal_kaldis(kaldi_files, system):
    transitions = read_model(f"exp/{system}/final.mdl").transitions
    alignments = dict(read_table(f"ark:exp/{system}_ali_adapt/ali.1.gz", read_integers))
    for name, ours in (("pdfs", transitions.pdf), ("phones", transitions.phone)):
        expected = dict(read_table(f"ark:tables/{name}-{system}.txt", read_integers))
        assert len(expected) == 5
        for key, values in expected.items():
            np.testing.assert_array_equal(ours[alignments[key]], values)
    other = read_model(f"exp/{'mono' if system != 'mono' else 'tri_lda'}/final.mdl").transitions
    assert all(map(transitions.is_path, alignments.values()))
    assert not any(map(other.is_path, alignments.values()))


@pytest.mark.parametrize("system", ["mono", "tri_lda", "tri_sat"])
def test_a_written_model_is_kaldis(kaldi_files, tmp_path, system):
    model, original = read_model(f"exp/{system}/final.mdl"), (kaldi_files / f"exp/{system}/final.mdl").read_bytes()
    write_model(tmp_path / "final.mdl", model)
    assert original[2:].startswith(encode_transitions(model.transitions))
    assert (tmp_path / "final.mdl").stat().st_size == len(original)
    np.testing.assert_allclose(read_model(tmp_path / "final.mdl").gmms.means, model.gmms.means, rtol=1e-6)


def test_a_written_lvtln_is_kaldis(kaldi_files, tmp_path):
    warps, matrices = read_lvtln("exp/lvtln/final.lvtln")
    np.testing.assert_allclose(warps, np.linspace(0.7, 1.1, 9))
    write_lvtln(tmp_path / "final.lvtln", warps, matrices)
    ours, theirs = (np.fromfile(path, np.uint8) for path in (tmp_path / "final.lvtln", "exp/lvtln/final.lvtln"))
    assert len(ours) == len(theirs)
    assert (ours != theirs).sum() <= len(warps) * 4  # the rounding of each log-determinant


def test_a_neural_model_is_named(toy):
    path = toy.ali / "final.mdl"
    path.write_bytes(path.read_bytes().split(b"<DIMENSION>")[0] + b"<Nnet3> \ninput-node name=input dim=40\n")
    with pytest.raises(VtlnError, match=r"final\.mdl: this is a neural model"):
        read_model(path)
