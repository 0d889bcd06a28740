"""Kaldi's adaptation methods on the reference systems."""

from __future__ import annotations

from pathlib import Path

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.evaluation.scoring import Score
from kaldi_vtlnlt.kaldi.model.expdir import copy_system

from . import reference, speakers
from .reference import RETRY_BEAM, Task
from .workspace import Workspace, once, run_kaldi

_BASIS_DIR = "exp/tri_sat_ali_train"
_LVTLN = f"{_BASIS_DIR}/final.lvtln"
_LDA = "splice-feats $(cat exp/tri_sat/splice_opts) ark:- ark:- | transform-feats exp/tri_sat/final.mat ark:- ark:- |"
_LATTICE_SCALE = 1 / 18  # in the middle of the acoustic scales at which the lattices are rescored
_LATTICE_BEAM = 4  # at Kaldi's usual 6, a pass over these hard sentences takes much longer


def monophone_lvtln(work: Workspace, data: str, ali_dir: str, out_dir: str) -> None:
    run_kaldi(f"local/adapt_kaldi.sh --lvtln exp/lvtln/final.lvtln {data} data/lang {ali_dir} {out_dir}")


def sat_lvtln(work: Workspace, data: str, ali_dir: str, out_dir: str) -> None:
    """Estimate LVTLN in one pass with final.alimdl, which is also the decoding model, as it is for our warp."""
    train = speakers.training_adults(work)
    reference.align(train, "tri_sat", _BASIS_DIR)
    once("lvtln", _train_sat_lvtln, f"{train}_audio")
    Path(out_dir).mkdir(parents=True, exist_ok=True)
    copy_system("exp/tri_sat", Path(out_dir), only_model="final.alimdl")
    features = _features(data)
    run_kaldi(f"""
        . local/engine.sh
        speech_posteriors {ali_dir} data/lang |
          gmm-post-to-gpost exp/tri_sat/final.alimdl "{features}" ark:- ark:- |
          gmm-est-lvtln-trans --logdet-scale=0 --spk2utt=ark:{data}/spk2utt exp/tri_sat/final.alimdl {_LVTLN} \\
            "{features}" ark,s,cs:- ark:{out_dir}/trans.1 ark,t:{out_dir}/lvtln_warps
        cp exp/tri_sat/final.alimdl {out_dir}
        echo 1 >{out_dir}/num_jobs""")


def _train_sat_lvtln(audio: str) -> None:
    """Fit the matrices of the warps 0.70 to 1.10 on every fifth utterance, as steps/train_lvtln.sh does after LDA."""

    def features_at(warp: float) -> str:
        return (
            f"ark,s,cs:compute-mfcc-feats --config=conf/mfcc.conf --subtract-mean=true --vtln-warp={warp:.2f}"
            f" scp:{_LVTLN}.scp ark:- | {_LDA}"
        )

    run_kaldi(f"""
        . local/engine.sh
        awk 'NR % 5 == 0' {audio}/wav.scp >{_LVTLN}.scp
        speech_posteriors {_BASIS_DIR} data/lang >{_LVTLN}.post
        copy-feats "{features_at(1)}" ark:{_LVTLN}.feats
        gmm-init-lvtln --dim=$(feat-to-dim ark:{_LVTLN}.feats -) --num-classes=41 --default-class=30 {_LVTLN}""")
    for number in range(41):
        warp = 0.7 + number / 100
        run_kaldi(
            f"gmm-train-lvtln-special --warp={warp:.2f} --normalize-var=true {number} {_LVTLN} {_LVTLN}"
            f' ark:{_LVTLN}.feats "{features_at(warp)}" ark:{_LVTLN}.post'
        )


def sat_fmllr(work: Workspace, data: str, ali_dir: str, out_dir: str) -> None:
    _one_pass("gmm-est-fmllr-gpost", "exp/tri_sat/final.mdl", data, ali_dir, out_dir)


def sat_basis_fmllr(work: Workspace, data: str, ali_dir: str, out_dir: str) -> None:
    """Estimate basis fMLLR, with a basis from the adults who are not held out."""
    train = speakers.training_adults(work)
    reference.align(train, "tri_sat", _BASIS_DIR)
    once("basis", run_kaldi, f"steps/get_fmllr_basis.sh {train} data/lang {_BASIS_DIR}")
    _one_pass("gmm-est-basis-fmllr-gpost", f"exp/tri_sat/final.mdl {_BASIS_DIR}/fmllr.basis", data, ali_dir, out_dir)


