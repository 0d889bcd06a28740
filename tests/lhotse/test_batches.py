"""Batches for training: computed on the fly, padded, and perturbed on several ranks."""

import pickle

import numpy as np
import pytest
import torch
from lhotse import CutSet, Fbank, Mfcc, load_manifest_lazy
from lhotse.dataset import K2SpeechRecognitionDataset, OnTheFlyFeatures, PrecomputedFeatures
from lhotse.dataset.dataloading import make_worker_init_fn
from lhotse.supervision import AlignmentItem
from lhotse.utils import LOG_EPSILON, fastcopy

import kaldi_vtlnlt as vtln
import kaldi_vtlnlt.lhotse as ours

FBANK = Fbank()
WARPS = {"child": 0.8, "man": 1.1}


@pytest.fixture
def cuts(speech):
    """The man's 100 frames and the child's 75."""
    child = speech.child.truncate(duration=0.75, preserve_id=True).map_supervisions(lambda each: each.trim(0.75))
    return ours.with_warps([speech.man, child], WARPS)


def warped(features, extractor, warp):
    return np.asarray(features) @ vtln.warp_matrix(ours.config_of(extractor), warp).T


@pytest.mark.parametrize("extractor", [FBANK, Mfcc(), ours.make_extractor()])
@pytest.mark.parametrize("options", [{}, {"use_batch_extract": False, "num_workers": 2}])
def test_features_on_the_fly(cuts, extractor, options):
    plain = K2SpeechRecognitionDataset(input_strategy=OnTheFlyFeatures(extractor, **options))[cuts]
    batch = K2SpeechRecognitionDataset(input_strategy=ours.WarpedFeatures(extractor, **options))[cuts]
    np.testing.assert_allclose(batch["inputs"][0], warped(plain["inputs"][0], extractor, 1.1), atol=1e-3)
    np.testing.assert_allclose(batch["inputs"][1, :75], warped(plain["inputs"][1, :75], extractor, 0.8), atol=1e-3)
    assert (batch["inputs"][1, 75:] == LOG_EPSILON).all()
    for name in ("sequence_idx", "start_frame", "num_frames"):
        assert torch.equal(batch["supervisions"][name], plain["supervisions"][name])


def test_the_options_of_on_the_fly_features(cuts, store):
    source = fastcopy(cuts[0].recording.sources[0], source="missing.wav")
    unreadable = fastcopy(cuts[0], recording=fastcopy(cuts[0].recording, sources=[source]))
    options = {"wave_transforms": [lambda audio: audio / 2], "return_audio": True, "fault_tolerant": True}
    batch = CutSet.from_cuts([unreadable, store(cuts[1])])
    features, lengths, audio, audio_lengths, read = ours.WarpedFeatures(FBANK, **options)(batch)
    samples = cuts[1].load_audio() / 2
    assert (lengths.tolist(), audio_lengths.tolist(), list(read.ids)) == ([75], [12000], ["child"])
    np.testing.assert_array_equal(audio, samples)
    np.testing.assert_allclose(features[0], warped(FBANK.extract(samples, 16000), FBANK, 0.8), atol=1e-3)


def test_a_lazy_batch_in_which_one_cut_has_lost_its_features(cuts, store, tmp_path):
    def aligned(supervision):
        return supervision.with_alignment("word", [AlignmentItem("ONE", 0.2, 0.3)])

    strategy = pickle.loads(pickle.dumps(ours.WarpedFeatures(FBANK)))
    CutSet.from_cuts([cuts[0], store(cuts[1])]).map_supervisions(aligned).to_file(tmp_path / "cuts.jsonl")
    lazy = load_manifest_lazy(tmp_path / "cuts.jsonl")
    assert torch.equal(strategy(lazy)[0], strategy(cuts)[0])
    batch = K2SpeechRecognitionDataset(input_strategy=strategy)[lazy.to_eager()]
    assert batch["supervisions"]["word_start"] == [[20], [20]]
    with pytest.raises(vtln.VtlnError, match="cut child has no recording"):
        strategy([cuts[0], store(cuts[1]).drop_recording()])


