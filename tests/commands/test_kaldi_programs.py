"""Kaldi's programs read each kind of file that we write for them, and give our numbers. The speech is synthetic."""

from pathlib import Path

import numpy as np
import pytest
from running import bash
from tables import stacked

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.kaldi.model.gmm_files import read_gmm
from kaldi_vtlnlt.kaldi.tables.reading import read_numbers
from kaldi_vtlnlt.support.textfile import read_map

pytestmark = pytest.mark.usefixtures("kaldi")

BY_SPEAKER = "--utt2spk=ark:data/children/utt2spk"


def model_input(data, model):
    """The pipe that Kaldi's scripts give a model."""
    pipe = f"apply-cmvn --utt2spk=ark:{data}/utt2spk scp:{data}/cmvn.scp scp:{data}/feats.scp ark:- |"
    if not Path(model, "final.mat").exists():
        return f"{pipe} add-deltas ark:- ark:- |"
    pipe += f" splice-feats $(cat {model}/splice_opts) ark:- ark:- |"
    return f"{pipe} transform-feats {model}/final.mat ark:- ark:- |"


def recognised(model, graph, features, words):
    command = f"{features} gmm-decode-faster --acoustic-scale=0.0833 --beam=12 --max-active=3000"
    lines = bash(f"{command} {model} {graph} ark:- ark,t:-").stdout.splitlines()
    word_of = {number: word for word, number in read_map(words).items()}
    return {key: " ".join(word_of[number] for number in numbers) for key, *numbers in map(str.split, lines)}


def word_error_rate(model, graph, features):
    """Decode the children, and score them by both compute-wer and `score`."""
    hypotheses = recognised(model, graph, features, "data/lang/words.txt")
    Path("hyp").write_text("".join(f"{key} {text}\n" for key, text in hypotheses.items()))
    theirs = float(bash("compute-wer --text ark:data/children/text ark:hyp").stdout.split()[1])
    assert vtln.score("data/children", "hyp").wer == pytest.approx(theirs, abs=0.01)
    return theirs


@pytest.mark.parametrize("binary", ["true", "false"])
def test_a_matrix(kaldi_files_copy, binary):
    bash(f"""kaldi-vtlnlt matrix --warp=0.85 --method=claes --binary={binary} - | copy-matrix - copy.mat
        transform-feats copy.mat scp:tables/cm.scp ark:theirs
        kaldi-vtlnlt transform-feats copy.mat scp:tables/cm.scp ark:- | copy-feats ark:- ark:ours""")
    np.testing.assert_allclose(stacked("ark:ours"), stacked("ark:theirs"), atol=1e-4)


@pytest.mark.parametrize(("refine", "matrices"), [("none", "raw_trans.1"), ("auto", "refined_raw_trans.1")])
def test_raw_transforms_give_the_features_and_statistics_of_apply(kaldi_files_copy, refine, matrices):
    vtln.estimate("data/children", "data/lang", "exp/mono_ali_adapt", "out", refine=refine)
    vtln.apply("data/children", "out", "warped")
    bash(f"""transform-feats {BY_SPEAKER} ark:out/{matrices} scp:data/children/feats.scp ark:theirs
        copy-feats scp:warped/feats.scp ark:ours
        compute-cmvn-stats --spk2utt=ark:warped/spk2utt ark:theirs ark:their_stats
        copy-matrix scp:warped/cmvn.scp ark:our_stats""")
    np.testing.assert_allclose(stacked("ark:ours"), stacked("ark:theirs"), atol=1e-3)
    np.testing.assert_allclose(stacked("ark:our_stats"), stacked("ark:their_stats"), rtol=1e-4, atol=0.1)


@pytest.mark.parametrize("system", ["mono", "tri_lda", "tri_sat"])
def test_transforms_decode_as_in_our_decoder_and_lower_the_errors(kaldi_files_copy, system):
    vtln.estimate("data/children", "data/lang", f"exp/{system}_ali_adapt", "out", refine="auto")
    model_dir = "out" if system == "tri_sat" else f"exp/{system}"
    model, graph = f"{model_dir}/final.mdl", f"exp/{system}/HCLG_digits.fst"
    plain = model_input("data/children", model_dir)
    adapted = f"{plain} transform-feats {BY_SPEAKER} ark:out/trans.1 ark:- ark:- |"
    assert word_error_rate(model, graph, plain) > 2 * word_error_rate(model, graph, adapted)

    bash(f"mkdir graph; cp {graph} graph/HCLG.fst; cp data/lang/words.txt graph")
    vtln.decode("graph", "data/children", model_dir, "ours", transform_dir="out")
    assert read_map("ours/hyp.txt") == read_map("hyp")


def test_spk2warp_as_a_vtln_map(voices, tmp_path):
    vtln.estimate("test", "lang", "ali", tmp_path / "out")
    (tmp_path / "mfcc.conf").write_text("--use-energy=false\n--dither=0\n")
    vtln.make_feats(
        "corpus/test", tmp_path / "ours", mfcc_config=tmp_path / "mfcc.conf", vtln_map=tmp_path / "out/spk2warp"
    )
    bash(f"""compute-mfcc-feats --config={tmp_path}/mfcc.conf --vtln-map=ark:{tmp_path}/out/spk2warp \\
        --utt2spk=ark:test/utt2spk scp:corpus/test/wav.scp ark:{tmp_path}/theirs""")
    np.testing.assert_allclose(stacked(f"scp:{tmp_path}/ours/feats.scp"), stacked(f"ark:{tmp_path}/theirs"), atol=0.05)


