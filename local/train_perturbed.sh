#!/usr/bin/env bash
# Vocal tract length perturbation: train on the data and on randomly warped copies of it.
# Usage: local/train_perturbed.sh [options] <data> <lang> <out-dir>
# The model is <out-dir>/mono. It has as many Gaussians as the plain one, and is used without adaptation.

copies=2

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 3 $#
data=$1 lang=$2 out=$3
need "$data/feats.scp"

rm -rf "$out"
kaldi-vtlnlt perturb "${job_options[@]}" --copies="$copies" --include-original=true "$data" "$out/data"
"$(dirname "$0")/train_mono.sh" "$out/data" "$lang" "$out/mono"
