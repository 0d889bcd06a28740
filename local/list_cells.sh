#!/usr/bin/env bash
# Print a line for each finished decode of a work directory, as kaldi-vtlnlt make-table takes them:
# task, system, amount, seconds of adaptation speech, data directory, hypotheses.
# Usage: local/list_cells.sh <file-of-rows> "<tasks>"

. "$(dirname "$0")/options.sh"
expect_arguments 2 $#
rows_file=$1 tasks=$2
need "$rows_file"

for task in $tasks; do
  while read -r row; do
    frontend=${row%+*} scheme=${row#*+}
    system=${row#kaldi+}
    for amount_dir in "exp/$frontend/decode/$scheme"/*; do
      amount=$(basename "$amount_dir")
      # A decode that --stage has made stale is still on disk, but no longer marked as done.
      step_name=decode_${frontend}_${scheme}_${amount}_$task
      if [ ! -e "done/3/$step_name" ] && [ ! -e "done/6/$step_name" ]; then
        continue
      fi
      seconds=0
      if [ "$amount" != 0 ]; then
        seconds=$(cat "data/$frontend/adapt_$amount/speech_seconds")
      fi
      echo "$task $system $amount $seconds data/$frontend/$task $amount_dir/$task/hyp.txt"
    done
  done <"$rows_file"
done
