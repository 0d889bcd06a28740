"""Which speech `estimate_warps` hears, and the checks that features, extractor and warps belong together."""

import numpy as np
import pytest
import soundfile
from lhotse import Fbank, FbankConfig, Mfcc, MfccConfig, Recording, SupervisionSegment
from lhotse.cut import PaddingCut
from lhotse.utils import fastcopy

import kaldi_vtlnlt as vtln
import kaldi_vtlnlt.lhotse as ours

FBANK = Fbank()
NARROW = Fbank(FbankConfig(high_freq=7000))


def estimate(cuts, speech, **options):
    return ours.estimate_warps(cuts, FBANK, train_cuts=speech.men, **options)


@pytest.fixture(scope="module")
def apart(speech):
    """The man's and the child's cut, with their warps."""
    cuts = estimate([speech.man, speech.child], speech)
    assert ours.warps_of(cuts)["child"] < ours.warps_of(cuts)["man"] - 0.1
    return cuts


@pytest.fixture
def call(speech, tmp_path):
    """A stereo cut in which the two talk at once, each on a channel."""
    samples = np.vstack([speech.man.load_audio(), speech.child.load_audio()])
    soundfile.write(tmp_path / "call.wav", samples.T, 16000)
    supervisions = [
        SupervisionSegment(speaker, "call", 0, 1, channel=channel, speaker=speaker)
        for channel, speaker in enumerate(["man", "child"])
    ]
    return fastcopy(Recording.from_file(tmp_path / "call.wav").to_cut(), supervisions=supervisions)


def test_each_speaker_is_heard_on_its_channel(speech, apart, call, store):
    for cut in (call, store(call), call.pad(2)):
        assert ours.warps_of(estimate([cut], speech)) == ours.warps_of(apart)
    with pytest.raises(vtln.VtlnError, match="child is on channel 1"):
        estimate([store(call).drop_recording()], speech)


def test_features_of_another_channel_are_not_warped(call, store):
    strategy = ours.WarpedFeatures(FBANK)
    computed, stored = ours.with_warps([call, store(call)], {"man": 1, "child": 0.8})
    with pytest.raises(vtln.VtlnError, match="2 channels"):
        strategy.load(computed)
    with pytest.raises(vtln.VtlnError, match="child is on channel 1"):
        strategy.load(stored)
    child = stored.to_mono()[1]
    expected = child.compute_features(FBANK) @ vtln.warp_matrix(ours.config_of(FBANK), 0.8).T
    np.testing.assert_allclose(strategy.load(child), expected, atol=1e-3)
    # Once mixed down, a supervision still names the channel that it came from.
    np.testing.assert_allclose(strategy.load(store(child.pad(2)))[:98], expected[:98], atol=1e-3)


def test_each_speaker_is_heard_on_its_track(speech, apart):
    padding = PaddingCut("nothing", 1, 16000, feat_value=0, num_samples=16000)
    mixed = speech.man.mix(speech.child).pad(3, direction="both")
    before = mixed.to_dict()
    cuts = estimate(iter([mixed, padding]), speech)
    assert ours.warps_of(cuts) == ours.warps_of(apart)
    assert len(cuts) == 2
    assert mixed.to_dict() == before


def test_copies_at_other_speeds_are_other_speakers(speech):
    children = speech.children
    speaker = children[0].supervisions[0].speaker
    copies = children + children.perturb_speed(0.9) + children.perturb_speed(1.1, affix_id=False)
    warps = ours.warps_of(estimate(copies, speech, min_warp=0.6))
    expected = {f"sp{speed}-{speaker}": warps[speaker] / speed for speed in (0.9, 1.1)}
    assert warps == pytest.approx({speaker: warps[speaker], **expected}, abs=0.04)


@pytest.mark.parametrize(
    ("made_by", "given", "message"),
    [
        (Mfcc(), FBANK, "13 features per frame"),
        (Mfcc(MfccConfig(num_filters=80, num_ceps=80)), FBANK, "type 'kaldi-mfcc'"),
        (Mfcc(MfccConfig(num_filters=80, num_ceps=80)), ours.config_of(FBANK), "type 'kaldi-mfcc'"),
        (ours.make_extractor("warped-mvdr"), Mfcc(), "type 'vtlnlt-warped-mvdr'"),
        (Mfcc(), ours.make_extractor(), "type 'kaldi-mfcc'"),
        (FBANK, Fbank(FbankConfig(sampling_rate=8000)), "sampling rate of 16000 Hz"),
        (ours.make_extractor(warp=0.9), ours.make_extractor(warp=0.9), "warped already"),
    ],
)
def test_features_of_another_extractor_are_refused(speech, store, made_by, given, message):
    cuts = ours.with_warps([store(speech.child, made_by)], {"child": 0.8})
    with pytest.raises(vtln.VtlnError, match=message):
        ours.WarpedFeatures(given)(cuts)
    with pytest.raises(vtln.VtlnError, match=message):
        ours.estimate_warps(cuts, given)
    with pytest.raises(vtln.VtlnError, match=message):
        ours.estimate_warps([], given, train_cuts=cuts)


