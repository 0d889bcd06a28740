#!/usr/bin/env bash
# Adapt by one scheme of local/rows.sh, from one amount of speech.
# Usage: local/adapt.sh [options] <frontend> <scheme> <amount> <out-dir>
# It writes trans.1, or spk2model, or only a spk2warp to extract features with.

first_pass=digits  # the task whose graph decodes the speech for schemes without transcripts

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
. "$(dirname "$0")/rows.sh"
expect_arguments 4 $#
load_row "$1+$2"
amount=$3 out=$4
data=data/$frontend/adapt_$amount
train=data/$frontend/train
exp=exp/$frontend
ali=$exp/ali_$amount  # `recognise` and `realign` replace it, for the commands that follow them
[ -n "$row_adapt" ] || die "the row $scheme uses no adaptation speech."
need "$data/feats.scp" "$ali/ali.1.gz"

# The functions below are the commands that the rows are written in. Each passes its arguments on as options.

# The warp as a matrix on the features.
estimate() {
  kaldi-vtlnlt estimate "${job_options[@]}" "$@" "$data" data/lang "$ali" "$out"
}

# Regular VTLN: the features are extracted again at each warp.
search_warps() {
  kaldi-vtlnlt search-warps "${job_options[@]}" --config=conf/grid_slow.conf --frontend="$frontend" \
    --cmvn-data="data/$frontend/test" "$@" "$data" data/lang "$ali" "$out"
}

# A model for each speaker.
adapt_means() {
  kaldi-vtlnlt adapt-means "${job_options[@]}" "$@" "$data" data/lang "$ali" "$out"
}

# A transform for each speaker, and one MAP-adapted model for all of them.
adapt_group() {
  kaldi-vtlnlt adapt "${job_options[@]}" --write-anyway --lang=data/lang --graph="$exp/mono/graph_$first_pass" "$@" \
    "$exp/mono" "$data" "$out"
}

adapt_kaldi() {
  local/adapt_kaldi.sh "$@" "$data" data/lang "$ali" "$out"
}

formant_warps() {
  kaldi-vtlnlt formant-warps "$@" "$train" "$data" "$out.spk2warp"
}

fast_vtn() {
  kaldi-vtlnlt fast-vtn "${job_options[@]}" --train-data="$train" "$@" "$data" "$out"
}

# The matrices of the warps that the previous command wrote.
make_transforms() {
  kaldi-vtlnlt make-transforms --delta-order=2 "$@" "$out/spk2warp" "ark:$out/trans.1"
}

# Usage: recognise <number of the pass> [options]. The best paths replace the alignments of the transcripts.
recognise() {
  ali=$out.pass$1
  shift
  local/decode.sh --config "conf/decode_$first_pass.conf" "$exp/mono/graph_$first_pass" "$data" "$exp/mono" "$@" "$ali"
}

# Align the transcripts with the row's model.
realign() {
  ali=$out.ali
  local/align.sh "$@" "$data" data/lang "$exp/$row_model" "$ali"
}

rm -rf "$out"
eval "$row_adapt"
