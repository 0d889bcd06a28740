#!/usr/bin/env bash
# Decode without transcripts in two passes: a drop-in for steps/decode.sh, with VTLN. Run it in a Kaldi recipe.
# Usage: local/decode_two_pass.sh [options] <graph-dir> <data> <decode-dir>
# As for steps/decode.sh, the model is in the directory above <decode-dir>. The first pass goes to <decode-dir>.si,
# and the warps to <decode-dir>.vtln.
# shellcheck disable=SC2034  # the options of steps/decode.sh are read by name

stage=0       # 0 is the first pass, 1 the warps, 2 the second pass
refine=none   # or auto
mfcc_config=  # by default the one in <data>/conf, or else conf/mfcc.conf
fbank_config=
decode_opts=  # further words for steps/decode.sh, split at blanks

# The options of steps/decode.sh. One that is left empty keeps its value from --config, or else its default there.
config=
nj=
cmd=
iter=
model=
acwt=
beam=
lattice_beam=
max_active=
num_threads=
parallel_opts=
decode_extra_opts=
scoring_opts=
skip_scoring=
transform_dir=  # for the first pass; in the second the warps take the place of these transforms

. "$(dirname "$0")/options.sh"  # copy it along with this script
expect_arguments 3 $#
graph=$1 data=$2 out=${3%/}
system=$(dirname "$out")
# shellcheck source=/dev/null
[ ! -e path.sh ] || { set +u; . ./path.sh; set -u; }
need "$graph/HCLG.fst" "$graph/phones/silence.csl" "$data/feats.scp" steps/decode.sh
need ${config:+"$config"} ${mfcc_config:+"$mfcc_config"} ${fbank_config:+"$fbank_config"}

# Usage: setting <name> <default>
# The value that steps/decode.sh will go by, for the options that the estimation must share with it.
setting() (
  value=${!1}
  if [ -z "$value" ] && [ -n "$config" ]; then
    set +eu
    # shellcheck source=/dev/null
    . "$config" >&2
    value=${!1}
  fi
  printf %s "${value:-$2}"
)
nj=$(setting nj 4)
cmd=$(setting cmd run.pl)
acwt=$(setting acwt 0.083333)
transform_dir=$(setting transform_dir "")
scored_model=$(setting model "$system/$(setting iter final).mdl")

need "$scored_model"
if [ -e "$system/final.alimdl" ] && ! cmp -s "$scored_model" "$system/final.alimdl"; then
  die "$system is a SAT system. Find warps with its final.alimdl, then use apply and steps/decode_fmllr.sh."
fi

read -ra further_options <<<"$decode_opts"
options=()
for name in config nj cmd iter model acwt beam lattice_beam max_active num_threads parallel_opts decode_extra_opts \
  scoring_opts skip_scoring; do
  [ -z "${!name}" ] || options+=("--${name//_/-}" "${!name}")
done
options+=(${further_options[@]+"${further_options[@]}"})

if [ "$stage" -le 0 ]; then
  steps/decode.sh "${options[@]}" ${transform_dir:+--transform-dir "$transform_dir"} --skip-scoring true \
    "$graph" "$data" "$out.si"
fi

if [ "$stage" -le 1 ]; then
  $cmd JOB=1:"$nj" "$out.si/log/post.JOB.log" \
    lattice-to-post --acoustic-scale="$acwt" "ark:gunzip -c $out.si/lat.JOB.gz |" "ark:$out.si/post.JOB"

  # estimate reads the final.mdl of a directory, so another model gets a directory of its own.
  model_dir=$system
  if [ "$scored_model" != "$system/final.mdl" ]; then
    model_dir=$out.si/model
    rm -rf "$model_dir"
    mkdir -p "$model_dir"
    cp "$scored_model" "$model_dir/final.mdl"
    for name in cmvn_opts delta_opts splice_opts final.mat phones.txt; do
      [ ! -e "$system/$name" ] || cp "$system/$name" "$model_dir"
    done
  fi
  kaldi-vtlnlt estimate --nj="$nj" --cmd="$cmd" --refine="$refine" \
    ${mfcc_config:+--mfcc-config="$mfcc_config"} ${fbank_config:+--fbank-config="$fbank_config"} \
    --posteriors="ark:cat $(seq -s ' ' -f "$out.si/post.%g" "$nj") |" "$data" "$graph" "$model_dir" "$out.vtln"
fi

if [ -n "$transform_dir" ]; then
  echo "warning: the transforms of $transform_dir serve the first pass only. The second takes $out.vtln." >&2
fi
steps/decode.sh "${options[@]}" --transform-dir "$out.vtln" "$graph" "$data" "$out"