def test_an_lvtln_file(kaldi_files_copy):
    vtln.make_lvtln("our.lvtln")
    features = f'"ark:{model_input("data/children", "exp/mono")}"'
    bash(f"""gmm-post-to-gpost exp/mono/final.mdl {features} ark:exp/lvtln/post.ark ark:- |
        gmm-est-lvtln-trans --logdet-scale=0 --spk2utt=ark:data/children/spk2utt exp/mono/final.mdl our.lvtln \\
          {features} ark:- ark:trans ark,t:warps""")
    vtln.estimate("data/children", "data/lang", "exp/mono_ali_adapt", "out", lvtln="our.lvtln", num_iters=1)
    assert read_numbers("out/spk2warp") == pytest.approx(read_numbers("warps"))
    # Kaldi's offsets lack each speaker's last frame. test_kaldi_systems.py compares those.
    np.testing.assert_allclose(stacked("ark:out/trans.1")[:, :-1], stacked("ark:trans")[:, :-1], atol=1e-5)


def test_a_speakers_model(kaldi_files_copy):
    vtln.adapt_means("data/children", "data/lang", "exp/mono_ali_adapt", "out")
    model = f"out/{read_map('out/spk2model')['child001']}"
    bash(f"gmm-compute-likes {model} ark:tables/deltas.ark ark:likes")
    gmms = vtln.read_model(model).gmms
    frames = stacked("ark:tables/deltas.ark")[:, None]
    of_gaussians = (np.log(gmms.precisions / (2 * np.pi)) - gmms.precisions * (frames - gmms.means) ** 2).sum(2) / 2
    expected = np.logaddexp.reduceat(of_gaussians + np.log(gmms.weights), gmms.starts[:-1], axis=1)
    np.testing.assert_allclose(stacked("ark:likes"), expected, rtol=1e-4)


def test_a_warped_lda_matrix(kaldi_files_copy):
    vtln.warp_model("exp/tri_lda", "new", warp=0.85)
    vtln.write_matrix("warp.mat", warp=0.85)
    warped = model_input("data/children", "exp/tri_lda").replace(
        "| splice", "| transform-feats warp.mat ark:- ark:- | splice"
    )
    bash(f"{warped} copy-feats ark:- ark:theirs; {model_input('data/children', 'new')} copy-feats ark:- ark:ours")
    np.testing.assert_allclose(stacked("ark:ours"), stacked("ark:theirs"), atol=1e-3)


def test_the_gmm_of_fast_vtn(kaldi_files_copy):
    vtln.fast_vtn("data/children", "out", train_data="data/children")
    bash("gmm-global-copy --binary=false out/final.dubm text.dubm")
    np.testing.assert_allclose(read_gmm("text.dubm").means, read_gmm("out/final.dubm").means, rtol=1e-4, atol=1e-5)


def test_the_output_of_adapt(voices, tmp_path):
    out = tmp_path / "out"
    assert vtln.adapt("mono", "corpus/test", out, lang="lang", graph="graph").helped
    features = model_input(out / "data", "mono")
    features += f" transform-feats --utt2spk=ark:{out}/data/utt2spk ark:{out}/trans.1 ark:- ark:- |"
    hypotheses = recognised(out / "final.mdl", "graph/HCLG.fst", features, "lang/words.txt")
    said = read_map("test/text")
    assert np.mean([hypotheses[key] == said[key] for key in said]) > 0.7


def test_the_embedded_engines_lang_model_graph_and_alignments(voices, tmp_path):
    vtln.decode("graph", "test", "mono", tmp_path / "ours")
    features = model_input("test", "mono")
    theirs = recognised("mono/final.mdl", "graph/HCLG.fst", features, "lang/words.txt")
    assert theirs == read_map(tmp_path / "ours/hyp.txt")

    ids = read_map("lang/words.txt")
    lines = [" ".join([key, *map(ids.get, text.split())]) + "\n" for key, text in read_map("test/text").items()]
    (tmp_path / "text.int").write_text("".join(lines))
    theirs = bash(f"""{features} gmm-align --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=10 --retry-beam=200 \\
        mono/tree mono/final.mdl lang/L.fst ark:- ark:{tmp_path}/text.int ark,t:-""").stdout.split()
    ours = bash("gunzip -c ali/ali.*.gz | copy-int-vector ark:- ark,t:-").stdout.split()
    assert (np.array(ours) == np.array(theirs)).mean() > 0.99

    # The first step of utils/mkgraph.sh. It ends only if the disambiguation symbols are right.
    graph = bash("fsttablecompose lang_test/L_disambig.fst lang_test/G.fst | fstdeterminizestar --use-log | fstprint")
    assert {ids[word] for text in read_map("train/text").values() for word in text.split()} <= {
        line.split()[3] for line in graph.stdout.splitlines() if len(line.split()) > 3
    }
