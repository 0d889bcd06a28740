"""Kaldi's steps/ and utils/ take what we write. test_kaldi_programs.py has the tests that need only its programs."""

import shutil

import numpy as np
import pytest
from running import ROOT, bash, contents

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
