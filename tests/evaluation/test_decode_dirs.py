"""`score` on decode directories, and its comparison of two systems."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from lattices import decode_with_kaldi
from running import bash, cli, cli_error
from scipy.stats import ttest_rel

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.evaluation.scoring import Score


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


@pytest.fixture
def small(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write({"data/text": "a ONE TWO\nb <NOISE> TWO\nc ONE\n", "data/utt2spk": "a ann\nb bob\nc bob\n"})


def kaldis_wer_line(directory, lm_weight):
    return bash(f"""gunzip -c {directory}/lat.*.gz | lattice-best-path --lm-scale={lm_weight} ark:- ark,t:- |
        awk 'NR == FNR {{ word[$2] = $1; next }} {{ for (i = 2; i <= NF; i++) $i = word[$i] }} 1' \
          data/lang/words.txt - |
        compute-wer --text ark:data/children/text ark:-""").stdout.splitlines()[0]


def test_lattices_are_scored_as_kaldi_scores_them(kaldi, kaldi_files_copy, monkeypatch):
    decode_with_kaldi("tri_lda", "exp/tri_lda/decode")
    lines = {weight: kaldis_wer_line("exp/tri_lda/decode", weight) for weight in (*range(7, 18), 30)}
    at_30 = cli("score", "--min-lmwt=30", "data/children", "exp/tri_lda/decode").stdout
    assert at_30.split(",")[0] == lines.pop(30).split(",")[0]
    best = min(float(line.split()[1]) for line in lines.values())
    monkeypatch.chdir("exp")  # the log's path to words.txt is relative to the recipe
    write({"tri_lda/graph_other/words.txt": "<eps> 0\n"})
    assert vtln.score("../data/children", "tri_lda/decode").wer == pytest.approx(best, abs=0.01)

    shutil.rmtree("tri_lda/decode/log")
    assert "--words" in cli_error("score", "../data/children", "tri_lda/decode")
    assert "is not in" in cli_error("score", "--words=tri_lda/graph_other", "../data/children", "tri_lda/decode")
    shutil.rmtree("tri_lda/graph_other")
    assert vtln.score("../data/children", "tri_lda/decode").wer == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize(
    ("wer_file", "hypotheses", "text"),
    [
        ("wer_9_0.5", "scoring_kaldi/penalty_0.5/9.txt", "a ONE TWO\nb TWO\nc TWO\n"),
        ("wer_9_0.5", "scoring/9.0.5.tra", "a 1 2\nb 2\nc 2\n"),
        ("wer_9", "scoring/9.tra", "a 1 2\nb 2\nc 2\n"),
        ("wer_9", "scoring/9.txt", "a ONE TWO\nb TWO\nc TWO\n"),
    ],
)
def test_kaldis_best_scoring_is_taken_with_its_filtered_references(small, wer_file, hypotheses, text):
    write(
        {
            f"exp/decode/{wer_file}": "compute-wer --text\n%WER 25.00 [ 1 / 4, 0 ins, 0 del, 1 sub ]\n",
            "exp/decode/wer_10": "%WER 100.00 [ 4 / 4, 0 ins, 4 del, 0 sub ]\n",
            f"exp/decode/{hypotheses}": text,
            f"exp/decode/{hypotheses.split('/')[0]}/test_filt.txt": "a ONE TWO\nb TWO\nc ONE\n",
            "exp/graph/words.txt": "<eps> 0\nONE 1\nTWO 2\n",
        }
    )
    assert str(vtln.score("data", "exp/decode")) == "%WER 25.00 [ 1 / 4, 0 ins, 0 del, 1 sub ]"
    with pytest.raises(vtln.VtlnError, match="differently filtered references"):
        vtln.score("data", "exp/decode", baseline="data/text")


def test_an_undecoded_utterance_counts_as_deleted_but_other_data_is_refused(small):
    write({"decode/hyp.txt": "a ONE TWO\nb <NOISE> TWO\n", "other/hyp.txt": "a ONE\nx TWO\n"})
    result = cli("score", "data", "decode")
    assert result.stdout == "%WER 20.00 [ 1 / 5, 0 ins, 1 del, 0 sub ]\n" and "not decoded" in result.stderr
    assert "lacks the utterances b, c" in cli_error("score", "data", "other")
    assert "data: not a decode directory" in cli_error("score", "data", "data")


@pytest.mark.parametrize(("num_speakers", "unit"), [(12, "over speakers"), (2, "over the utterances")])
def test_the_interval_is_that_of_the_paired_t_test(small, num_speakers, unit):
    """With equally long references, the difference of the WERs is the mean difference of a speaker or utterance."""
    errors = np.random.default_rng(0).integers(0, [[[4]], [[9]]], (2, num_speakers, 5))
    keys = [f"s{speaker}-{number}" for speaker in range(num_speakers) for number in range(5)]
    write({"data/text": "".join(f"{key}{' A' * 10}\n" for key in keys)})
    write({"data/utt2spk": "".join(f"{key} {key.split('-')[0]}\n" for key in keys)})
    for name, counts in zip(("new", "old"), errors, strict=True):
        lines = [f"{key}{' A' * (10 - count)}\n" for key, count in zip(keys, counts.ravel(), strict=True)]
        write({f"{name}/hyp.txt": "".join(lines)})
    rates = 10 * (errors.mean(axis=2) if num_speakers > 10 else errors.reshape(2, -1))
    low, high = ttest_rel(*rates).confidence_interval()
    printed = cli("score", "--baseline=old/hyp.txt", "data", "new").stdout.splitlines()
    assert printed[:2] == [str(vtln.score("data", "new")), f"{vtln.score('data', 'old')} baseline"]
    assert f"{low:+.2f} to {high:+.2f}" in printed[2] and unit in printed[2] and "is lower" in printed[2]


def test_the_p_value_pairs_speakers_by_name():
    def score(speakers, words, errors):
        return Score(list(speakers), np.array(words), np.outer(errors, [0, 0, 1]))

    first = score("abc", [5, 6, 7], [1, 2, 3])
    assert first.p_value(score("cba", [7, 6, 5], [3, 2, 1])) == 1
    for other, cause in [
        (score("abd", [5, 6, 7], [0, 0, 0]), "same speakers.* c, d"),
        (score("a", [5], [0]), "same speakers.* b, c"),
        (score("abc", [5, 9, 7], [0, 0, 0]), "same references.* b"),
    ]:
        with pytest.raises(vtln.VtlnError, match=cause):
            first.p_value(other)
