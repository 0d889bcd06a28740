"""Real Kaldi takes what we write."""

import shutil

import numpy as np
import pytest
from running import ROOT, bash
from tables import stacked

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


@pytest.mark.parametrize("binary", ["true", "false"])
def test_copy_matrix_and_transform_feats(kaldi_recipe, binary):
    bash(f"""kaldi-vtlnlt matrix --warp=0.85 --method=claes --binary={binary} - | copy-matrix - copy.mat
        transform-feats copy.mat scp:tables/cm.scp ark:theirs
        kaldi-vtlnlt transform-feats copy.mat scp:tables/cm.scp ark:- | copy-feats ark:- ark:ours""")
    np.testing.assert_allclose(stacked("ark:ours"), stacked("ark:theirs"), atol=1e-4)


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


def test_kaldi_reads_the_embedded_engines_files(kaldi, voices, synthetic, tmp_path):
    vtln.decode("graph", "test", "mono", tmp_path / "ours")
    features = "ark:apply-cmvn --utt2spk=ark:test/utt2spk scp:test/cmvn.scp scp:test/feats.scp ark:- |"
    features += " add-deltas ark:- ark:- |"
    bash(f"""
        gmm-decode-faster --acoustic-scale=0.0833 --beam=12 --max-active=3000 mono/final.mdl graph/HCLG.fst \
          "{features}" ark,t:- | int2sym.pl -f 2- lang/words.txt >{tmp_path}/theirs
        gmm-align --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=10 --retry-beam=200 mono/tree mono/final.mdl \
          lang/L.fst "{features}" "ark:sym2int.pl -f 2- lang/words.txt test/text |" ark,t:{tmp_path}/theirs.ali
        gunzip -c ali/ali.*.gz | copy-int-vector ark:- ark,t:{tmp_path}/ours.ali
        cd {tmp_path} && ln -s {kaldi}/egs/wsj/s5/utils && touch path.sh
        utils/validate_lang.pl {synthetic}/lang_test""")
    assert (tmp_path / "theirs").read_text().split() == (tmp_path / "ours/hyp.txt").read_text().split()
    ours, theirs = (np.array((tmp_path / f"{name}.ali").read_text().split()) for name in ("ours", "theirs"))
    assert (ours == theirs).mean() > 0.99
