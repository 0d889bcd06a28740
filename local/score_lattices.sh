#!/usr/bin/env bash
# Score the lattices of one of Kaldi's decoding scripts at one acoustic scale. Writes hyp.txt and `wer` beside them.
# Usage: local/score_lattices.sh [options] <data> <graph-dir> <decode-dir>

acwt=0.083333
config=  # that of steps/decode.sh; an acwt in it takes the place of the option

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 3 $#
data=$1 graph=$2 decode=$3
need "$graph/words.txt" "$decode/lat.1.gz" "$decode/num_jobs" ${config:+"$config"}
if [ -n "$config" ]; then
  # shellcheck source=/dev/null
  . "$config"
fi

for job in $(seq "$(cat "$decode/num_jobs")"); do
  gunzip -c "$decode/lat.$job.gz"
done |
  lattice-best-path --acoustic-scale="$acwt" ark:- ark,t:- |
  ids_to_words "$graph/words.txt" >"$decode/hyp.txt"
"$(dirname "$0")/score.sh" "$data" "$decode"
