#!/usr/bin/env bash
# Kaldi's own adaptation: one pass of fMLLR, or with --lvtln three passes of LVTLN with re-alignment.
# Usage: local/adapt_kaldi.sh [options] <data> <lang> <ali-dir> <out-dir>

lvtln=  # a final.lvtln

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 4 $#
data=$1 lang=$2 ali=$3 out=$4
need "$data/feats.scp" "$ali/ali.1.gz" ${lvtln:+"$lvtln"}

rm -rf "$out" && mkdir -p "$out"
posteriors() {
  gunzip -c "$1"/ali.*.gz | ali-to-post ark:- ark:- |
    weight-silence-post 0 "$(cat "$lang/phones/silence.csl")" "$ali/final.mdl" ark:- ark:-
}
plain=$(model_features "$data")
if [ -z "$lvtln" ]; then
  posteriors "$ali" | gmm-est-fmllr --spk2utt="ark:$data/spk2utt" "$ali/final.mdl" "$plain" ark:- "ark:$out/trans.1"
else
  latest=$ali current=$plain
  for pass in 1 2 3; do
    posteriors "$latest" | gmm-post-to-gpost "$ali/final.mdl" "$current" ark:- ark:- |
      gmm-est-lvtln-trans --logdet-scale=0 --spk2utt="ark:$data/spk2utt" "$ali/final.mdl" "$lvtln" "$plain" ark:- \
        "ark:$out/trans.new" "ark,t:$out/spk2warp"
    mv "$out/trans.new" "$out/trans.1"
    latest=$out/ali current=$(model_features "$data" "$out/trans.1")
    [ "$pass" = 3 ] || "$(dirname "$0")/align.sh" --transform-dir "$out" "$data" "$lang" "$ali" "$latest"
  done
fi
echo 1 >"$out/num_jobs"
