"""Lhotse's operations on cuts keep the warps right, or give an error that says why not."""

import random

import numpy as np
import pytest
from lhotse import CutSet, Fbank, load_manifest_lazy
from lhotse.dataset import CutConcatenate, CutMix
from lhotse.kaldi import export_to_kaldi
from lhotse.supervision import AlignmentItem
from lhotse.utils import fastcopy

import kaldi_vtlnlt as vtln
import kaldi_vtlnlt.lhotse as ours

FBANK = Fbank()
WARPS = {"child": 0.8, "man": 1.1}


def marked(cut, warps=WARPS):
    return ours.with_warps(CutSet.from_cuts([cut]), warps)[0]


def with_turns(cut, *turns):
    """From (speaker, start, end)."""
    supervisions = [
        fastcopy(cut.supervisions[0], id=f"turn{index}", speaker=speaker, start=start, duration=round(end - start, 6))
        for index, (speaker, start, end) in enumerate(turns)
    ]
    return fastcopy(cut, supervisions=supervisions)


def assert_warped(cut, *runs):
    """From (warp, frames) in order; the last run takes the rest. A warp of None stands for padding."""
    plain = cut.load_features() if cut.has_features else cut.compute_features(FBANK)
    expected = plain.copy()
    start = 0
    for warp, count in runs:
        expected[start:] = plain[start:]
        if warp is not None:
            expected[start:] = plain[start:] @ vtln.warp_matrix(ours.config_of(FBANK), warp).T
        start += count
    np.testing.assert_allclose(ours.WarpedFeatures(FBANK).load(cut), expected, atol=1e-3)


def test_no_input_is_changed(speech):
    nested = speech.child.pad(2).normalize_loudness(-20).append(speech.man)
    cuts = CutSet.from_cuts([speech.child, speech.child.pad(2, direction="both"), speech.man.mix(speech.child), nested])
    before = [cut.to_dict() for cut in cuts]
    first = ours.with_warps(cuts, WARPS)
    second = ours.with_warps(first, {"child": 0.9, "man": 1.0})
    assert [cut.to_dict() for cut in cuts] == before
    assert ours.warps_of(first) == WARPS
    assert ours.warps_of(second) == {"child": 0.9, "man": 1.0}
    assert all(each.vtln_warp == WARPS[each.speaker] for cut in first for each in cut.supervisions)


@pytest.mark.parametrize(
    ("turns", "runs"),
    [
        ([("child", 0, 1), ("man", 0.3, 0.5)], [(0.8, 30), (1.1, 20), (0.8, 50)]),
        ([("man", 0, 0.2), ("child", 0, 1)], [(1.1, 20), (0.8, 80)]),
        ([("child", 0.1, 0.6), ("man", 0.2, 0.3), ("man", 0.8, 0.9)], [(0.8, 20), (1.1, 10), (0.8, 50), (1.1, 20)]),
        ([("child", 0, 0.6), ("man", 0.4, 1)], [(0.8, 40), (1.1, 60)]),
        ([("child", -3, 4), ("man", -1, 0.1)], [(1.1, 10), (0.8, 90)]),
    ],
)
def test_a_frame_has_the_warp_of_whoever_talks_or_talked_last(speech, store, turns, runs):
    assert_warped(marked(with_turns(store(speech.child), *turns)), *runs)


def test_cutting_keeps_the_warps(speech, store):
    cut = marked(with_turns(store(speech.child), ("child", 0.1, 0.7), ("man", 0.2, 0.4), ("man", 0.8, 1)))
    turn, interjection, _ = cut.trim_to_supervisions()
    assert_warped(turn, (0.8, 10), (1.1, 20), (0.8, 30))
    assert_warped(interjection, (1.1, 20))
    first_group, second_group = cut.trim_to_supervision_groups()
    assert_warped(first_group, (0.8, 10), (1.1, 20), (0.8, 30))
    assert_warped(second_group, (1.1, 20))
    assert_warped(cut.cut_into_windows(0.5)[1], (0.8, 30), (1.1, 20))


def test_a_warp_stays_within_its_own_track(speech, store):
    child = marked(with_turns(store(speech.child), ("child", 0.2, 3)))
    man = marked(with_turns(store(speech.man), ("man", -0.5, 0.8)))
    assert_warped(child.append(man), (0.8, 100), (1.1, 100))
    assert_warped(man.append(child), (1.1, 100), (0.8, 100))
    assert_warped(child.pad(2, direction="both").fill_supervision(shrink_ok=True), (None, 50), (0.8, 100), (None, 50))
    (joined,) = CutConcatenate(gap=0.5, max_duration=3)(CutSet.from_cuts([child, man]))
    assert_warped(joined, (0.8, 100), (None, 50), (1.1, 100))


@pytest.mark.parametrize("noise_has_warps", [False, True])
def test_babble_does_not_take_over(speech, store, noise_has_warps):
    babble = with_turns(store(speech.man), ("man", 0.3, 0.9))
    noise = CutSet.from_cuts([marked(babble) if noise_has_warps else babble])
    mix = CutMix(noise, snr=15, p=1, pad_to_longest=False, seed=random.Random(0))
    (mixed,) = mix(CutSet.from_cuts([marked(store(speech.child))]))
    assert_warped(mixed, (0.8, 100))
    assert_warped(marked(store(speech.child)).mix(noise[0], snr=15), (0.8, 100))


