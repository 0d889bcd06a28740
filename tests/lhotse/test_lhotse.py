import dataclasses
import re
from importlib.util import find_spec

import numpy as np
import pytest
from running import ROOT, skip_unless

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.frontends import FRONTENDS
from kaldi_vtlnlt.kaldi.tables.reading import read_numbers

if not find_spec("lhotse"):
    skip_unless(False, "the lhotse extra is not installed", allow_module_level=True)

import lhotse
import torch
from lhotse.dataset import K2SpeechRecognitionDataset
from lhotse.kaldi import export_to_kaldi, load_kaldi_data_dir
from lhotse.utils import fastcopy

import kaldi_vtlnlt.lhotse as ours


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    root = tmp_path_factory.mktemp("lhotse")
    manifests = ours.prepare_demo(root / "corpus", adults=6, children=3, utterances=6)
    assert lhotse.load_manifest(root / "corpus/supervisions_test.jsonl.gz") == manifests["test"]["supervisions"]
    cuts = {}
    for name, part in manifests.items():
        lhotse.validate_recordings_and_supervisions(**part)
        stored = {"storage_path": root / name, "storage_type": lhotse.NumpyFilesWriter}
        cuts[name] = (
            lhotse.CutSet.from_manifests(**part).compute_and_store_features(lhotse.Fbank(), **stored).to_eager()
        )
    return cuts["train"], cuts["test"], read_numbers(root / "corpus/test/spk2true_warp")


@pytest.mark.parametrize("frontend", FRONTENDS)
def test_extractors_survive_yaml_and_count_frames_like_lhotse(tmp_path, frontend):
    ours.make_extractor(frontend, warp=0.85, sampling_rate=22050).to_yaml(tmp_path / "extractor.yaml")
    extractor = lhotse.FeatureExtractor.from_yaml(tmp_path / "extractor.yaml")
    assert (extractor.name, extractor.config.warp) == (f"vtlnlt-{frontend}", 0.85)
    for length in (330, 4509, 4510, 22050):
        samples = np.random.default_rng(0).uniform(-1, 1, (1, length)).astype(np.float32)
        with lhotse.NumpyFilesWriter(tmp_path / "stored") as storage:
            assert extractor.extract_from_samples_and_store(samples, storage, 22050).num_features == 13  # validates


def test_an_extractor_works_in_several_jobs(corpus, tmp_path):
    extractor, cuts = ours.make_extractor("warped-mvdr", warp=0.9), corpus[1].subset(first=4).drop_features()
    stored = cuts.compute_and_store_features(extractor, tmp_path, num_jobs=2, storage_type=lhotse.NumpyFilesWriter)
    for cut in stored:
        lhotse.validate(cut, read_data=True)
        expected = vtln.extract_features(
            cut.load_audio()[0] * 32768,
            vtln.MfccConfig(use_energy=False, dither=0, snip_edges=False),
            frontend="warped-mvdr",
            warp=0.9,
        )
        np.testing.assert_allclose(cut.load_features(), expected, atol=1e-3)


@pytest.mark.parametrize(
    "extractor",
    [
        lhotse.Fbank(),
        lhotse.Mfcc(),
        lhotse.Mfcc(lhotse.MfccConfig(num_filters=40, num_ceps=30, high_freq=6000, low_freq=200)),
    ],
)
def test_the_matrix_follows_the_extractors_own_configuration(corpus, extractor):
    config, samples = ours.config_of(extractor), corpus[1][0].load_audio()
    config = dataclasses.replace(config, dither=0, snip_edges=False)
    stored = extractor.extract(samples * 32768, 16000)
    plain, warped = (vtln.extract_features(samples[0] * 32768, config, warp=warp) for warp in (1, 0.88))
    np.testing.assert_allclose(plain, stored, atol=0.02)
    by_matrix = stored @ vtln.warp_matrix(config, 0.88).T
    assert (by_matrix - warped).var(axis=0).sum() < 0.35 * (stored - warped).var(axis=0).sum()


def test_warps_for_a_cut_set_and_spk2warp(corpus, tmp_path):
    train, test, true = corpus
    marked = ours.estimate_warps(test, lhotse.Fbank(), train_cuts=train)
    assert ours.warps_of(marked) == pytest.approx(true, abs=0.06)
    assert ours.warps_of(test) == {}
    marked.to_file(tmp_path / "cuts.jsonl.gz")
    ours.write_spk2warp(lhotse.load_manifest_lazy(tmp_path / "cuts.jsonl.gz"), tmp_path / "spk2warp")
    assert ours.warps_of(ours.with_warps(test, tmp_path / "spk2warp")) == ours.warps_of(marked)


