#!/usr/bin/env bash
# Adapt by one scheme, from one amount of speech. The schemes are listed in docs/recipes.md.
# Usage: local/adapt.sh [options] <frontend> <scheme> <amount> <out-dir>
# It leaves trans.1, or spk2model, or only a spk2warp to extract features with.

first_pass=digits  # the task whose graph decodes the speech for schemes without transcripts

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 4 $#
frontend=$1 scheme=$2 amount=$3 out=$4
data=data/$frontend/adapt_$amount
train=data/$frontend/train
exp=exp/$frontend
ali=$exp/ali_$amount
need "$data/feats.scp" "$ali/ali.1.gz"

# Usage: estimate <ali-dir> [options]. The warp as a matrix on the features.
estimate() {
  local ali_dir=$1
  shift
  kaldi-vtlnlt estimate "${job_options[@]}" "$@" "$data" data/lang "$ali_dir" "$out"
}

# Usage: search_warps <ali-dir> [options]. Regular VTLN: the features are extracted again at each warp.
search_warps() {
  local ali_dir=$1
  shift
  kaldi-vtlnlt search-warps "${job_options[@]}" --config=conf/grid_slow.conf --frontend="$frontend" \
    --cmvn-data="data/$frontend/test" "$@" "$data" data/lang "$ali_dir" "$out"
}

# Usage: adapt_means [options]. A model for each speaker.
adapt_means() {
  kaldi-vtlnlt adapt-means "${job_options[@]}" "$@" "$data" data/lang "$ali" "$out"
}

# Usage: recognise [options] <decode-dir>. The best paths stand in for alignments of the transcripts.
recognise() {
  local/decode.sh --config "conf/decode_$first_pass.conf" "$exp/mono/graph_$first_pass" "$data" "$exp/mono" "$@"
}

rm -rf "$out"
case $scheme in
  warp) estimate "$ali" ;;
  warp-realign) estimate "$ali" --realign --config=conf/grid_slow.conf ;;
  method-*) estimate "$ali" --method="${scheme#method-}" ;;
  function-*) estimate "$ali" --warp-function="${scheme#function-}" ;;
  refine | refine-lone) estimate "$ali" --refine=auto ;;
  refine-pooled) estimate "$ali" --refine=auto --pool=true ;;

  # The criterion of Panchapagesan (2006): the plain likelihood, with no prior.
  lt-vtln) estimate "$ali" --logdet-scale=0 ;;
  lt-vtln-realign) estimate "$ali" --logdet-scale=0 --realign --config=conf/grid_slow.conf ;;
  lt-vtln-jacobian) estimate "$ali" --logdet-scale=1 ;;

  regular-vtln | regular-vtln-noisy) search_warps "$ali" ;;
  regular-vtln-realign) search_warps "$ali" --realign ;;

  means) adapt_means ;;
  means-linear) adapt_means --warp-function=mel-linear --max-warp=1 ;;
  means-classes) adapt_means --phone-classes=conf/phone_classes.txt ;;
  mllr) adapt_means --adaptation=mllr ;;
  peak-alignment)
    kaldi-vtlnlt formant-warps "$train" "$data" "$out.spk2warp"
    adapt_means --method=index-mapping --warps="$out.spk2warp"
    ;;

  two-pass)
    recognise "$out.pass1"
    estimate "$out.pass1"
    ;;
  two-pass-regular)
    recognise "$out.pass1"
    search_warps "$out.pass1"
    ;;
  two-pass-refine)
    recognise "$out.pass1"
    estimate "$out.pass1" --refine=auto
    ;;
  three-pass-refine)
    recognise "$out.pass1"
    estimate "$out.pass1"
    recognise --transform-dir "$out" "$out.pass2"
    estimate "$out.pass2" --refine=auto
    ;;

  fast-regular)
    kaldi-vtlnlt fast-vtn "${job_options[@]}" --train-data="$train" --frontend="$frontend" "$data" "$out"
    ;;
  fast-vtn)
    kaldi-vtlnlt fast-vtn "${job_options[@]}" --train-data="$train" "$data" "$out"
    kaldi-vtlnlt make-transforms --delta-order=2 "$out/spk2warp" "ark:$out/trans.1"
    ;;
  vtln-training)
    local/align.sh "$data" data/lang "$exp/vtln/mono" "$out.ali"
    estimate "$out.ali"
    ;;

  group-means)
    kaldi-vtlnlt adapt "${job_options[@]}" --write-anyway --lang=data/lang --graph="$exp/mono/graph_$first_pass" \
      "$exp/mono" "$data" "$out"
    ;;

  kaldi-lvtln) local/adapt_kaldi.sh --lvtln "$exp/lvtln/final.lvtln" "$data" data/lang "$ali" "$out" ;;
  kaldi-fmllr) local/adapt_kaldi.sh "$data" data/lang "$ali" "$out" ;;
  *) die "unknown scheme $scheme. See docs/recipes.md." ;;
esac
