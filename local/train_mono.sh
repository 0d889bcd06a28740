#!/usr/bin/env bash
# Train monophones on mean-normalised features with deltas.
# Usage: local/train_mono.sh [options] <data> <lang> <exp-dir>

config=conf/train.conf  # --totgauss=N, --num-iters=N and perhaps --power=X, one a line

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 3 $#
data=$1 lang=$2 out=$3
need "$data/feats.scp" "$lang/L.fst" "$config"

rm -rf "$out"
if has_kaldi_scripts; then
  # Kaldi's scripts want "--name value".
  options=()
  while IFS='=' read -r name value; do
    options+=("$name" "$value")
  done <"$config"
  # Gaussians are added during the first three quarters of the passes, as in the embedded engine.
  iterations=$(sed -n 's/^--num-iters=//p' "$config")
  steps/train_mono.sh --nj "$(jobs_for "$data")" --cmd "$cmd" "${options[@]}" \
    --max-iter-inc $((iterations * 3 / 4)) "$data" "$lang" "$out"
else
  kaldi-vtlnlt train-mono "${job_options[@]}" --config="$config" "$data" "$lang" "$out"
fi
