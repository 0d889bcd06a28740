"""Kaldi's steps/ and utils/ take what we write. test_kaldi_programs.py has the tests that need only its programs."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from lattices import make_graph_dir
from running import FIXTURES, ROOT, VOSK_FIXTURES, bash, contents

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.kaldi.tables.reading import read_numbers

DIGITS = """
utils/subset_data_dir.sh --utt-list data/children/digits.list data/children data/digits
for system in mono tri_lda; do
  mkdir -p exp/$system/graph
  cp -r data/lang/{words.txt,phones.txt,phones} exp/$system/graph
  cp exp/$system/HCLG_digits.fst exp/$system/graph/HCLG.fst
done
"""
DECODE = "--acwt 0.05 --beam 20 --lattice-beam 1 --skip-scoring true"


def lattice_wer(directory):
    bash(
        f"gunzip -c {directory}/lat.*.gz | lattice-best-path --acoustic-scale=0.05 ark:- ark,t:-"
        " | utils/int2sym.pl -f 2- data/lang/words.txt >hyp"
    )
    return vtln.score("data/digits", "hyp").wer


@pytest.mark.parametrize("system", ["mono", "tri_lda"])
def test_decode_sh_takes_the_transforms_and_the_data(kaldi_recipe, system):
    bash(f"""{DIGITS}
        kaldi-vtlnlt estimate data/children data/lang exp/{system}_ali_adapt exp/vtln
        steps/decode.sh --nj 2 {DECODE} exp/{system}/graph data/digits exp/{system}/plain
        steps/decode.sh --nj 2 {DECODE} --transform-dir exp/vtln exp/{system}/graph data/digits exp/{system}/trans
        kaldi-vtlnlt apply data/children exp/vtln data/warped
        utils/validate_data_dir.sh data/warped
        utils/subset_data_dir.sh --utt-list data/children/digits.list data/warped data/warped_digits
        steps/decode.sh --nj 2 {DECODE} exp/{system}/graph data/warped_digits exp/{system}/applied""")
    unadapted = lattice_wer(f"exp/{system}/plain")
    assert lattice_wer(f"exp/{system}/trans") < 0.8 * unadapted
    assert lattice_wer(f"exp/{system}/applied") < 0.8 * unadapted


def test_kaldis_lvtln_tools_take_our_lvtln(kaldi_recipe):
    bash(f"""{DIGITS}
        kaldi-vtlnlt make-lvtln exp/mono/final.lvtln
        cp exp/mono/final.mdl exp/mono/final.alimdl
        steps/decode_lvtln.sh --nj 2 --skip-scoring true exp/mono/graph data/digits exp/mono/lvtln""")
    theirs, regular = read_numbers("exp/mono/lvtln/final.warp"), read_numbers("exp/lvtln/spk2warp.filterbank")
    assert np.mean([abs(warp - regular[speaker]) for speaker, warp in theirs.items()]) < 0.1


def test_the_two_pass_script(kaldi_recipe):
    shutil.copytree(ROOT / "local", "local")
    bash(f"""{DIGITS}
        local/decode_two_pass.sh --nj 2 --acwt 0.05 --decode-opts "--beam 20 --lattice-beam 3 --skip-scoring true" \
          exp/mono/graph data/digits exp/mono/decode""")
    assert lattice_wer("exp/mono/decode") < 0.8 * lattice_wer("exp/mono/decode.si")


def test_our_lang_directory_is_valid(kaldi_scripts, synthetic, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kaldi_scripts()
    bash(f"utils/validate_lang.pl {synthetic}/lang_test")


def test_split_data_splits_as_kaldi_does(kaldi_scripts, kaldi_files_copy):
    kaldi_scripts()
    bash("""cp -r data/children data/copy
        utils/split_data.sh data/children 3
        kaldi-vtlnlt split-data --nj=3 data/copy data/copy/split3""")
    ours, theirs = contents("data/copy/split3"), contents("data/children/split3")
    assert ours.keys() == theirs.keys()
    for name in theirs:
        assert ours[name].split() == theirs[name].split()


@pytest.fixture
def small_recipe(kaldi_scripts, kaldi_files_copy):
    """A recipe with the synthetic children, and Kaldi's usual scoring."""
    kaldi_scripts()
    make_graph_dir("tri_sat")
    bash("mkdir local; ln -s ../steps/score_kaldi.sh local/score.sh; cp data/lang/G_digits.fst data/lang/G.fst")


def best_wer(directory):
    return float(Path(directory, "scoring_kaldi/best_wer").read_text().split()[1])


