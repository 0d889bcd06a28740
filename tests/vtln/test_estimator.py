"""`VtlnEstimator` on arrays, against the command `estimate` and the files that Kaldi wrote from synthetic speech."""

import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from running import contents
from toy import make_toy

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.kaldi.model.expdir import read_alignments
from kaldi_vtlnlt.support.textfile import read_map, write_lines
from kaldi_vtlnlt.warping.matrices import as_affine

pytestmark = pytest.mark.usefixtures("kaldi_files")


def speakers(data, ali):
    """Give each speaker's name, aligned features, alignments, all features and CMVN statistics."""
    features, alignments = dict(vtln.read_matrices(f"scp:{data}/feats.scp")), dict(read_alignments(ali))
    for name, cmvn in vtln.read_matrices(f"scp:{data}/cmvn.scp"):
        keys = read_map(f"{data}/spk2utt")[name].split()
        aligned = [key for key in keys if key in alignments]
        every = [features[key] for key in keys]
        yield name, [features[key] for key in aligned], [alignments[key] for key in aligned], every, cmvn


def load(system="mono", **options):
    return vtln.VtlnEstimator.load(f"exp/{system}", lang="data/lang", mfcc_config="conf/mfcc.conf", **options)


def assert_as_stored(result, directory, name):
    for archive, matrix in (("trans.1", result.transform), ("raw_trans.1", result.raw_transform)):
        stored = dict(vtln.read_matrices(f"ark:{directory}/{archive}"))[name]
        np.testing.assert_allclose(matrix, as_affine(stored), atol=1e-5)


@pytest.fixture
def child():
    _, features, alignments, _, cmvn = next(speakers("data/children", "exp/mono_ali_adapt"))
    return features, alignments, cmvn


@pytest.mark.parametrize("refine", ["none", "auto"])
@pytest.mark.parametrize("system", ["mono", "tri_lda", "tri_sat"])
def test_with_the_commands_sample_it_gives_the_commands_result(tmp_path, system, refine):
    ali = f"exp/{system}_ali_adapt"
    found = vtln.estimate("data/children", "data/lang", ali, tmp_path, refine=refine)
    names, features, alignments, every, cmvn = zip(*speakers("data/children", ali), strict=True)
    estimator = load(system, refine=refine).with_sample(every, cmvn=cmvn)
    true_warps = read_map("data/children/spk2true_warp")
    for index, name in enumerate(names):
        result = estimator.estimate(features[index], alignments[index], cmvn=cmvn[index])
        assert result.warp == pytest.approx(found.warps[name]) == pytest.approx(float(true_warps[name]), abs=0.08)
        assert result.interval == pytest.approx(found.intervals[name], abs=1e-3)
        assert_as_stored(result, tmp_path, name)
        assert (result.refined_raw_transform is None) == (refine == "none")


@pytest.mark.parametrize("system", ["mono", "tri_sat"])
def test_by_default_the_statistics_and_the_fit_come_from_the_given_speech(tmp_path, system):
    ali = f"exp/{system}_ali_adapt"
    name, features, alignments, _, _ = next(speakers("data/children", ali))
    write_lines(tmp_path / "list", [key for key, _ in read_alignments(ali) if key.startswith(name)])
    vtln.subset_data("data/children", tmp_path / "list", tmp_path / "data")
    (tmp_path / "data/cmvn.scp").unlink()
    vtln.estimate(tmp_path / "data", "data/lang", ali, tmp_path / "out", refine="auto")

    estimator = vtln.VtlnEstimator.load(f"exp/{system}", refine="auto")
    estimator.estimate(features[:1], alignments[:1])  # which must leave no trace
    assert_as_stored(estimator.estimate(features, alignments), tmp_path / "out", name)


