#!/usr/bin/env bash
# Decode with Kaldi's LVTLN and no transcripts. Each round estimates the warps from the latest lattices, and decodes
# again; steps/decode_lvtln.sh only rescores the first-pass lattices, which may lack the correct words.
# Usage: local/decode_kaldi_lvtln.sh [options] <final.lvtln> <first-pass-decode-dir> <graph-dir> <data> <decode-dir>
# The acoustic model is in the parent of <decode-dir>, as for steps/decode.sh.

rounds=2
model=final.mdl   # or final.alimdl: the model that the transforms are estimated for, and that decodes
logdet_scale=0    # of gmm-est-lvtln-trans
norm_type=offset  # of gmm-est-lvtln-trans: none, offset or diag
acwt=0.083333

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 5 $#
lvtln=$1 lattices=$2 graph=$3 data=$4 out=$5
model_dir=$(dirname "$out")
model=$model_dir/$model
need "$lvtln" "$lattices/lat.1.gz" "$model" "$model_dir/final.alimdl"

rm -rf "$out"
mkdir -p "$out"
nj=$(cat "$lattices/num_jobs")
echo "$nj" >"$out/num_jobs"
utils/split_data.sh "$data" "$nj"
part=$data/split$nj/JOB
unadapted_features=$(model_features "$model_dir" "$part")

# The Gaussian posteriors come from the model and features of the latest decode.
latest_model=$model_dir/final.alimdl
latest_features=$unadapted_features
for round in $(seq "$rounds"); do
  $cmd JOB=1:"$nj" "$out/log/lvtln$round.JOB.log" \
    lattice-to-post --acoustic-scale="$acwt" "ark:gunzip -c $lattices/lat.JOB.gz |" ark:- \| \
    weight-silence-post 0 "$(cat "$graph/phones/silence.csl")" "$model" ark:- ark:- \| \
    gmm-post-to-gpost "$latest_model" "$latest_features" ark:- ark:- \| \
    gmm-est-lvtln-trans --logdet-scale="$logdet_scale" --norm-type="$norm_type" --spk2utt="ark:$part/spk2utt" \
    "$model" "$lvtln" "$unadapted_features" ark,s,cs:- "ark:$out/new_trans.JOB" "ark,t:$out/warp.JOB" '&&' \
    mv "$out/new_trans.JOB" "$out/trans.JOB"
  steps/decode.sh --nj "$nj" --cmd "$cmd" --acwt "$acwt" --skip-scoring true --model "$model" --transform-dir "$out" \
    "$graph" "$data" "$out"
  lattices=$out
  latest_model=$model
  latest_features="$unadapted_features transform-feats --utt2spk=ark:$part/utt2spk ark:$out/trans.JOB ark:- ark:- |"
done
sort "$out"/warp.* >"$out/spk2warp"