def test_merged_supervisions_of_one_speaker_keep_the_warp(speech):
    cut = with_turns(speech.child, ("child", 0, 0.4), ("child", 0.5, 1))
    for merged in (
        marked(cut).merge_supervisions(),
        marked(cut).merge_supervisions("keep_first"),
        marked(cut).merge_supervisions().append(marked(cut)).merge_supervisions(),
        marked(cut.merge_supervisions()),
    ):
        assert ours.warps_of([merged]) == {"child": 0.8}
        assert_warped(merged, (0.8, 100))
    assert ours.warps_of([marked(cut).merge_supervisions().perturb_speed(1.25)]) == {"child": 0.64}


def test_merged_speakers_are_refused(speech):
    cut = with_turns(speech.child, ("child", 0, 0.4), ("man", 0.5, 1))
    child = marked(speech.child)
    half_marked = child.append(speech.man).merge_supervisions()
    for attempt in (
        lambda: ours.WarpedFeatures(FBANK).load(marked(cut).merge_supervisions()),
        lambda: ours.WarpedFeatures(FBANK).load(half_marked),
        lambda: ours.warps_of([marked(cut).merge_supervisions()]),
        lambda: ours.warps_of([child.append(child.perturb_speed(1.1)).merge_supervisions()]),
        lambda: marked(cut.merge_supervisions()),
        lambda: ours.estimate_warps([cut.merge_supervisions()], FBANK),
    ):
        with pytest.raises(vtln.VtlnError, match="was merged from"):
            attempt()


def test_new_supervisions_have_no_warp(speech):
    cut = marked(speech.child.map_supervisions(lambda each: each.with_alignment("word", [AlignmentItem("ONE", 0, 1)])))
    with pytest.raises(vtln.VtlnError, match=r"has no warp.*trim_to_alignments"):
        ours.WarpedFeatures(FBANK).load(cut.trim_to_alignments("word")[0])


@pytest.mark.parametrize("affix_id", [True, False])
def test_a_warp_follows_the_speed(speech, tmp_path, affix_id):
    faster = marked(speech.child).perturb_speed(1.25, affix_id=affix_id)
    CutSet.from_cuts([faster, faster.pad(2)]).to_file(tmp_path / "cuts.jsonl.gz")
    lazy = load_manifest_lazy(tmp_path / "cuts.jsonl.gz")
    assert ours.warps_of(lazy) == {"child": 0.64}
    assert_warped(next(iter(lazy)), (0.64, 80))
    assert ours.warps_of([faster.perturb_speed(0.8, affix_id=affix_id)]) == {"child": 0.8}


def test_the_speed_is_remembered_without_the_recording(speech, store, tmp_path):
    faster = marked(speech.child).perturb_speed(1.25)
    for cut in (store(faster.pad(2)), store(faster).drop_recording(), faster.save_audio(tmp_path / "faster.wav")):
        assert ours.warps_of([cut]) == {"child": 0.64}


def test_tempo_volume_and_resampling_change_no_warp(speech):
    cut = marked(speech.child.map_supervisions(lambda each: fastcopy(each, id="call_sp2")))
    assert ours.warps_of([cut, cut.perturb_tempo(1.1), cut.perturb_volume(2), cut.resample(8000)]) == {"child": 0.8}


def test_copies_at_several_speeds_have_kaldis_names(speech, tmp_path, warnings_said):
    cuts = CutSet.from_cuts([speech.child, speech.child.perturb_speed(0.8), speech.child.perturb_speed(1.25)])
    assert ours.warps_of(ours.with_warps(cuts, WARPS)) == {"child": 0.8, "sp0.8-child": 1.0, "sp1.25-child": 0.64}
    assert not warnings_said()
    own = {"child": 0.8, "sp0.8-child": 0.98, "sp1.25-child": 0.7}
    ours.write_spk2warp(ours.with_warps(cuts, own), tmp_path / "spk2warp")
    assert "export_to_kaldi" in warnings_said()
    assert ours.warps_of(ours.with_warps(cuts, tmp_path / "spk2warp")) == own


def test_a_lone_copy_takes_the_warp_as_given(speech, warnings_said):
    assert ours.warps_of([marked(speech.child.perturb_speed(1.25))]) == {"child": 0.8}
    assert "only as a speed-perturbed copy" in warnings_said()


def test_spk2warp_has_the_speakers_of_export_to_kaldi(speech, tmp_path):
    cuts = ours.with_warps(CutSet.from_cuts([speech.child, speech.man.pad(2)]), WARPS)
    recordings, supervisions, _ = cuts.decompose()
    export_to_kaldi(recordings, supervisions, tmp_path)
    ours.write_spk2warp(cuts, tmp_path / "spk2warp")
    assert (tmp_path / "utt2spk").read_text().split()[1::2] == (tmp_path / "spk2warp").read_text().split()[::2]


def test_a_bare_warp_is_applied_as_it_stands(speech, warnings_said):
    cut = speech.child.map_supervisions(lambda each: fastcopy(each, custom={"vtln_warp": 0.8}))
    assert_warped(cut, (0.8, 100))
    assert not warnings_said()
    assert_warped(cut.perturb_speed(1.25), (0.8, 80))
    assert "do not say for which speed" in warnings_said()
    assert ours.warps_of([cut, cut.perturb_speed(1.25)]) == {"child": 0.8}


@pytest.mark.parametrize(
    ("custom", "message"),
    [
        ({"vtln_warp": "high"}, "not a number"),
        ({"vtln_warp": 8}, "must lie between"),
        ({"vtln_warp": 1, "vtln_context": "{"}, "cannot read"),
        ({"vtln_warp": 1, "vtln_context": '{"version": 2}'}, "newer"),
    ],
)
def test_bad_fields_name_the_supervision(speech, custom, message):
    with pytest.raises(vtln.VtlnError, match=f"supervision child.*{message}"):
        ours.warps_of([speech.child.map_supervisions(lambda each: fastcopy(each, custom=custom))])
