"""Counting errors, intervals, the rule for a gain, and the search for a network's warp."""

import re

import kaldialign
import numpy as np
import pytest
from scipy import stats

from kaldi_vtlnlt.adaptation import vosk_search as search
from kaldi_vtlnlt.adaptation.adapter import Evidence
from kaldi_vtlnlt.adaptation.cross_validation import _doubling_parts, assign_folds, count_folds
from kaldi_vtlnlt.adaptation.evidence import Comparison, Hypothesis, tally
from kaldi_vtlnlt.adaptation.sampling import Segment, by_speaker, locate_words, total_seconds
from kaldi_vtlnlt.adaptation.summary import describe_verdict
from kaldi_vtlnlt.adaptation.validation import errors_by_segment, words_covered
from kaldi_vtlnlt.adaptation.verdict import Reason, decide, is_clear_gain_in_likelihood, is_settled, needs_confidence
from kaldi_vtlnlt.evaluation.scoring import Change, paired_change
from kaldi_vtlnlt.importers.corpus import Utterance


def distance(said, heard):
    return kaldialign.edit_distance(said, heard)["total"] if said else len(heard)


def segment(key, transcript=None, recording=None, is_last=True, speaker="ann"):
    return Segment(key, Utterance(key=recording or key, speaker=speaker, transcript=transcript), "", 2.0, True, is_last)


@pytest.mark.parametrize("seed", range(20))
def test_errors_of_segments_sum_to_those_of_the_whole(seed):
    random = np.random.default_rng(seed)
    said = random.choice(list("abc"), random.integers(15)).tolist()
    segments = [random.choice(list("abc"), random.integers(4)).tolist() for _ in range(4)]
    heard = [word for each in segments for word in each]
    words, errors = errors_by_segment(said, segments)
    assert (words.sum(), errors.sum()) == (len(said), distance(said, heard))

    assert words_covered([*heard, *said], heard) == len(heard)


def test_a_badly_recognised_start_is_held_to_about_the_words_that_were_said():
    random = np.random.default_rng(0)
    said = random.integers(100, size=1500).astype(str).tolist()
    # Of the first 1,000 words, a third is lost, and half of the rest is wrong.
    heard = [word if random.random() < 0.5 else "wrong" for word in said[:1000] if random.random() < 2 / 3]
    assert words_covered(said, heard) == pytest.approx(1000, rel=0.15)


def test_the_start_of_a_recording_is_held_to_the_start_of_its_transcript():
    segments = [segment(key, "One, two. Three, four. Five six seven.", "story", is_last=False) for key in "ab"]
    before = {"a": Hypothesis("ONE TOO", 1), "b": Hypothesis("THREE FOR", 1)}
    after = {"a": Hypothesis("ONE TWO <unk>", 1), "b": Hypothesis("THREE FOUR", 1)}
    comparison = tally(segments, [before, after]).compare(0, 1)
    assert (comparison.words, comparison.errors[:2]) == (4, (50, 0))


def test_noise_and_failed_segments_have_no_score():
    segments = [segment(key) for key in "abc"]
    before = {"a": Hypothesis("yes", 10), "b": Hypothesis("", 10), "c": Hypothesis("", None)}
    after = {"a": Hypothesis("yes", 8), "b": Hypothesis("[noise]", 99), "c": Hypothesis("no", 99)}
    assert tally(segments, [before, after]).compare(0, 1).score == (5, 4, -np.inf, np.inf)


