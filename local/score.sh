#!/usr/bin/env bash
# Write the word error rate of a decode into its file `wer`.
# Usage: local/score.sh <data> <decode-dir>

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 2 $#
data=$1 decode=$2
need "$data/text" "$decode/hyp.txt"

if [ "$engine" = kaldi ]; then
  compute-wer --text --mode=strict "ark:$data/text" "ark:$decode/hyp.txt" >"$decode/wer.new"
else
  kaldi-vtlnlt score "$data" "$decode/hyp.txt" >"$decode/wer.new"
fi
mv "$decode/wer.new" "$decode/wer"