def sat_basis_fmllr_map(work: Workspace, data: str, ali_dir: str, out_dir: str) -> None:
    sat_basis_fmllr(work, data, ali_dir, out_dir)
    _map(data, out_dir)


def sat_fmllr_map(work: Workspace, data: str, ali_dir: str, out_dir: str) -> None:
    sat_fmllr(work, data, ali_dir, out_dir)
    _map(data, out_dir)


def _map(data: str, out_dir: str) -> None:
    """MAP-adapt the means of final.alimdl with Kaldi, after realigning with the transforms, as `adapt` does."""
    copy_system("exp/tri_sat", Path(out_dir), only_model="final.alimdl")
    vtln.align(data, "data/lang", out_dir, f"{out_dir}/ali", transform_dir=out_dir, retry_beam=RETRY_BEAM, nj=1)
    features = f"{_features(data)} transform-feats --utt2spk=ark:{data}/utt2spk ark:{out_dir}/trans.1 ark:- ark:- |"
    run_kaldi(f"""
        gmm-acc-stats-ali exp/tri_sat/final.alimdl "{features}" "ark:gunzip -c {out_dir}/ali/ali.1.gz |" - |
          gmm-ismooth-stats --smooth-from-model --tau=15 exp/tri_sat/final.alimdl - - |
          gmm-est --update-flags=m --remove-low-count-gaussians=false exp/tri_sat/final.alimdl - {out_dir}/final.mdl
        cp exp/tri_sat/final.alimdl {out_dir}""")


def _features(data: str) -> str:
    return f"ark,s,cs:apply-cmvn --utt2spk=ark:{data}/utt2spk scp:{data}/cmvn.scp scp:{data}/feats.scp ark:- | {_LDA}"


def _one_pass(program: str, models: str, data: str, ali_dir: str, out_dir: str) -> None:
    """Do as steps/align_fmllr.sh does: take posteriors from final.alimdl, and find a transform for final.mdl."""
    features = _features(data)
    run_kaldi(f"""
        . local/engine.sh
        mkdir -p {out_dir}
        speech_posteriors {ali_dir} data/lang |
          gmm-post-to-gpost exp/tri_sat/final.alimdl "{features}" ark:- ark:- |
          {program} --spk2utt=ark:{data}/spk2utt {models} "{features}" ark,s,cs:- ark:{out_dir}/trans.1
        echo 1 >{out_dir}/num_jobs""")


# By system and row. Each writes trans.1 to `out_dir`.
METHODS = {
    ("mono", "lvtln"): monophone_lvtln,
    ("tri_sat", "lvtln-one-pass"): sat_lvtln,
    ("tri_sat", "fmllr"): sat_fmllr,
    ("tri_sat", "basis-fmllr"): sat_basis_fmllr,
    ("tri_sat", "fmllr-map"): sat_fmllr_map,
    ("tri_sat", "basis-fmllr-map"): sat_basis_fmllr_map,
}


def decode_fmllr(data: str, task: Task, name: str) -> Score:
    """Run Kaldi's two passes with the SAT system once, and score their lattices at the task's scale."""
    graph = f"exp/tri_sat/graph_{task.grammar}"
    out_dir = f"exp/tri_sat/{name.replace('/', '_')}"  # the scripts look for the model one level up
    options = (
        f"--nj 1 --acwt {_LATTICE_SCALE} --beam {task.beam} --max-active {task.max_active}"
        f" --lattice-beam {_LATTICE_BEAM} --skip-scoring true"
    )
    # steps/decode_fmllr.sh would not pass the lattice beam on to its first pass, so that pass is run separately.
    both_passes = f"""
        steps/decode.sh --model exp/tri_sat/final.alimdl {options} {graph} {data} {out_dir}.si
        steps/decode_fmllr.sh --si-dir {out_dir}.si {options} {graph} {data} {out_dir}"""
    once(out_dir, run_kaldi, both_passes)
    hypotheses = f"{out_dir}/hyp_{task.acoustic_scale:.4f}.txt"
    scoring = f"""
        local/score_lattices.sh --acwt {task.acoustic_scale} {data} {graph} {out_dir}
        mv {out_dir}/hyp.txt {hypotheses}"""
    once(hypotheses.replace("/hyp", ".hyp"), run_kaldi, scoring)
    return vtln.score(data, hypotheses)