@pytest.mark.parametrize("num_speakers", [3, 12])
def test_the_interval_is_students_over_speakers_if_there_are_enough(num_speakers):
    before, after = np.random.default_rng(0).normal(size=(2, 36))
    change = paired_change(before, after, np.ones(36), np.repeat(np.arange(num_speakers), 36 // num_speakers))
    if num_speakers == 12:
        before, after = before.reshape(12, 3).mean(axis=1), after.reshape(12, 3).mean(axis=1)
    np.testing.assert_allclose(change[2:], stats.ttest_rel(after, before).confidence_interval())


def describe_check(comparison, segments, method, advice):
    return describe_verdict(Evidence(None, segments, comparison, method, "as it was"), advice, "somewhere")


def moved(by, margin):
    return Change(50, 50 + by, by - margin, by + margin)


SURER, LESS_SURE = (0.6, 0.62), (0.6, 0.58)


def evidence(errors, score, confidence=None, **more):
    """As a network's check gives it. With a margin of 1, the standard error of one speaker's score is 0.71."""
    return Comparison(errors, score, confidence, 100, False, **{"score_error": search.score_error(0.85)} | more)


@pytest.mark.parametrize(
    ("errors", "score", "confidence", "outcome", "reason"),
    [
        (None, moved(2, 1), SURER, "better", Reason.HIGHER_SCORE),
        (None, moved(1.5, 1), SURER, "cannot tell", Reason.LIKELY_GAIN),
        (None, moved(4, 1), LESS_SURE, "cannot tell", Reason.LIKELY_GAIN),
        (None, moved(0.4, 0.01), SURER, "cannot tell", Reason.NO_SIGN),  # however well one speaker's segments agree
        (None, moved(-1, 1), SURER, "no gain", Reason.SAME_SCORE),
        (None, moved(-1, 5), SURER, "cannot tell", Reason.NO_SIGN),
        (None, None, None, "cannot tell", Reason.NO_SIGN),
        (moved(-2, 1), moved(-2, 1), LESS_SURE, "better", Reason.FEWER_ERRORS),
        (moved(2, 1), moved(4, 1), SURER, "no gain", Reason.MORE_ERRORS),
        (moved(-2, 3), moved(2, 1), SURER, "better", Reason.HIGHER_SCORE),
        (moved(-2, 3), moved(1, 1), SURER, "cannot tell", Reason.LIKELY_GAIN),
        (moved(-2, 3), moved(-2, 1), SURER, "cannot tell", Reason.LIKELY_GAIN),
        (moved(-0.5, 1), moved(4, 1), SURER, "no gain", Reason.SAME_ERRORS),
        (moved(3.9, 7), moved(9, 1), SURER, "cannot tell", Reason.NO_SIGN),  # however little is transcribed
    ],
)
def test_the_outcome_and_its_reason(errors, score, confidence, outcome, reason):
    comparison = evidence(errors, score, confidence)
    assert decide(comparison) == (outcome, reason)
    verdict = describe_check(comparison, [segment("a"), segment("b")], "somehow", ["Written."])
    assert verdict.lower().startswith(outcome)
    assert ("To find out" in verdict) == ("--write-anyway" in verdict) == (outcome == "cannot tell")


@pytest.mark.parametrize("seed", range(5))
def test_better_never_stands_above_more_errors_or_an_unclear_score(seed):
    random = np.random.default_rng(seed)
    for _ in range(500):
        errors, score = (moved(random.normal(0, 4), random.exponential(4)) for _ in range(2))
        comparison = evidence(errors, score, SURER, score_error=random.choice([0, 0.5]))
        if decide(comparison).is_better:
            assert errors.after <= errors.before
            assert errors.high < 0 or score.low > 0


@pytest.mark.parametrize(("words", "outcome"), [(4, "cannot tell"), (99, "cannot tell"), (100, "no gain")])
def test_no_errors_rule_out_a_gain_only_on_enough_words(words, outcome):
    """By the rule of three, 100 words without an error put the WER below 3%. No log-likelihood makes it "Better"."""
    comparison = Comparison(Change(0, 0, -200 / words, 200 / words), moved(9, 1), None, words, True)
    assert decide(comparison).outcome == outcome


@pytest.mark.parametrize("errors", [None, moved(1, 2)])
def test_a_few_seconds_never_show_that_there_is_no_gain(errors):
    assert decide(evidence(errors, moved(-9, 1), seconds=60)).outcome == "no gain"
    assert decide(evidence(errors, moved(-9, 1), seconds=5)).outcome == "cannot tell"


def test_a_gain_stops_the_test_early_only_at_one_and_a_half_margins():
    for errors, score, stops in [(-1.4, 1.4, False), (-1.6, 0, True), (-1.1, 1.6, True)]:
        comparison = evidence(moved(errors, 1), moved(score, 1), score_error=0)
        assert decide(comparison).is_better and is_settled(comparison) == stops


@pytest.mark.parametrize(("errors", "score", "stops"), [(-0.2, 1.6, True), (-0.2, 1.4, False), (0.1, 9, False)])
def test_a_costly_test_stops_on_the_likelihood_unless_the_errors_rise(errors, score, stops):
    comparison = evidence(moved(errors, 6), moved(score, 1), score_error=0)
    assert is_clear_gain_in_likelihood(comparison) == stops and not is_settled(comparison)


@pytest.mark.parametrize("num_speakers", [1, 7, 150])
def test_a_costly_test_starts_small_with_every_speaker_and_ends_with_all(num_speakers):
    sample = [segment(str(number), speaker=str(number % num_speakers)) for number in range(450)]
    parts = list(_doubling_parts(sample))
    assert total_seconds(parts[0]) == pytest.approx(max(150, 2 * num_speakers), rel=0.1)
    assert len(by_speaker(parts[0])) == num_speakers
    assert len(parts) <= 4 and parts[-1] == sample


def test_words_are_located_only_where_both_neighbours_continue_them():
    hypotheses = dict(zip("abcdefg", [(1, 2), (3,), (4, 5), (6,), (8,), (9,), ()], strict=True))
    segments = [segment(key, recording="story") for key in hypotheses]
    assert locate_words(segments, hypotheses, {"story": tuple(range(1, 12))}) == {"b": (3,), "c": (4, 5)}
    assert locate_words(segments, hypotheses, {"story": (11, 2, 3, 4, 55)}) == {}


def test_the_verdict_gives_each_figure_with_its_interval():
    comparison = evidence(Change(50, 40, -14, -6), Change(-5000, -4810, 160, 220))
    tested = Evidence(None, [segment("a")], comparison, "Cross-validation", "the old model", frame_seconds=0.01)
    baseline, errors, score = describe_verdict(tested, [], "somewhere").splitlines()[3:6]
    assert "the old model" in baseline
    assert re.findall(r"[-+]?\d+\.\d+", errors) == ["50.0", "40.0", "-10.0", "-14.0", "-6.0"]
    assert re.findall(r"[-+]?\d+\.\d+", score) == ["-50.00", "-48.10", "+1.90", "+1.60", "+2.20"]


def test_noise_is_never_better_unless_most_of_its_words_are_recognised():
    fewer_insertions, recognised = Change(180, 105, -90, -60), Change(70, 20, -60, -40)
    assert decide(evidence(None, moved(9, 1), sounds_like_speech=False)).reason is Reason.NO_SPEECH
    assert decide(evidence(fewer_insertions, moved(9, 1), sounds_like_speech=False)).reason is Reason.NO_SPEECH
    assert decide(evidence(recognised, moved(9, 1), sounds_like_speech=False)).is_better


def test_transcripts_that_agree_only_by_chance_decide_nothing():
    for errors in (Change(120, 100, -30, -10), Change(100, 99, -9, 7), Change(100, 120, 10, 30)):
        assert decide(evidence(errors, moved(9, 1))).outcome != "cannot tell"
        comparison = evidence(errors, moved(9, 1), agrees_only_by_chance=True)
        assert decide(comparison) == ("cannot tell", Reason.UNSUITED_TRANSCRIPTS)
        assert "shuffled" in describe_check(comparison, [segment("a"), segment("b")], "somehow", ["Written."])


@pytest.mark.parametrize("num_speakers", [1, 5, 20])
@pytest.mark.parametrize("is_network", [True, False])
def test_chance_is_seldom_taken_for_a_gain(num_speakers, is_network):
    """A network's score also errs for each speaker, and its confidence is a toss-up. GMMs have neither."""
    random = np.random.default_rng(0)
    own_error = search.score_error(0.85) if is_network else 0.0
    segments = [segment(str(number), speaker=str(number % num_speakers)) for number in range(40)]
    before = {each.key: Hypothesis("yes", 0, [0.5] * is_network) for each in segments}
    gains = []
    for _ in range(400):
        bias = random.normal(0, own_error, num_speakers)
        after = {
            each.key: Hypothesis("yes", 2 * random.normal(bias[int(each.speaker)], 1), random.random(int(is_network)))
            for each in segments
        }
        gains.append(decide(tally(segments, [before, after]).compare(0, 1, own_error)).is_better)
    assert np.mean(gains) < 0.025


@pytest.mark.parametrize(("num_speakers", "rise", "is_better"), [(9, 4, False), (10, 4, True), (10, 1.4, False)])
def test_only_many_speakers_overrule_the_confidence(num_speakers, rise, is_better):
    comparison = evidence(None, moved(rise, 1), LESS_SURE, num_speakers=num_speakers)
    assert decide(comparison).is_better == is_settled(comparison) == is_better
    assert needs_confidence(evidence(None, moved(rise, 1), num_speakers=num_speakers)) == (not is_better)


def test_few_sentences_are_left_out_one_at_a_time_and_many_by_halves():
    few, many = ([segment(str(number)) for number in range(count)] for count in (5, 50))
    assert sorted(assign_folds(few, count_folds(few)).values()) == [0, 1, 2, 3, 4]
    assert sorted(assign_folds(many, count_folds(many)).values()) == [0] * 25 + [1] * 25


@pytest.mark.parametrize("seed", range(5))
def test_a_sentences_readings_stay_in_one_half_and_each_speaker_in_both(seed):
    random = np.random.default_rng(seed)
    segments = [
        segment(f"{speaker}-{sentence}", f"sentence {sentence}", speaker=speaker)
        for speaker in "abcdefgh"
        for sentence in random.permutation(8)[:7]
    ]
    stutterer = [segment(f"z-{number}", "again", speaker="z") for number in range(2)]
    fold_of = assign_folds(segments + stutterer, 2)
    assert len({(each.utterance.transcript, fold_of[each.key]) for each in segments}) == 8
    assert len({(each.speaker, fold_of[each.key]) for each in segments + stutterer}) == 18


def test_two_sentences_that_change_alike_prove_nothing():
    segments = [segment(key, "one two three") for key in "ab"]
    systems = [{key: Hypothesis(text, 1) for key in "ab"} for text in ("one two tree", "one two three")]
    assert not tally(segments, systems).compare(0, 1).errors.clearly_falls


def test_recording_is_asked_for_only_while_it_can_help():
    def advice(score):
        return describe_check(
            evidence(None, score, LESS_SURE), [segment(str(number)) for number in range(30)], "somehow", []
        )

    assert "record about 3 minutes more" in advice(moved(1, 2))  # four times the speech halves the noise
    assert "record about" not in advice(moved(1, 0.5)) and "transcribe about 10 minutes" in advice(moved(1, 0.5))


def test_the_search_spares_whole_recordings_for_the_check():
    short = [segment(key, speaker="ann") for key in "abc"]
    long = [segment(key, recording="story", speaker="bo") for key in "de"]
    assert search.split_for_search(short + long) == ([*short[:2], long[0]], short[2:])


@pytest.mark.parametrize("best", [0.6, 0.73, 0.87, 0.96, 1.0, 1.18, 1.6])
def test_climbing_finds_the_peak_of_a_parabola(best):
    tried = [1.0]
    while True:
        quality = -(np.log(np.array(tried) / best) ** 2)
        further = search.next_warp(tried, quality)
        if further is None:
            break
        tried = sorted([*tried, further])
    assert search.peak(tried, quality) == np.clip(best, 0.7, 1.4)
    assert len(tried) == 3 or not 0.85 < best < 1.05


@pytest.mark.parametrize(("num_segments", "best"), [(40, 1), (8, 0)])
def test_errors_overrule_the_score_only_where_they_are_clear(num_segments, best):
    segments = [segment(str(number), "yes") for number in range(num_segments)]
    scores_well = {each.key: Hypothesis("no" if int(each.key) % 4 == 0 else "yes", 2) for each in segments}
    is_right = {each.key: Hypothesis("yes", 1) for each in segments}
    assert search.warp_quality(tally(segments, [scores_well, is_right])).argmax() == best
