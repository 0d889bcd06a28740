#!/usr/bin/env bash
# VTLN in training: estimate the training speakers' warps, retrain on normalised features, and repeat.
# Usage: local/train_vtln.sh [options] <data> <lang> <model-dir-with-alignments> <out-dir>
# The last model is <out-dir>/mono.

rounds=2

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 4 $#
data=$1 lang=$2 model=$3 out=$4
need "$data/feats.scp" "$model/ali.1.gz"

rm -rf "$out"
for round in $(seq "$rounds"); do
  # Always from the unwarped features: a warp leaves the frames where they are, so the alignments still fit.
  kaldi-vtlnlt estimate "${job_options[@]}" "$data" "$lang" "$model" "$out/warps$round"
  kaldi-vtlnlt apply "${job_options[@]}" "$data" "$out/warps$round" "$out/data$round"
  model=$out/mono$round
  "$(dirname "$0")/train_mono.sh" "$out/data$round" "$lang" "$model"
done
ln -s "mono$rounds" "$out/mono"
