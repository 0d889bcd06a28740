#!/usr/bin/env bash
# One-best decoding. Writes hyp.txt, and alignments for adaptation without transcripts.
# Usage: local/decode.sh [options] <graph-dir> <data> <model-dir> <out-dir>

config=conf/decode_digits.conf
transform_dir=   # from estimate
speaker_models=  # from adapt-means

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 4 $#
graph=$1 data=$2 model=$3 out=$4
need "$config" "$graph/HCLG.fst" "$data/feats.scp" "$model/final.mdl"

rm -rf "$out"
if [ "$engine" = embedded ]; then
  options=(--config="$config")
  if [ -n "$transform_dir" ]; then
    options+=(--transform-dir="$transform_dir")
  fi
  if [ -n "$speaker_models" ]; then
    options+=(--speaker-models="$speaker_models")
  fi
  exec kaldi-vtlnlt decode "${job_options[@]}" "${options[@]}" "$graph" "$data" "$model" "$out"
fi

mkdir -p "$out"
if [ -z "$speaker_models" ]; then
  nj=$(jobs_for "$data")
  split_data "$data" "$nj"
  mdl=$model/final.mdl
else
  # Kaldi's decoder takes one model, so each speaker is a job.
  nj=$(grep -c '' "$data/spk2utt")
  split_data "$data" "$nj"
  for job in $(seq "$nj"); do
    read -r speaker _ <"$data/split$nj/$job/spk2utt"
    speaker_mdl=$(awk -v speaker="$speaker" '$1 "" == speaker { print $2 }' "$speaker_models/spk2model")
    ln "$speaker_models/$speaker_mdl" "$out/$job.mdl"
  done
  mdl=$out/JOB.mdl
fi
features=$(model_features "$model" "$data/split$nj/JOB" "$transform_dir")
run_jobs "$nj" "$out/log/decode.JOB.log" \
  gmm-decode-faster --config="$config" "$mdl" "$graph/HCLG.fst" "$features" \
  "ark,t:$out/words.JOB" "ark:| gzip -c >$out/ali.JOB.gz"
finish_alignments "$model" "$out" "$nj"
sort "$out"/words.* | ids_to_words "$graph/words.txt" >"$out/hyp.txt"