def test_audio_needs_an_extractor_of_its_rate(speech):
    with pytest.raises(vtln.VtlnError, match="sampling rate of 8000 Hz"):
        ours.estimate_warps([speech.child.resample(8000)], FBANK)
    with pytest.raises(vtln.VtlnError, match="not only its configuration"):
        ours.estimate_warps([speech.child], ours.config_of(FBANK))


@pytest.mark.parametrize(
    ("made_by", "given", "differs"),
    [
        (FBANK, FBANK, False),
        (Mfcc(), Mfcc(), False),
        (ours.make_extractor(dither=1), ours.make_extractor(dither=1), False),
        (NARROW, FBANK, True),
        (Fbank(FbankConfig(high_freq=0)), FBANK, True),
        (Mfcc(MfccConfig(num_filters=30)), Mfcc(), True),
        (Mfcc(MfccConfig(cepstral_lifter=10)), Mfcc(), True),
        (ours.make_extractor(warp=0.95), ours.make_extractor(), True),
        (ours.make_extractor(features="fbank", num_mel_bins=13), ours.make_extractor(), True),
    ],
)
def test_stored_features_are_compared_with_their_audio(speech, store, warnings_said, made_by, given, differs):
    cut = store(speech.child, made_by)
    for part in (cut, cut.truncate(offset=0.104), cut.truncate(offset=0.107).move_to_memory()):
        ours.WarpedFeatures(given)(ours.with_warps([part], {"child": 0.8}))
    assert warnings_said().count("not what the extractor computes") == 2 * differs


def test_features_whose_audio_is_gone_are_taken_on_trust(call, store, tmp_path, warnings_said):
    cuts = ours.with_warps([store(call.to_mono()[1])], {"child": 0.8})
    (tmp_path / "call.wav").unlink()
    assert ours.WarpedFeatures(FBANK).load(cuts[0]).shape == (100, 80)
    assert not warnings_said()


def test_warps_keep_their_warp_function(speech, tmp_path, warnings_said):
    cuts = estimate([speech.child], speech, warp_function="mel-linear")
    assert ours.WarpedFeatures(FBANK, warp_function="mel-linear").load(cuts[0]).shape == (100, 80)
    with pytest.raises(vtln.VtlnError, match="Pass warp_function='mel-linear'"):
        ours.WarpedFeatures(FBANK).load(cuts[0])
    with pytest.raises(vtln.VtlnError, match="depends on the band"):
        ours.WarpedFeatures(NARROW, warp_function="mel-linear").load(cuts[0])
    ours.write_spk2warp(cuts, tmp_path / "spk2warp")
    assert "'mel-linear'" in warnings_said()


def test_warps_go_to_other_features_only_if_those_are_the_extractors(apart, store, warnings_said):
    child = apart[1]
    with pytest.raises(vtln.VtlnError, match=r"high_freq was 7600\.0 and is 7000\.0"):
        ours.WarpedFeatures(NARROW).load(store(child).drop_recording())
    for extractor, cut in ((NARROW, store(child, NARROW)), (Mfcc(), child)):
        matrix = vtln.warp_matrix(ours.config_of(extractor), child.supervisions[0].vtln_warp)
        expected = child.compute_features(extractor) @ matrix.T
        np.testing.assert_allclose(ours.WarpedFeatures(extractor).load(cut), expected, atol=1e-3)
    assert warnings_said().count("under another configuration") == 2


def test_the_warp_function_of_a_commands_results_is_kept(speech, tmp_path):
    vtln.make_feats(speech.corpus / "test", tmp_path / "data")
    vtln.fast_vtn(tmp_path / "data", tmp_path / "warps", warp_function="bilinear")
    cut = ours.with_warps(speech.children, tmp_path / "warps/spk2warp")[0]
    with pytest.raises(vtln.VtlnError, match="Pass warp_function='bilinear'"):
        ours.WarpedFeatures(FBANK).load(cut)