@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize(("direction", "start"), [("right", 0), ("left", 25), ("both", 13)])
def test_padding_on_either_side_is_lhotses(cuts, store, direction, start, is_stored):
    stored = CutSet.from_cuts([store(cut) for cut in cuts])
    given = stored if is_stored else cuts
    strategy = ours.WarpedFeatures(FBANK, use_batch_extract=False)
    expected = PrecomputedFeatures()(stored, direction)[0].numpy()
    expected[expected < -22] = LOG_EPSILON  # Lhotse's mixer adds the floor to itself
    expected[0] = warped(expected[0], FBANK, 1.1)
    expected[1, start : start + 75] = warped(cuts[1].compute_features(FBANK), FBANK, 0.8)
    np.testing.assert_allclose(strategy(given, direction)[0], expected, atol=0.01)
    assert strategy.supervision_intervals(given, direction)["start_frame"].tolist() == [0, start]
    mask = strategy.supervision_masks(given, pad_direction=direction)[1]
    assert (mask == 1).nonzero().flatten().tolist() == list(range(start, start + 75))


@pytest.mark.parametrize("value", [LOG_EPSILON, 0.0])
@pytest.mark.parametrize("method", ["warped-idct", "claes"])
def test_padding_of_mfccs_stays_padding(cuts, store, method, value):
    padded = store(cuts[1], Mfcc()).pad(num_frames=90, pad_feat_value=value)
    plain = padded.load_features().astype(np.float32)
    perturb = ours.VocalTractPerturbation(Mfcc(), min_warp=1.2, max_warp=1.3, method=method)
    segments = torch.tensor([[0, 10, 20]])
    for result in (
        ours.WarpedFeatures(Mfcc(), method=method).load(padded),
        perturb(plain),
        perturb(plain[None, ::-1])[0, ::-1],
        perturb(torch.from_numpy(plain)[None], supervision_segments=segments)[0].numpy(),
    ):
        assert (result[75:].astype(np.float32) == np.float32(value)).all()
        assert (np.abs(result[20:75] - plain[20:75]).max(axis=1) > 0.01).mean() > 0.8


@pytest.mark.parametrize("kind", ["mfcc", "fbank"])
def test_our_features_are_padded_and_appended_exactly(speech, store, kind):
    extractor = ours.make_extractor(features=kind)
    man, child = store(speech.man, extractor), store(speech.child, extractor)
    padding = np.full((50, man.num_features), LOG_EPSILON)
    joined = man.pad(2, direction="both").append(child)
    expected = np.vstack([padding, man.load_features(), padding, child.load_features()])
    np.testing.assert_allclose(joined.load_features(), expected, atol=1e-5)
    for duration in (0.504, 0.506):  # the third track is rounded a frame late, or a frame early
        piece = man.truncate(duration=duration)
        thrice = piece.append(piece).append(piece)
        assert thrice.load_features().shape == (thrice.num_frames, man.num_features)
        assert thrice.load_features().min() > -500
    for mixed in (man.mix(child, offset_other_by=0.2), man.append(child, snr=10)):
        with pytest.raises(vtln.VtlnError, match="Compute the features after mixing"):
            mixed.load_features()


def test_a_padded_batch_of_audio_gives_each_signals_own_features(cuts):
    extractor = ours.make_extractor(dither=1)
    audio = torch.ones(2, 16000)
    for row, cut in zip(audio, cuts, strict=True):
        row[: cut.num_samples] = torch.from_numpy(cut.load_audio()[0])
    batch = extractor.extract_batch(audio, 16000, lengths=torch.tensor([16000, 12000]))
    for features, cut in zip(batch, cuts, strict=True):
        np.testing.assert_array_equal(features, cut.compute_features(extractor))


class Draws(torch.utils.data.Dataset):
    """Each item is a fingerprint of eight warps."""

    def __init__(self):
        self.perturb = ours.VocalTractPerturbation(FBANK)

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return self.perturb(np.tile(np.arange(80.0), (8, 1, 1)))[:, 0, 40].tobytes()


def test_ranks_workers_and_epochs_draw_different_warps_repeatably():
    def two_epochs(rank):
        torch.manual_seed(42)
        init = make_worker_init_fn(rank=rank, world_size=2)
        loader = torch.utils.data.DataLoader(Draws(), batch_size=None, num_workers=2, worker_init_fn=init)
        return [*loader, *loader]

    first, second = two_epochs(0), two_epochs(1)
    assert len({*first, *second}) == 8
    assert two_epochs(1) == second


def test_ranks_without_workers_draw_different_warps(monkeypatch):
    draws = []
    for rank in ("0", "1", "1"):
        monkeypatch.setenv("RANK", rank)
        draws.append(Draws()[0])
    assert draws[0] != draws[1] == draws[2]
