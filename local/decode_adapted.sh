#!/usr/bin/env bash
# Decode and score one task with the output of local/adapt.sh.
# Usage: local/decode_adapted.sh <frontend> <scheme> <adapt-dir> <task> <out-dir>

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
. "$(dirname "$0")/rows.sh"
expect_arguments 5 $#
load_row "$1+$2"
adapted=$3 task=$4 out=$5
data=data/$frontend/$task
options=(--config "conf/decode_$task.conf")

model=exp/$frontend/$row_model
graph=$model/graph_$task
if [ "$row_adapts_model" = true ]; then
  model=$adapted
fi

if [ -e "$adapted/spk2model" ]; then
  options+=(--speaker-models "$adapted")
elif [ -e "$adapted/trans.1" ]; then
  options+=(--transform-dir "$adapted")
elif [ -n "$row_adapt" ]; then
  # There are only warps, so the features are extracted again.
  # All of each speaker's utterances, because CMVN is over all of them. The tasks share the result.
  if [ ! -e "$adapted/test/complete" ]; then
    local/make_features.sh --frontend "$frontend" --spk2warp "$adapted/spk2warp" "$row_audio" "$adapted/test"
    touch "$adapted/test/complete"
  fi
  data=$adapted/$task
  kaldi-vtlnlt subset-data "$adapted/test" "data/corpus/$task.list" "$data"
fi
local/decode.sh "${options[@]}" "$graph" "$data" "$model" "$out"
local/score.sh "$data" "$out"
