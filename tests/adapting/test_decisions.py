"""Counting errors, intervals, the rule for a gain, and the search for a network's warp."""

import kaldialign
import numpy as np
import pytest
from scipy import stats

from kaldi_vtlnlt.adapting.check.comparison import Comparison, Hypothesis, errors_by_piece, tally, words_covered
from kaldi_vtlnlt.adapting.check.verdict import word_verdict
from kaldi_vtlnlt.adapting.corpus.pieces import Piece
from kaldi_vtlnlt.adapting.corpus.recordings import Recording
from kaldi_vtlnlt.adapting.network import search
from kaldi_vtlnlt.evaluation.intervals import Change, paired_change
from kaldi_vtlnlt.kaldi.data.datadir import Utterance


def distance(said, heard):
    return kaldialign.edit_distance(said, heard)["total"] if said else len(heard)


def piece(key, transcript=None, recording=None, is_last=True, speaker="ann"):
    return Piece(key, Recording(Utterance(recording or key, ""), speaker, transcript), "", 2.0, True, is_last)


@pytest.mark.parametrize("seed", range(20))
def test_errors_of_pieces_sum_to_those_of_the_whole(seed):
    random = np.random.default_rng(seed)
    said = random.choice(list("abc"), random.integers(15)).tolist()
    pieces = [random.choice(list("abc"), random.integers(4)).tolist() for _ in range(4)]
    heard = [word for each in pieces for word in each]
    words, errors = errors_by_piece(said, pieces)
    assert (words.sum(), errors.sum()) == (len(said), distance(said, heard))

    assert words_covered([*heard, *said], heard) == len(heard)


def test_a_badly_recognised_start_is_held_to_about_the_words_that_were_said():
    random = np.random.default_rng(0)
    said = random.integers(100, size=1500).astype(str).tolist()
    # Of the first 1,000 words, a third is lost, and half of the rest is wrong.
    heard = [word if random.random() < 0.5 else "wrong" for word in said[:1000] if random.random() < 2 / 3]
    assert words_covered(said, heard) == pytest.approx(1000, rel=0.15)


def test_the_start_of_a_recording_is_held_to_the_start_of_its_transcript():
    pieces = [piece(key, "One, two. Three, four. Five six seven.", "story", is_last=False) for key in "ab"]
    before = {"a": Hypothesis("ONE TOO", 1), "b": Hypothesis("THREE FOR", 1)}
    after = {"a": Hypothesis("ONE TWO <unk>", 1), "b": Hypothesis("THREE FOUR", 1)}
    comparison = tally(pieces, [before, after]).compare(0, 1)
    assert (comparison.words, comparison.errors[:2]) == (4, (50, 0))


def test_noise_and_failed_pieces_have_no_score():
    pieces = [piece(key) for key in "abc"]
    before = {"a": Hypothesis("yes", 10), "b": Hypothesis("", 10), "c": Hypothesis("", None)}
    after = {"a": Hypothesis("yes", 8), "b": Hypothesis("[noise]", 99), "c": Hypothesis("no", 99)}
    assert tally(pieces, [before, after]).compare(0, 1).score == (5, 4, -np.inf, np.inf)