def test_warped_features_in_a_dataset(corpus):
    _, test, true = corpus
    cuts = ours.with_warps(test, true).sort_by_duration()
    batch = K2SpeechRecognitionDataset(input_strategy=ours.WarpedFeatures(lhotse.Fbank()), return_cuts=True)[cuts]
    for features, cut in zip(batch["inputs"], batch["supervisions"]["cut"], strict=True):
        matrix = vtln.warp_matrix(vtln.FbankConfig(num_mel_bins=80, high_freq=-400), true[cut.supervisions[0].speaker])
        np.testing.assert_allclose(features[: cut.num_frames], cut.load_features() @ matrix.T, atol=1e-4)
        assert len(features[cut.num_frames :].unique()) <= 1


def test_cuts_with_several_speakers_or_none(corpus):
    test = corpus[1]
    strategy = ours.WarpedFeatures(lhotse.Fbank())

    def first_second(cut):
        return cut.truncate(duration=1).map_supervisions(lambda each: each.trim(1))

    first, last = first_second(test[0]), first_second(test[-1])
    bare = fastcopy(test[1], supervisions=[])
    nameless = test[2].map_supervisions(lambda each: fastcopy(each, speaker=None))
    cuts = lhotse.CutSet.from_cuts([first.append(last), first, last, bare, nameless])
    both, first, last, bare, nameless = ours.estimate_warps(cuts, lhotse.Fbank(), train_cuts=corpus[0])
    assert first.supervisions[0].vtln_warp < last.supervisions[0].vtln_warp
    np.testing.assert_allclose(strategy.load(both), np.vstack([strategy.load(first), strategy.load(last)]), atol=0.05)
    np.testing.assert_array_equal(strategy.load(bare), bare.load_features())
    assert list(ours.warps_of([nameless])) == [nameless.supervisions[0].id]
    with pytest.raises(vtln.VtlnError, match="has no warp"):
        strategy.load(test[0])


def test_perturbation_is_seeded_and_the_same_in_numpy_and_torch(corpus):
    batch = np.random.default_rng(0).normal(size=(6, 5, 80)).astype(np.float32)
    results = [
        ours.VocalTractPerturbation(lhotse.Fbank(), seed=seed)(each)
        for seed, each in ((1, batch), (1, torch.from_numpy(batch)), (2, batch))
    ]
    np.testing.assert_allclose(results[0], results[1], atol=1e-4)
    assert not np.allclose(results[0], results[2])
    fixed = ours.VocalTractPerturbation(lhotse.Fbank(), min_warp=1.2, max_warp=1.2)
    plain, warped = (K2SpeechRecognitionDataset(input_transforms=each)[corpus[1]]["inputs"] for each in ([], [fixed]))
    np.testing.assert_allclose(
        warped, plain.numpy() @ vtln.warp_matrix(ours.config_of(lhotse.Fbank()), 1.2).T, atol=1e-3
    )


@pytest.mark.parametrize("has_segments", [False, True])
@pytest.mark.parametrize("snip_edges", ["true", "false"])
def test_data_directories_go_both_ways(corpus, tmp_path, monkeypatch, snip_edges, has_segments):
    """The way back is the manual's own code. It must keep every supervision, and give a training batch."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mfcc.conf").write_text(f"--snip-edges={snip_edges}\n")
    recordings, supervisions, _ = corpus[1].decompose()
    export_to_kaldi(recordings, supervisions, "exported")
    if not has_segments:
        (tmp_path / "exported/segments").unlink()
    vtln.make_feats("exported", "data/plain", mfcc_config="mfcc.conf")
    vtln.fast_vtn("data/plain", "warps")
    vtln.apply("data/plain", "warps", "data/warped")

    names = {"lhotse": lhotse, "load_kaldi_data_dir": load_kaldi_data_dir}
    exec(re.search(r"^loaded = .*?(?=^```)", (ROOT / "docs/lhotse.md").read_text(), re.DOTALL | re.MULTILINE)[0], names)
    cuts, expected = names["warped"], dict(vtln.read_matrices("scp:data/warped/feats.scp"))
    assert len(cuts) == len(expected)
    for cut in cuts:
        np.testing.assert_array_equal(cut.load_features(), expected[cut.recording_id])
    texts = K2SpeechRecognitionDataset()[cuts]["supervisions"]["text"]
    assert sorted(texts) == sorted(supervision.text for supervision in supervisions)
