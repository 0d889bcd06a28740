#!/usr/bin/env bash
# Kaldi's supervised adaptation: one pass of fMLLR, or with --lvtln three passes of LVTLN with realignment.
# Usage: local/adapt_kaldi.sh [options] <data> <lang> <ali-dir> <out-dir>

lvtln=  # a final.lvtln

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 4 $#
data=$1 lang=$2 ali=$3 out=$4
need "$data/feats.scp" "$ali/ali.1.gz"

rm -rf "$out"
mkdir -p "$out"
model=$ali/final.mdl
unadapted_features=$(model_features "$ali" "$data")

if [ -z "$lvtln" ]; then
  speech_posteriors "$ali" "$lang" |
    gmm-est-fmllr --spk2utt="ark:$data/spk2utt" "$model" "$unadapted_features" ark:- "ark:$out/trans.1"
else
  need "$lvtln"
  latest_ali=$ali
  latest_features=$unadapted_features
  for pass in 1 2 3; do
    # Gaussian posteriors come from the latest features, but each transform is for the unadapted ones.
    speech_posteriors "$latest_ali" "$lang" |
      gmm-post-to-gpost "$model" "$latest_features" ark:- ark:- |
      gmm-est-lvtln-trans --logdet-scale=0 --spk2utt="ark:$data/spk2utt" "$model" "$lvtln" "$unadapted_features" \
        ark:- "ark:$out/trans.new" "ark,t:$out/spk2warp"
    mv "$out/trans.new" "$out/trans.1"
    if [ "$pass" -lt 3 ]; then
      "$(dirname "$0")/align.sh" --transform-dir "$out" "$data" "$lang" "$ali" "$out/ali"
      latest_ali=$out/ali
      latest_features=$(model_features "$ali" "$data" "$out")
    fi
  done
fi
echo 1 >"$out/num_jobs"