@pytest.mark.parametrize("num_speakers", [3, 12])
def test_the_interval_is_students_over_speakers_if_there_are_enough(num_speakers):
    before, after = np.random.default_rng(0).normal(size=(2, 36))
    change = paired_change(before, after, np.ones(36), np.repeat(np.arange(num_speakers), 36 // num_speakers))
    if num_speakers == 12:
        before, after = before.reshape(12, 3).mean(axis=1), after.reshape(12, 3).mean(axis=1)
    np.testing.assert_allclose(change[2:], stats.ttest_rel(after, before).confidence_interval())


def moved(by, margin):
    return Change(50, 50 + by, by - margin, by + margin)


SURER, LESS_SURE = (0.6, 0.62), (0.6, 0.58)


@pytest.mark.parametrize(
    ("errors", "score", "confidence", "is_mostly_transcribed", "answer"),
    [
        (None, moved(1, 1), SURER, False, "Better. Adapted, the model suits"),
        (None, moved(1, 1), LESS_SURE, False, "Cannot tell"),
        (None, moved(4, 1), LESS_SURE, False, "Cannot tell"),
        (None, moved(0.4, 0.01), SURER, False, "Cannot tell"),  # however well one speaker's pieces agree
        (None, moved(-1, 1), SURER, False, "No gain"),
        (None, moved(-1, 5), SURER, False, "Cannot tell"),
        (None, moved(1, 1), None, False, "Cannot tell"),
        (None, moved(2, 1), None, False, "Better"),
        (None, None, None, False, "Cannot tell. No word was recognised"),
        (moved(-2, 1), moved(-2, 1), LESS_SURE, True, "Better. Adapted, the model makes fewer mistakes"),
        (moved(2, 1), moved(4, 1), SURER, False, "No gain. Adapted, the model would make more"),
        (moved(-2, 3), moved(1, 1), LESS_SURE, True, "Better"),
        (moved(-2, 3), moved(-2, 1), SURER, True, "Cannot tell"),
        (moved(0, 1), moved(4, 1), SURER, True, "No gain. Adapted, the model would make about as many"),
        (moved(0, 9), moved(4, 1), SURER, True, "Cannot tell"),
        (moved(2, 30), moved(1, 1), SURER, False, "Better"),
    ],
)
def test_the_three_outcomes(errors, score, confidence, is_mostly_transcribed, answer):
    comparison = Comparison(errors, score, confidence, 100, is_mostly_transcribed, score_error=0.5)
    verdict = word_verdict(comparison, [piece("a"), piece("b")], "somehow", ["Written."])
    assert verdict.startswith(answer) and answer.lower().startswith(comparison.outcome.value)
    assert comparison.is_gain == answer.startswith("Better")
    assert ("To find out" in verdict) == answer.startswith("Cannot tell")


@pytest.mark.parametrize(
    ("warp", "pitch", "rise", "confidence", "is_gain"),
    [
        (0.85, 260, 1, LESS_SURE, True),
        (0.85, 260, 0.6, SURER, False),
        (0.85, 200, 2, SURER, False),
        (0.85, None, 2, SURER, False),
        (0.85, 200, 2.5, SURER, True),
        (0.85, 200, 2.5, LESS_SURE, False),
        (1.15, 260, 2.5, SURER, False),  # a high voice does not speak for a warp above 1
        (1.15, 120, 3.5, SURER, True),
    ],
)
def test_a_network_needs_more_evidence_for_an_adults_voice(warp, pitch, rise, confidence, is_gain):
    comparison = Comparison(None, moved(rise, 1), confidence, 0, False)  # the standard error is 0.71, or above 1 1.12
    assert search.judge_warp(comparison, warp, pitch).is_gain == is_gain


@pytest.mark.parametrize("num_speakers", [1, 5, 20])
def test_a_score_that_errs_for_each_speaker_is_seldom_taken_for_a_gain(num_speakers):
    random = np.random.default_rng(0)
    pieces = [piece(str(number), speaker=str(number % num_speakers)) for number in range(40)]
    before = {each.key: Hypothesis("yes", 0, [0.5]) for each in pieces}
    gains = []
    for _ in range(300):
        bias = random.normal(0, 0.5, num_speakers)
        scores = [2 * random.normal(bias[int(each.speaker)], 1) for each in pieces]
        after = {
            each.key: Hypothesis("yes", score, [random.random()]) for each, score in zip(pieces, scores, strict=True)
        }
        gains.append(tally(pieces, [before, after]).compare(0, 1, score_error=0.5).is_gain)
    assert np.mean(gains) < 0.1


@pytest.mark.parametrize(("num_speakers", "rise", "is_gain"), [(9, 4, False), (10, 4, True), (10, 1, False)])
def test_only_many_speakers_overrule_the_confidence(num_speakers, rise, is_gain):
    comparison = Comparison(None, moved(rise, 1), LESS_SURE, 0, False, num_speakers=num_speakers, score_error=0.5)
    assert comparison.is_gain == comparison.is_settled == is_gain


def test_two_sentences_that_change_alike_prove_nothing():
    pieces = [piece(key, "one two three") for key in "ab"]
    systems = [{key: Hypothesis(text, 1) for key in "ab"} for text in ("one two tree", "one two three")]
    assert not tally(pieces, systems).compare(0, 1).errors.clearly_falls


def test_recording_is_asked_for_only_while_it_can_help():
    def advice(score):
        comparison = Comparison(None, score, LESS_SURE, 0, False, score_error=0.5)
        return word_verdict(comparison, [piece(str(number)) for number in range(30)], "somehow", [])

    assert "record about 3 minutes more" in advice(moved(1, 2))  # four times the speech halves the noise
    assert "record about" not in advice(moved(1, 0.5)) and "transcribe about 10 minutes" in advice(moved(1, 0.5))


def test_the_search_spares_whole_recordings_for_the_check():
    short = [piece(key, speaker="ann") for key in "abc"]
    long = [piece(key, recording="story", speaker="bo") for key in "de"]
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


@pytest.mark.parametrize(("num_pieces", "best"), [(40, 1), (8, 0)])
def test_errors_overrule_the_score_only_where_they_are_clear(num_pieces, best):
    pieces = [piece(str(number), "yes") for number in range(num_pieces)]
    scores_well = {each.key: Hypothesis("no" if int(each.key) % 4 == 0 else "yes", 2) for each in pieces}
    is_right = {each.key: Hypothesis("yes", 1) for each in pieces}
    assert search.warp_quality(tally(pieces, [scores_well, is_right])).argmax() == best
