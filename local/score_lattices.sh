#!/usr/bin/env bash
# Score the lattices of one of Kaldi's decoding scripts. Writes hyp.txt, `wer` and `acwt` beside them.
# Usage: local/score_lattices.sh [options] <data> <graph-dir> <decode-dir>

acwt=0.083333  # the acoustic scale
config=        # a configuration of steps/decode.sh; an acwt in it overrides the option
lm_weights=    # instead of --acwt, score at each of these inverse acoustic scales and keep the lowest WER

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 3 $#
data=$1 graph=$2 decode=$3
need "$graph/words.txt" "$decode/lat.1.gz" "$decode/num_jobs" ${config:+"$config"}
if [ -n "$config" ]; then
  # shellcheck source=/dev/null
  . "$config"
fi

# Usage: score_at <acoustic-scale>
score_at() {
  local job
  for job in $(seq "$(cat "$decode/num_jobs")"); do
    gunzip -c "$decode/lat.$job.gz"
  done |
    lattice-best-path --acoustic-scale="$1" ark:- ark,t:- |
    ids_to_words "$graph/words.txt" >"$decode/hyp.txt"
  "$(dirname "$0")/score.sh" "$data" "$decode"
}

fewest_errors=
for lm_weight in $lm_weights; do
  scale=$(awk -v weight="$lm_weight" 'BEGIN { print 1 / weight }')
  score_at "$scale"
  read -r _ _ _ errors _ <"$decode/wer"  # %WER 12.50 [ 60 / 480, 7 ins, 13 del, 40 sub ]
  echo "LM weight $lm_weight: $errors errors"
  if [ -z "$fewest_errors" ] || [ "$errors" -lt "$fewest_errors" ]; then
    fewest_errors=$errors acwt=$scale
  fi
done
score_at "$acwt"
echo "$acwt" >"$decode/acwt"