def test_variance_normalisation(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    toy = make_toy(tmp_path)
    Path(toy.ali, "cmvn_opts").write_text("--norm-vars=true\n")
    vtln.estimate(*toy.inputs, "out")
    estimator = vtln.VtlnEstimator.load(toy.ali, lang="lang")
    features, alignments = dict(vtln.read_matrices("scp:data/feats.scp")), dict(read_alignments(toy.ali))
    keys = [key for key in features if key.startswith("ann")]
    assert_as_stored(
        estimator.estimate([features[key] for key in keys], [alignments[key] for key in keys]), "out", "ann"
    )


def test_with_variance_normalisation_unaligned_utterances_count_as_in_the_command(kaldi_files_copy):
    ali = "exp/mono_ali_adapt"
    Path(ali, "cmvn_opts").write_text("--norm-vars=true\n")
    vtln.estimate("data/children", "data/lang", ali, "out", nj=1)
    features, aligned = dict(vtln.read_matrices("scp:data/children/feats.scp")), dict(read_alignments(ali))
    keys = read_map("data/children/spk2utt")["child001"].split()
    assert not aligned.keys() >= set(keys)
    cmvn = dict(vtln.read_matrices("scp:data/children/cmvn.scp"))["child001"]
    result = vtln.VtlnEstimator.load(ali).estimate(map(features.get, keys), map(aligned.get, keys), cmvn=cmvn)
    assert_as_stored(result, "out", "child001")


def test_it_writes_no_file_and_changes_no_argument(child, tmp_path, monkeypatch):
    estimator = load(refine="auto")
    before = pickle.dumps(child)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "open", None)
    features, alignments, cmvn = child
    first = estimator.estimate(features, alignments, cmvn=cmvn)
    expected = first.transform.copy(), first.raw_transform.copy()
    first.transform[:] = first.raw_transform[:] = 0
    as_lists = [each.tolist() for each in features], [each.tolist() for each in alignments]
    again = pickle.loads(pickle.dumps(estimator)).estimate(*as_lists, cmvn=cmvn)
    monkeypatch.undo()
    np.testing.assert_array_equal(again.transform, expected[0])
    np.testing.assert_array_equal(again.raw_transform, expected[1])
    assert pickle.dumps(child) == before and not contents(tmp_path)


@pytest.mark.parametrize("system", ["mono", "tri_lda"])
def test_no_speech_gives_the_identity(system):
    result = load(system, refine="auto").estimate([np.zeros((0, 13))], [[]])
    assert (result.warp, result.frames) == (1, 0)
    np.testing.assert_array_equal(result.transform, np.eye(*result.transform.shape))


def test_model_features_are_kaldis():
    (key, expected), *_ = vtln.read_matrices("ark:tables/deltas.ark")
    features = dict(vtln.read_matrices("scp:data/children/feats.scp"))[key]
    cmvn = dict(vtln.read_matrices("scp:data/children/cmvn.scp"))[read_map("data/children/utt2spk")[key]]
    [ours] = load().model_features([features], transform=2 * np.eye(39), cmvn=cmvn)
    np.testing.assert_allclose(ours, 2 * expected, atol=1e-3)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f, a, c: (f[0], a[0], c), "a list with a matrix"),
        (lambda f, a, c: (f, a[:-1], c), "alignments"),
        (lambda f, a, c: (f, None, c), "alignments: expected a list"),
        (lambda f, a, c: (f, [None] * len(f), c), "no utterance has an alignment"),
        (lambda f, a, c: (None, a, c), "features: expected a list"),
        (lambda f, a, c: ([], [], c), "no utterances"),
        (lambda f, a, c: ([*f[:-1], f[-1][:, :12]], a, c), "13 columns"),
        (lambda f, a, c: ([*f[:-1], f[-1][1:]], a, c), "frames"),
        (lambda f, a, c: ([*f[:-1], f[-1] * np.nan], a, c), "NaN"),
        (lambda f, a, c: ([[[1.0], [1.0, 2.0]]], a[:1], c), "matrix of numbers"),
        (lambda f, a, c: (f, [each + 10_000 for each in a], c), "another model"),
        (lambda f, a, c: (f, [each[:, None] for each in a], c), "vector"),
        (lambda f, a, c: (f, [each + 0.5 for each in a], c), "integer"),
        (lambda f, a, c: (f, a, c[:, 1:]), "cmvn"),
        (lambda f, a, c: (f, a, c[:1]), "cmvn"),
        (lambda f, a, c: (f, a, 0 * c), "cmvn"),
    ],
)
def test_wrong_arrays_are_refused(child, spoil, message):
    features, alignments, cmvn = spoil(*child)
    with pytest.raises(vtln.VtlnError, match=message):
        load().estimate(features, alignments, cmvn=cmvn)


