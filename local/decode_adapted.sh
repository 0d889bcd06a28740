#!/usr/bin/env bash
# Decode and score one task with whatever local/adapt.sh left.
# Usage: local/decode_adapted.sh <frontend> <scheme> <adapt-dir> <task> <out-dir>

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 5 $#
frontend=$1 scheme=$2 adapted=$3 task=$4 out=$5
data=data/$frontend/$task
options=(--config "conf/decode_$task.conf")

# Some schemes have a model of their own, which local/compare.sh has trained.
case $scheme in
  vtln-training) model=exp/$frontend/vtln/mono ;;
  perturbed-training) model=exp/$frontend/perturbed/mono ;;
  *) model=exp/$frontend/mono ;;
esac
graph=$model/graph_$task
if [ "$scheme" = group-means ]; then
  model=$adapted
fi

if [ -e "$adapted/spk2model" ]; then
  options+=(--speaker-models "$adapted")
elif [ -e "$adapted/trans.1" ]; then
  options+=(--transform-dir "$adapted")
elif [[ $scheme != none && $scheme != perturbed-training ]]; then
  # There are only warps, so the features are extracted again.
  audio=data/corpus/test
  if [[ $scheme = *-noisy ]]; then
    audio=data/noisy
  fi
  # All of each speaker's utterances, because CMVN is over all of them. The tasks share the result.
  if [ ! -e "$adapted/test/complete" ]; then
    local/make_features.sh --frontend "$frontend" --spk2warp "$adapted/spk2warp" "$audio" "$adapted/test"
    touch "$adapted/test/complete"
  fi
  data=$adapted/$task
  kaldi-vtlnlt subset-data "$adapted/test" "data/corpus/$task.list" "$data"
fi
local/decode.sh "${options[@]}" "$graph" "$data" "$model" "$out"
local/score.sh "$data" "$out"
