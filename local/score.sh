#!/usr/bin/env bash
# Write the word error rate of a decode into its file `wer`.
# Usage: local/score.sh <data> <decode-dir>

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 2 $#
need "$1/text" "$2/hyp.txt"

if [ "$engine" = kaldi ]; then
  compute-wer --text --mode=strict "ark:$1/text" "ark:$2/hyp.txt"
else
  kaldi-vtlnlt score "$1" "$2/hyp.txt"
fi >"$2/wer.new"
mv "$2/wer.new" "$2/wer"