def test_kaldis_scripts_follow_decode_vtln(small_recipe):
    bash("""decode_vtln.sh --nj 3 --cmd "run.pl --mem 1G" exp/tri_sat/graph data/children exp/tri_sat/vtln
        steps/get_ctm.sh data/children data/lang exp/tri_sat/vtln
        steps/lmrescore.sh data/lang data/lang data/children exp/tri_sat/vtln exp/tri_sat/rescored
        steps/decode.sh --nj 3 --model exp/tri_sat/final.alimdl --transform-dir exp/tri_sat/vtln \
          exp/tri_sat/graph data/children exp/tri_sat/again
        steps/decode_fmllr.sh --nj 3 --si-dir exp/tri_sat/vtln exp/tri_sat/graph data/children exp/tri_sat/fmllr""")
    wers = {name: best_wer(f"exp/tri_sat/{name}") for name in ("vtln.si", "vtln", "rescored", "again", "fmllr")}
    assert wers["vtln.si"] > 40 and wers["fmllr"] < 5 and wers["vtln"] == wers["rescored"] == wers["again"] < 5
    ctm = Path("exp/tri_sat/vtln/score_12/children.ctm").read_text().splitlines()
    assert len({line.split()[0] for line in ctm}) == 48
    for name, wer in wers.items():
        assert vtln.score("data/children", f"exp/tri_sat/{name}").wer == pytest.approx(wer, abs=0.01)


def test_kaldis_training_takes_our_alignments_with_their_transforms(small_recipe):
    bash("""kaldi-vtlnlt estimate data/children data/lang exp/tri_sat_ali_adapt exp/vtln
        kaldi-vtlnlt align --nj=3 --transform-dir=exp/vtln data/children data/lang exp/tri_sat exp/ali
        steps/train_map.sh data/children data/lang exp/ali exp/map >map.log
        steps/decode.sh --nj 2 --skip-scoring true --transform-dir exp/vtln exp/tri_sat/graph data/children \
          exp/map/decode
        steps/train_sat.sh --num-iters 4 --fmllr-iters 2 --realign-iters 3 100 200 data/children data/lang \
          exp/ali exp/sat >sat.log""")
    assert "sing transforms from exp/ali" in Path("map.log").read_text()
    assert "sing transforms from exp/ali" in Path("sat.log").read_text()
    assert vtln.score("data/children", "exp/map/decode").wer < 5
    for job in (1, 2, 3):
        for log in (f"exp/map/log/acc.{job}.log", f"exp/sat/log/acc.3.{job}.log"):
            assert ", 0 with errors" in Path(log).read_text()


def test_kaldis_scripts_take_the_system_and_data_of_adapt(small_recipe):
    """The recordings are FLAC, which Kaldi cannot read without a command in wav.scp."""
    printed = bash(f"""
        steps/train_sat.sh --num-iters 3 --fmllr-iters 2 --realign-iters "" 60 120 data/children data/lang \
          exp/tri_lda_ali_adapt exp/sat >/dev/null 2>&1
        cp exp/sat/final.mat exp/sat/full.mat
        kaldi-vtlnlt adapt --write-anyway=true --nj=1 exp/sat {VOSK_FIXTURES}/recordings exp/out 2>/dev/null
        utils/validate_data_dir.sh exp/out/data
        utils/copy_data_dir.sh exp/out/data data/again
        steps/make_mfcc.sh --nj 2 --mfcc-config exp/out/data/conf/mfcc.conf data/again
        steps/compute_cmvn_stats.sh data/again
        steps/align_fmllr.sh --nj 2 data/again data/lang exp/out exp/ali
        utils/mkgraph.sh data/lang exp/out exp/out/graph
        decode_vtln.sh --nj 2 --skip-scoring true exp/out/graph exp/out/data exp/out/decode""")
    assert "No such file" not in printed.stderr and Path("exp/ali/full.mat").exists()
    assert read_numbers("data/again/utt2num_frames") == read_numbers("exp/out/data/utt2num_frames")
    assert vtln.score("exp/out/data", "exp/out/decode").wer < 20


def test_kaldis_scripts_take_what_adapt_makes_of_an_mfa_model(small_recipe):
    """MFA's models come with no lang directory, so the graph is a loop of one HMM state."""
    aligner = FIXTURES.parent / "aligner"
    bash(f"""kaldi-vtlnlt adapt --nj=1 --dictionary={aligner}/digits.dict {aligner}/men.zip \\
          {VOSK_FIXTURES}/recordings exp/out
        utils/validate_data_dir.sh exp/out/data
        mkdir graph
        printf '0 0 1 0\\n0\\n' | fstcompile >graph/HCLG.fst
        cp -r data/lang/{{words.txt,phones.txt,phones}} graph
        steps/decode.sh --nj 2 --skip-scoring true --transform-dir exp/out graph exp/out/data exp/out/decode""")
    assert "Done 20 utterances, failed for 0" in Path("exp/out/decode/log/decode.2.log").read_text()


def test_kaldis_training_follows_our_monophones(kaldi_scripts, synthetic, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kaldi_scripts()
    for name in ("train", "lang_test", "mono"):
        shutil.copytree(synthetic / name, name)
    printed = bash("""steps/align_si.sh --nj 2 train lang_test mono ali
        steps/train_deltas.sh --num-iters 2 --realign-iters "" 100 200 train lang_test mono tri
        utils/mkgraph.sh lang_test mono mono/graph""")
    assert "No such file" not in printed.stderr and Path("tri/final.mdl").exists()
