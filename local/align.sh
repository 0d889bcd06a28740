#!/usr/bin/env bash
# Align a data directory with its transcripts.
# Usage: local/align.sh [options] <data> <lang> <model-dir> <ali-dir>

transform_dir=  # from estimate
beam=10
retry_beam=100000  # no pruning: on a model of men, the correct path for a child can fall far behind

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 4 $#
data=$1 lang=$2 model=$3 out=$4
need "$data/feats.scp" "$data/text" "$lang/L.fst" "$model/final.mdl"

rm -rf "$out"
if [ "$engine" = embedded ]; then
  options=(--beam="$beam" --retry-beam="$retry_beam")
  if [ -n "$transform_dir" ]; then
    options+=(--transform-dir="$transform_dir")
  fi
  exec kaldi-vtlnlt align "${job_options[@]}" "${options[@]}" "$data" "$lang" "$model" "$out"
fi

nj=$(jobs_for "$data")
split_data "$data" "$nj"
part=$data/split$nj
for job in $(seq "$nj"); do
  words_to_ids "$lang" "$part/$job/text" >"$part/$job/text.int"
done
features=$(model_features "$model" "$part/JOB" "$transform_dir")
run_jobs "$nj" "$out/log/align.JOB.log" \
  gmm-align --transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1 --beam="$beam" \
  --retry-beam="$retry_beam" "$model/tree" "$model/final.mdl" "$lang/L.fst" "$features" "ark:$part/JOB/text.int" \
  "ark:| gzip -c >$out/ali.JOB.gz"
finish_alignments "$model" "$out" "$nj"
