#!/usr/bin/env bash
# Copy a data directory, and give the copy features and CMVN statistics.
# Usage: local/make_features.sh [options] <data> <new-data>

frontend=kaldi
spk2warp=  # extract each speaker's features at this warp

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 2 $#
data=$1 out=$2
need "$data/wav.scp" conf/mfcc.conf ${spk2warp:+"$spk2warp"}

rm -rf "$out"
if [ "$engine" = kaldi ] && [ "$frontend" = kaldi ]; then
  utils/copy_data_dir.sh --validate-opts --no-feats "$data" "$out"
  [ -z "$spk2warp" ] || utils/filter_scp.pl "$out/spk2utt" "$spk2warp" >"$out/spk2warp"
  steps/make_mfcc.sh --nj "$(jobs_for "$data")" --cmd "$cmd" "$out" "$out/log" "$out/data"
  steps/compute_cmvn_stats.sh "$out" "$out/log" "$out/data"
else
  kaldi-vtlnlt make-feats "${job_options[@]}" --frontend="$frontend" ${spk2warp:+--vtln-map="$spk2warp"} "$data" "$out"
fi
