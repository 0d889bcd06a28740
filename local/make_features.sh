#!/usr/bin/env bash
# Copy a data directory, and give the copy features and CMVN statistics.
# Usage: local/make_features.sh [options] <data> <new-data>

frontend=kaldi
spk2warp=  # extract each speaker's features at this warp

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 2 $#
data=$1 out=$2
need "$data/wav.scp" conf/mfcc.conf
if [ -n "$spk2warp" ]; then
  need "$spk2warp"
fi

rm -rf "$out"
if [ "$engine" = kaldi ] && [ "$frontend" = kaldi ]; then
  utils/copy_data_dir.sh --validate-opts --no-feats "$data" "$out"
  if [ -n "$spk2warp" ]; then
    # make_mfcc.sh applies a spk2warp that it finds in the directory.
    utils/filter_scp.pl "$out/spk2utt" "$spk2warp" >"$out/spk2warp"
  fi
  steps/make_mfcc.sh --nj "$(jobs_for "$data")" --cmd "$cmd" "$out" "$out/log" "$out/data"
  steps/compute_cmvn_stats.sh "$out" "$out/log" "$out/data"
else
  options=(--frontend="$frontend")
  if [ -n "$spk2warp" ]; then
    options+=(--vtln-map="$spk2warp")
  fi
  kaldi-vtlnlt make-feats "${job_options[@]}" "${options[@]}" "$data" "$out"
fi
