#!/usr/bin/env bash
# decode_vtln.sh with one estimate, under the options of steps/decode.sh. Run it in a Kaldi recipe.
# Usage: local/decode_two_pass.sh [options] <graph-dir> <data> <decode-dir>
# The model is in the directory above <decode-dir>. The first pass goes to <decode-dir>.si, and <decode-dir>.vtln is a
# link to the warps.

stage=0       # 0 is the first pass, 1 the warps, 2 the second pass
refine=none   # or auto
mfcc_config=  # by default the one in <data>/conf, or else conf/mfcc.conf
fbank_config=
decode_opts=  # further options of steps/decode.sh, split at blanks

# The options of steps/decode.sh. --config gives them other defaults.
config=
nj=4
cmd=run.pl
iter=
model=
acwt=0.083333
beam=13.0
lattice_beam=6.0
max_active=7000
num_threads=1
parallel_opts=
decode_extra_opts=
scoring_opts=
skip_scoring=false
transform_dir=  # for the first pass; in the second the warps take the place of these transforms

command_line=("$@")
. "$(dirname "$0")/options.sh"  # copy it along with this script
expect_arguments 3 $#
read -ra further_options <<<"$decode_opts"
if [ -n "$config" ]; then
  need "$config"
  set +eu
  # shellcheck source=/dev/null
  . "$config"
fi
# The command line overrides --config, and --decode-opts overrides both.
set -- "${command_line[@]}" ${further_options[@]+"${further_options[@]}"}
. "$(dirname "$0")/options.sh"
graph=$1 data=$2 out=${3%/}
# shellcheck source=/dev/null
[ ! -e path.sh ] || { set +u; . ./path.sh; set -u; }
command -v decode_vtln.sh >/dev/null || die "decode_vtln.sh is not on the PATH. pip installs it with kaldi-vtlnlt."

[ -n "$model" ] || [ -z "$iter" ] || model=$(dirname "$out")/$iter.mdl
both_passes=(--nj "$nj" --cmd "$cmd" --acwt "$acwt" --beam "$beam" --lattice-beam "$lattice_beam"
  --max-active "$max_active" --num-threads "$num_threads" --decode-extra-opts "$decode_extra_opts")

si_dir=
if [ -n "$transform_dir" ]; then
  echo "warning: the transforms of $transform_dir serve the first pass only. The second takes $out.vtln." >&2
  si_dir=$out.si
  if [ "$stage" -le 0 ]; then
    steps/decode.sh "${both_passes[@]}" --model "$model" --transform-dir "$transform_dir" --skip-scoring true \
      "$graph" "$data" "$si_dir"
  fi
fi

mkdir -p "$out"
if [ -d "$out.vtln" ] && [ ! -L "$out.vtln" ]; then  # as release 0.3.0 left it
  rm -rf "$out/vtln"
  mv "$out.vtln" "$out/vtln"
fi
ln -sfn "$(basename "$out")/vtln" "$out.vtln"

exec decode_vtln.sh "${both_passes[@]}" --first-beam "$beam" --first-max-active "$max_active" --num-estimates 1 \
  --first-lattice-beam "$lattice_beam" --stage "$stage" --refine "$refine" \
  --mfcc-config "$mfcc_config" --fbank-config "$fbank_config" \
  --alignment-model "$model" --adapt-model "$model" --final-model "$model" --si-dir "$si_dir" \
  --parallel-opts "$parallel_opts" --scoring-opts "$scoring_opts" --skip-scoring "$skip_scoring" "$graph" "$data" "$out"
