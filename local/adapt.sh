#!/usr/bin/env bash
# Adapt by one scheme, from one amount of speech. The schemes are listed in docs/recipes.md.
# Usage: local/adapt.sh [options] <frontend> <scheme> <amount> <out-dir>
# It leaves trans.1, or spk2model, or only a spk2warp to extract features with.

first_pass=digits  # the task whose graph decodes the speech for schemes without transcripts

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 4 $#
frontend=$1 scheme=$2 amount=$3 out=$4
data=data/$frontend/adapt_$amount train=data/$frontend/train exp=exp/$frontend ali=exp/$frontend/ali_$amount
need "$data/feats.scp" "$ali/ali.1.gz"

on_alignments() { kaldi-vtlnlt "$@" "${job_options[@]}" "$data" data/lang "$ali" "$out"; }
search() {
  on_alignments search-warps --config=conf/grid_slow.conf --frontend="$frontend" --cmvn-data="data/$frontend/test" "$@"
}
fast() { kaldi-vtlnlt fast-vtn "${job_options[@]}" --train-data="$train" "$@" "$data" "$out"; }
recognise() {
  ali=$out.$1
  local/decode.sh --config "conf/decode_$first_pass.conf" "${@:2}" "$exp/mono/graph_$first_pass" "$data" "$exp/mono" "$ali"
}

rm -rf "$out"
case $scheme in
  lt-vtln) on_alignments estimate ;;
  lt-vtln-realign) on_alignments estimate --realign --config=conf/grid_slow.conf ;;
  lt-vtln-jacobian) on_alignments estimate --logdet-scale=1 ;;
  method-*) on_alignments estimate --method="${scheme#method-}" ;;
  function-*) on_alignments estimate --warp-function="${scheme#function-}" ;;
  refine) on_alignments estimate --refine=auto ;;
  refine-lone) on_alignments estimate --refine=auto --pool=false ;;
  regular-vtln | regular-vtln-noisy) search ;;
  regular-vtln-realign) search --realign ;;
  means) on_alignments adapt-means ;;
  means-linear) on_alignments adapt-means --warp-function=mel-linear --max-warp=1 ;;
  means-classes) on_alignments adapt-means --phone-classes=conf/phone_classes.txt ;;
  mllr) on_alignments adapt-means --adaptation=mllr ;;
  peak-alignment)
    kaldi-vtlnlt formant-warps "$train" "$data" "$out.spk2warp"
    on_alignments adapt-means --method=index-mapping --warps="$out.spk2warp"
    ;;
  two-pass) recognise pass1; on_alignments estimate ;;
  two-pass-regular) recognise pass1; search ;;
  two-pass-refine) recognise pass1; on_alignments estimate --refine=auto ;;
  three-pass-refine)
    recognise pass1; on_alignments estimate
    recognise pass2 --transform-dir "$out"; on_alignments estimate --refine=auto
    ;;
  fast-regular) fast --frontend="$frontend" ;;
  fast-vtn) fast; kaldi-vtlnlt make-transforms --delta-order=2 "$out/spk2warp" "ark:$out/trans.1" ;;
  vtln-training)
    ali=$out.ali
    local/align.sh "$data" data/lang "$exp/vtln/mono" "$ali"
    on_alignments estimate
    ;;
  kaldi-lvtln) local/adapt_kaldi.sh --lvtln "$exp/lvtln/final.lvtln" "$data" data/lang "$ali" "$out" ;;
  kaldi-fmllr) local/adapt_kaldi.sh "$data" data/lang "$ali" "$out" ;;
  *) die "unknown scheme $scheme. See docs/recipes.md." ;;
esac
