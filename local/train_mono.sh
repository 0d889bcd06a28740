#!/usr/bin/env bash
# Train monophones on mean-normalised features with deltas, by the options in conf/train.conf.
# Usage: local/train_mono.sh <data> <lang> <exp-dir>

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 3 $#
data=$1 lang=$2 out=$3
need "$data/feats.scp" "$lang/L.fst" conf/train.conf

rm -rf "$out"
if [ "$engine" = kaldi ]; then
  read -ra options <<<"$(tr '=\n' '  ' <conf/train.conf)"
  iterations=$(sed -n 's/^--num-iters=//p' conf/train.conf)
  steps/train_mono.sh --nj "$(jobs_for "$data")" --cmd "$cmd" "${options[@]}" \
    --max-iter-inc $((iterations * 3 / 4)) "$data" "$lang" "$out"
else
  kaldi-vtlnlt train-mono "${jobs[@]}" --config=conf/train.conf "$data" "$lang" "$out"
fi