@pytest.mark.parametrize(
    ("transform", "message"), [(np.eye(39) * np.nan, "NaN"), ([[1], [1, 2]], "numbers"), (np.eye(13), "shape")]
)
def test_a_wrong_transform_is_refused(child, transform, message):
    with pytest.raises(vtln.VtlnError, match=f"transform.*{message}"):
        load().model_features(child[0], transform=transform)


def test_generators_serve_as_lists(child):
    features, alignments, cmvn = child
    expected = load("mono").with_sample([features], cmvn=[cmvn]).estimate(features, alignments)
    estimator = load("mono").with_sample(iter([iter(features)]), cmvn=iter([cmvn]))
    np.testing.assert_array_equal(estimator.estimate(iter(features), iter(alignments)).transform, expected.transform)
    assert len(estimator.model_features(iter(features))) == len(features)


def test_map_adaptation_needs_a_model_and_frames():
    model = load().model
    for arguments, message in [
        ((model, [], []), "no frames"),
        ((model, [np.zeros((0, 39))], [[]]), "no frames"),
        ((model, [], None), "alignments"),
        (("exp/mono/final.mdl", [], []), "read_model"),
    ]:
        with pytest.raises(vtln.VtlnError, match=message):
            vtln.map_adapt(*arguments)


def test_wrong_files_and_options_are_refused():
    for model_dir, options, message in [
        ("data/lang", {}, "final.mdl"),
        ("exp/mono", {"refine": "yes"}, "refine"),
        ("exp/mono", {"lang": "conf"}, "silence.csl"),
        ("exp/mono", {"mfcc_config": "absent.conf"}, "absent.conf"),
        ("exp/mono", {"mfcc_config": vtln.MfccConfig()}, "mfcc_config: expected a path"),
        (None, {}, "model_dir: expected a path"),
        ("exp/mono", {"warp_function": "other"}, "warp function"),
    ]:
        with pytest.raises(vtln.VtlnError, match=message):
            vtln.VtlnEstimator.load(model_dir, **options)


def test_map_adaptation_is_the_equation(child):
    features, alignments, cmvn = child
    estimator = load()
    adapted = estimator.model_features(features[:2], cmvn=cmvn)
    gmms, transitions = estimator.model.gmms, estimator.model.transitions
    sums, counts = 4 * gmms.means, np.full(len(gmms.weights), 4.0)
    for frame, transition_id in zip(np.concatenate(adapted), np.concatenate(alignments[:2]), strict=True):
        rows = gmms.rows(transitions.pdf[transition_id])
        distances = (frame - gmms.means[rows]) ** 2 * gmms.precisions[rows] - np.log(gmms.precisions[rows])
        log_posteriors = np.log(gmms.weights[rows]) - distances.sum(axis=1) / 2
        posteriors = np.exp(log_posteriors - np.logaddexp.reduce(log_posteriors))
        sums[rows] += posteriors[:, None] * frame
        counts[rows] += posteriors
    model = vtln.map_adapt(estimator.model, adapted, alignments[:2], prior_frames=4)
    np.testing.assert_allclose(model.gmms.means, sums / counts[:, None], atol=1e-2)

    for wrong in ((features[:2], alignments[:2]), (adapted, alignments[:1]), (adapted, alignments[1::-1])):
        with pytest.raises(vtln.VtlnError, match="utterance"):
            vtln.map_adapt(estimator.model, *wrong)
