import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
from benchmark import word_error_rate

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.engine.alignment import ForcedAligner
from kaldi_vtlnlt.engine.bindings import read_fst
from kaldi_vtlnlt.engine.decoding import Search, best_path, search_features
from kaldi_vtlnlt.engine.system import System
from kaldi_vtlnlt.gmm.likelihood import Scorer
from kaldi_vtlnlt.kaldi.data.datadir import DataDir, with_transcripts
from kaldi_vtlnlt.kaldi.model.expdir import alignment_files
from kaldi_vtlnlt.kaldi.tables.reading import read_table
from kaldi_vtlnlt.kaldi.tables.values import read_integers

WIDE_BEAMS = {"beam": 400, "retry_beam": 1000}  # as in tests/fixtures/make.sh


def alignments(directory):
    return {
        key: value for file in alignment_files(directory) for key, value in read_table(f"ark:{file}", read_integers)
    }


@pytest.mark.parametrize(
    ("files", "system", "beams"),
    [("kaldi_files", "mono", WIDE_BEAMS), ("kaldi_files", "tri_lda", WIDE_BEAMS), ("reference", "tri_lda", {})],
)
def test_alignments_equal_kaldis(request, tmp_path, files, system, beams):
    request.getfixturevalue(files)
    vtln.subset_data("data/children", "data/children/adapt.list", tmp_path / "data")
    vtln.align(tmp_path / "data", "data/lang", f"exp/{system}", tmp_path / "ali", **beams)
    ours, theirs = alignments(tmp_path / "ali"), alignments(f"exp/{system}_ali_adapt")
    in_both = ours.keys() & theirs.keys()
    assert len(in_both) > 0.97 * len(theirs)
    assert np.concatenate([ours[key] == theirs[key] for key in in_both]).mean() > 0.97


def test_scoring_inside_the_beam_aligns_as_scoring_every_pdf(kaldi_files):
    data = with_transcripts(DataDir.read("data/children"), "data/lang")
    system = System.read(data, "exp/tri_lda", None)
    aligner = ForcedAligner(system.model, "exp/tri_lda/tree", "data/lang")
    for _, utterance, features in system.features(data.speakers[:1]):
        found = aligner.align_words(utterance.words, features, [10, 400])
        expected = aligner.align(aligner.compile(utterance.words), features, [10, 400])
        assert found.alignment.tolist() == expected.alignment.tolist()
        assert found.cost == pytest.approx(expected.cost, rel=1e-5)
    assert aligner.align_words(utterance.words, features[:2], [400]) is None
    assert aligner.align_words(utterance.words, features[:0], [400]) is None


def test_a_search_on_every_third_frame_gives_its_paths_exact_cost(kaldi_files):
    data = DataDir.read("data/children")
    system = System.read(data, "exp/mono", None)
    transitions, scorer = system.model.transitions, Scorer(system.model.gmms)
    graph, search = read_fst("exp/mono/HCLG_digits.fst"), Search(beam=1000)
    for _, _, features in itertools.islice(system.features(data.speakers), 4):
        exact = search_features(graph, transitions, scorer, features, search)
        found = search_features(graph, transitions, scorer, features, search, stride=3)
        # Under scores that rule out any other pdf, the decoder must find the same cost.
        is_on_path = transitions.pdf[found.alignment][:, None] == np.arange(scorer.gmms.num_pdfs)
        forced = best_path(graph, transitions, np.where(is_on_path, scorer.log_likelihoods(features), -1e4), *search)
        assert found.cost == pytest.approx(forced.cost, rel=1e-4)
        assert exact.cost - 0.01 < found.cost < exact.cost + search.acoustic_scale * len(features)


def test_hypotheses_equal_kaldis(kaldi_files, tmp_path):
    shutil.copyfile("exp/mono/HCLG_digits.fst", tmp_path / "HCLG.fst")
    shutil.copyfile("data/lang/words.txt", tmp_path / "words.txt")
    vtln.decode(tmp_path, "data/children", "exp/mono", tmp_path / "out", acoustic_scale=0.05, beam=20)
    assert (tmp_path / "out/hyp.txt").read_text().split() == Path("exp/mono/hyp_digits.txt").read_text().split()


@pytest.mark.parametrize("system", ["mono", "tri_lda"])
def test_our_graph_decodes_like_kaldis(kaldi_files, tmp_path, system):
    expected = word_error_rate(tmp_path, "digits", system)
    vtln.make_grammar("data/lang", tmp_path / "benchmark/data/text", tmp_path / "lang", kind="loop")
    vtln.make_graph(tmp_path / "lang", f"exp/{system}", tmp_path / "graph")
    vtln.decode(
        tmp_path / "graph", tmp_path / "benchmark/data", f"exp/{system}", tmp_path / "out", acoustic_scale=0.05, beam=20
    )
    assert vtln.score(tmp_path / "benchmark/data", tmp_path / "out/hyp.txt").wer == pytest.approx(expected, abs=0.4)


def test_a_trained_model_recognises_its_speakers(voices, tmp_path):
    vtln.decode("graph", "train", "mono", tmp_path)
    assert vtln.score("train", tmp_path / "hyp.txt").wer < 6
    # 150 were asked for. As in Kaldi, a state keeps its Gaussians when its share of them shrinks.
    assert 120 < len(vtln.read_model("mono/final.mdl").gmms.weights) <= 155


def test_training_is_repeatable(voices, tmp_path):
    for name in "ab":
        vtln.train_mono("train", "lang", tmp_path / name, totgauss=150, num_iters=4)
    assert (tmp_path / "a/final.mdl").read_bytes() == (tmp_path / "b/final.mdl").read_bytes()


def test_a_graph_of_another_model_is_refused(kaldi_files, tmp_path):
    shutil.copyfile("exp/tri_lda/HCLG_digits.fst", tmp_path / "HCLG.fst")
    shutil.copyfile("data/lang/words.txt", tmp_path / "words.txt")
    with pytest.raises(vtln.VtlnError, match="another model"):
        vtln.decode(tmp_path, "data/children", "exp/mono", tmp_path / "out")


def test_lexicons_as_people_save_them_and_homophones(voices, synthetic, tmp_path):
    shutil.copytree("corpus/dict", tmp_path / "dict")
    lexicon = (synthetic / "corpus/dict/lexicon.txt").read_text() + "TOO T UW\nTOOTH T UW TH\n"
    (tmp_path / "dict/lexicon.txt").write_bytes(lexicon.replace(" ", "\t").replace("\n", "\r\n\r\n").encode("utf-16"))
    vtln.prepare_lang(tmp_path / "dict", tmp_path / "lang")
    vtln.make_grammar(tmp_path / "lang", "train/text", tmp_path / "lang_test")
    vtln.make_graph(tmp_path / "lang_test", "mono", tmp_path / "graph")
    vtln.decode(tmp_path / "graph", "train", "mono", tmp_path / "out")
    assert vtln.score("train", tmp_path / "out/hyp.txt").wer < 6
