#!/usr/bin/env bash
# Decode without transcripts in two passes: a drop-in for steps/decode.sh, with VTLN. Run it in a Kaldi recipe.
# Usage: local/decode_two_pass.sh [options] <graph-dir> <data> <decode-dir>
# As for steps/decode.sh, the model is in the directory above <decode-dir>. The first pass goes to <decode-dir>.si,
# and the warps to <decode-dir>.vtln. Copy local/options.sh along with this script.

stage=0
nj=4
cmd=run.pl
mfcc_config=conf/mfcc.conf
refine=none  # or auto
acwt=0.083333
decode_opts=  # for steps/decode.sh, such as "--beam 12 --skip-scoring true"

. "$(dirname "$0")/options.sh"
expect_arguments 3 $#
graph=$1 data=$2 out=${3%/}
model=$(dirname "$out")
# shellcheck source=/dev/null
[ ! -e path.sh ] || { set +u; . ./path.sh; set -u; }
need "$graph/HCLG.fst" "$graph/phones/silence.csl" "$data/feats.scp" "$model/final.mdl" "$mfcc_config" steps/decode.sh
[ ! -e "$model/final.alimdl" ] ||
  die "$model is a SAT system. Find warps with its final.alimdl, then use apply and steps/decode_fmllr.sh."
read -ra options <<<"--nj $nj --acwt $acwt $decode_opts"

if [ "$stage" -le 0 ]; then
  steps/decode.sh --cmd "$cmd" "${options[@]}" --skip-scoring true "$graph" "$data" "$out.si"
fi
if [ "$stage" -le 1 ]; then
  $cmd JOB=1:"$nj" "$out.si/log/post.JOB.log" \
    lattice-to-post --acoustic-scale="$acwt" "ark:gunzip -c $out.si/lat.JOB.gz |" "ark:$out.si/post.JOB"
  kaldi-vtlnlt estimate --nj="$nj" --cmd="$cmd" --mfcc-config="$mfcc_config" --refine="$refine" \
    --posteriors="ark:cat $(seq -s ' ' -f "$out.si/post.%g" "$nj") |" "$data" "$graph" "$model" "$out.vtln"
fi
steps/decode.sh --cmd "$cmd" "${options[@]}" --transform-dir "$out.vtln" "$graph" "$data" "$out"
