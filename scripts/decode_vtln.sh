#!/usr/bin/env bash
# Decode with unsupervised VTLN and fMLLR with a prior: a drop-in for Kaldi's steps/decode_fmllr.sh.
#
# Usage: decode_vtln.sh [options] <graph-dir> <data-dir> <decode-dir>
#  e.g.: decode_vtln.sh --nj 8 --cmd "$decode_cmd" exp/tri3/graph data/kids exp/tri3/decode_kids
#
# The model is in the directory above <decode-dir>: a delta, LDA or SAT system. <decode-dir> gets lat.N.gz, trans.N,
# num_jobs, spk2warp and the scoring output, and <decode-dir>.si gets the speaker-independent pass. Kaldi's programs
# must be on the PATH; steps/ and utils/ are not needed.
#
# Options of steps/decode_fmllr.sh, with their defaults:
config=                # a file of shell assignments, such as beam=11.0; the command line overrides it
nj=4                   # the number of jobs; at most one for each speaker is used
cmd=run.pl             # or queue.pl or slurm.pl, with options; without a run.pl the script starts the jobs itself
stage=0                # 0 first pass, 1 first estimate, 2 second pass, 3 second estimate, 4 final pass, 5 scoring
acwt=0.083333          # the acoustic scale, for decoding and for the lattice posteriors
first_beam=10.0        # the beam of the speaker-independent pass
first_max_active=2000  # the max-active of the passes before the final pass
beam=13.0
max_active=7000
lattice_beam=6.0
silence_weight=0.0     # the weight of silence frames in the estimates
alignment_model=       # the speaker-independent model; by default final.alimdl, final.oalimdl or else final.mdl
adapt_model=           # the model used to estimate fMLLR; by default final.mdl
final_model=           # the model of the final pass; by default the speaker-independent model
si_dir=                # reuse the first pass in this decode directory, which may have any number of jobs
num_threads=1
max_fmllr_jobs=25      # the maximum number of estimation jobs that run at once
skip_scoring=false
scoring_opts=          # for local/score.sh; without that script, the best path at --acwt is scored
#
# Accepted with a warning, as they have no meaning here:
fmllr_update_type=
parallel_opts=
#
# Further options:
refine=auto            # auto estimates the warp and then fMLLR with a prior; none estimates only the warp
second_beam=7.0        # the beam of the second pass, which serves only the second estimate
first_lattice_beam=2.0 # the lattice beam before the final pass; a wider beam is slower, and gives no better estimates
num_estimates=2        # the number of estimation rounds, 1 or 2; 1 skips stages 2 and 3
mfcc_config=           # by default the one in <data-dir>/conf, or else conf/mfcc.conf
fbank_config=          # for log filterbank features in place of MFCCs
decode_extra_opts=     # further options of gmm-latgen-faster
# End of the options.

program=${0##*/}

say() { echo "$program: $*"; }
warn() { echo "$program: warning: $*" >&2; }
die() {
  echo "$program: error: $*" >&2
  exit 1
}

usage() {
  sed -n '2,/^# End of the options/p' "$script" | sed -E '$d; s/^# ?//' |
    awk -F= '/^[a-z_]+=/ { name = $1; gsub("_", "-", name); sub(/^[a-z_]+=/, "  --" name " "); sub(/ # /, " ") } 1'
}

need_files() {
  local file
  for file in "$@"; do
    [ -f "$file" ] || die "$file: no such file."
  done
}

# Usage: need_match <regular expression> <description for the error message> <option variable>...
need_match() {
  local pattern=$1 meaning=$2 name
  for name in "${@:3}"; do
    [[ ${!name} =~ ^($pattern)$ ]] || die "--${name//_/-} must be $meaning, not '${!name}'."
  done
}

# Sets the option variables from --config and then from the command line, and leaves the other words in `arguments`.
parse_command_line() {
  local names=() values=() option name index
  arguments=()
  while [ $# -gt 0 ]; do
    case $1 in
      -h | --help) usage && exit 0 ;;
      --*)
        option=${1%%=*}
        name=${option#--}
        name=${name//-/_}
        if [[ ! $name =~ ^[a-z_]+$ ]] || ! usage | grep -e "^  --${name//_/-} " >/dev/null; then
          die "unknown option $option. See $program --help."
        fi
        names+=("$name")
        if [[ $1 == *=* ]]; then
          values+=("${1#*=}")
        else
          [ $# -ge 2 ] || die "$option needs a value."
          shift
          values+=("$1")
        fi
        ;;
      *) arguments+=("$1") ;;
    esac
    shift
  done
  for index in "${!names[@]}"; do
    if [ "${names[index]}" = config ] && [ -n "${values[index]}" ]; then
      config=${values[index]}
      need_files "$config"
      # shellcheck source=/dev/null
      . "$config"
    fi
  done
  for index in "${!names[@]}"; do
    printf -v "${names[index]}" %s "${values[index]}"
  done
}

# ---- The jobs. Each takes its number as the last argument, and may run on another machine.

# Usage: features <job> [<transforms>]
# shellcheck disable=SC2086  # the option files hold several words
features() {
  local part=$dir/split/$1
  apply-cmvn $cmvn_opts --utt2spk="ark:$part/utt2spk" "scp:$part/cmvn.scp" "scp:$part/feats.scp" ark:- |
    if [ -f "$system/final.mat" ]; then
      splice-feats $splice_opts ark:- ark:- | transform-feats "$system/final.mat" ark:- ark:-
    else
      add-deltas $delta_opts ark:- ark:-
    fi |
    if [ -n "${2:-}" ]; then
      transform-feats --utt2spk="ark:$part/utt2spk" "ark:$2" ark:- ark:-
    else
      cat
    fi
}

# Usage: decode <model> <beam> <max-active> <lattice-beam> [<option>...]. Reads features, and writes lattices.
decode() {
  local decoder=(gmm-latgen-faster)
  [ "$num_threads" -eq 1 ] || decoder=(gmm-latgen-faster-parallel --num-threads="$num_threads")
  # shellcheck disable=SC2086
  "${decoder[@]}" --beam="$2" --max-active="$3" --lattice-beam="$4" --acoustic-scale="$acwt" --allow-partial=true \
    --word-symbol-table="$graph/words.txt" "${@:5}" $decode_extra_opts "$1" "$graph/HCLG.fst" ark:- ark:-
}

first_pass() {
  features "$1" | decode "$alignment_model" "$first_beam" "$first_max_active" "$first_lattice_beam" |
    gzip -c >"$si_dir/lat.$1.gz"
}

first_posteriors() {
  gunzip -c "$si_dir/lat.$1.gz" | lattice-to-post --acoustic-scale="$acwt" ark:- "ark:$dir/post/$1"
}

# Kaldi's default --min-active=200 keeps most of a small graph active at any beam. Adapted features need fewer states.
second_pass() {
  features "$1" "$dir/vtln/trans.1" |
    decode "$adapted_model" "$second_beam" "$first_max_active" "$first_lattice_beam" --min-active=20 |
    lattice-to-post --acoustic-scale="$acwt" ark:- "ark:$dir/post/$1"
}

final_pass() {
  subset-feats --include="$dir/split/$1/spk2utt" "ark:$dir/vtln/trans.1" "ark:$dir/trans.$1"
  features "$1" "$dir/trans.$1" | decode "${final_model:-$adapted_model}" "$beam" "$max_active" "$lattice_beam" |
    gzip -c >"$dir/lat.$1.gz"
}

# ---- Running the stages.

# Usage: run_jobs <function> <number of jobs> <log prefix> [<option of --cmd>...]
# The jobs run from a script, so that a failure anywhere in a pipe fails the job, and --cmd has no path to quote.
run_jobs() {
  local task=$1 count=$2 log=$3 job groups=()
  mkdir -p "$(dirname "$log")"
  rm -f "$log".*.log "$log".*.done
  {
    echo "set -euo pipefail; export LC_ALL=C"
    declare -p graph system dir si_dir alignment_model adapted_model final_model cmvn_opts splice_opts delta_opts \
      acwt first_beam second_beam first_max_active first_lattice_beam beam max_active lattice_beam num_threads \
      decode_extra_opts log
    declare -f features decode "$task"
    echo "$task \"\$1\"; touch \"\$log.\$1.done\""
  } >"$log.sh"
  if $has_launcher; then
    $cmd "${@:4}" JOB=1:"$count" "$log.JOB.log" bash "$log.sh" JOB || true
  else
    # Each job gets a process group, so that its whole pipeline can be killed if this script is interrupted.
    trap 'kill -- "${groups[@]}" 2>/dev/null || true; die "interrupted."' INT TERM HUP
    set -m
    for job in $(seq "$count"); do
      bash "$log.sh" "$job" </dev/null >"$log.$job.log" 2>&1 &
      groups+=("-$!")
    done
    set +m
    wait
    trap - INT TERM HUP
  fi
  for job in $(seq "$count"); do
    [ -e "$log.$job.done" ] || fail "${task//_/ }, job $job" "$log.$job.log"
  done
  rm "$log".*.done
}

# Usage: fail <what> <log>
fail() {
  [ -f "$2" ] || die "$1 failed: --cmd '$cmd' did not start it, so there is no $2."
  grep -m 1 -A 1 -E '^(ERROR|error:|ASSERTION_FAILED)' "$2" >&2 || tail -n 3 "$2" >&2
  die "$1 failed. See $2"
}

# Usage: write_posteriors <arguments of run_jobs>. Records the number of jobs, as a resumed run may have another --nj.
write_posteriors() {
  rm -rf "$dir/post"
  mkdir "$dir/post"
  run_jobs "$@"
  echo "$2" >"$dir/post/num_jobs"
}

# Usage: estimate <round>. Reads $dir/post, and writes $dir/vtln.
estimate() {
  local log=$dir/log/estimate_pass$1.log options=() job
  [ -z "$mfcc_config" ] || options+=(--mfcc-config="$mfcc_config")
  [ -z "$fbank_config" ] || options+=(--fbank-config="$fbank_config")
  # run.pl would start Python once for each job, on this machine. Without --cmd, estimate forks instead.
  if [[ ${launcher##*/} == run.pl ]]; then
    options+=(--nj=$((nj < max_fmllr_jobs ? nj : max_fmllr_jobs)))
  else
    options+=(--nj="$nj" --cmd="$cmd --max-jobs-run $max_fmllr_jobs")
  fi
  for job in $(seq "$(cat "$dir/post/num_jobs")"); do
    cat "$dir/post/$job"
  done | kaldi-vtlnlt estimate --refine="$refine" --silence-weight="$silence_weight" --posteriors=ark:- \
    "${options[@]}" "$data" "$graph" "$model_dir" "$dir/vtln" >"$log" 2>&1 || fail "estimate $1" "$log"
  rm -r "$dir/post"
  [ "$1" -lt "$num_estimates" ] || grep -E '^(warning:|Warps for)' "$log" >&2 || true
}

# Sets adapted_model, the model for transformed features. For a system with two models, estimate copies it: the
# speaker-independent model, or the MAP-adapted model in an output of kaldi-vtlnlt adapt.
find_adapted_model() {
  need_files "$dir/vtln/trans.1"
  adapted_model=$dir/vtln/final.mdl
  if [ ! -f "$adapted_model" ] || cmp -s "$adapted_model" "$alignment_model"; then
    adapted_model=$alignment_model
  fi
}

# Usage: score <decode-dir>
score() {
  if $skip_scoring; then
    return
  elif [ -x local/score.sh ]; then
    # shellcheck disable=SC2086
    local/score.sh $scoring_opts --cmd "$cmd" "$data" "$graph" "$1" ||
      die "local/score.sh failed on $1. See the logs in $1/scoring*/log, or pass --skip-scoring true."
  else
    score_best_path "$1" 2>"$1/log/score.log" || fail scoring "$1/log/score.log"
  fi
}

# Writes hyp.txt, and with transcripts also wer_<LM weight>, which utils/best_wer.sh reads.
score_best_path() {
  local wer
  wer=$1/wer_$(awk -v acwt="$acwt" 'BEGIN { printf "%.3g", 1 / acwt }')
  gunzip -c "$1"/lat.*.gz | lattice-best-path --acoustic-scale="$acwt" ark:- ark,t:- |
    awk 'NR == FNR { word[$2] = $1; next } { for (i = 2; i <= NF; i++) $i = word[$i]; print }' "$graph/words.txt" - |
    sort >"$1/hyp.txt" || return
  [ -f "$data/text" ] || return 0
  compute-wer --text --mode=all "ark:$data/text" "ark:$1/hyp.txt" >"$wer" || return
  say "$(grep WER "$wer") $wer"
}

# Usage: clear_results <decode-dir>. Removes an earlier run's files, so that they are not mistaken for this run's.
clear_results() {
  rm -rf "$1"/lat.*.gz "$1"/trans.[0-9]* "$1"/{num_jobs,spk2warp,hyp.txt,scoring,scoring_kaldi} "$1"/wer_*
}

# Usage: report_undecoded <log prefix>. Warns of utterances with no lattice, which the decoder only notes in its log.
report_undecoded() {
  local decoded wanted
  decoded=$(cat "$1".*.log | sed -n -E 's/.*Done ([0-9]+) utterances, failed for.*/\1/p' |
    awk '{ n += $1 } END { print n + 0 }')
  wanted=$(awk 'END { print NR }' "$data/utt2spk")
  [ "$decoded" -ge "$wanted" ] || warn "$((wanted - decoded)) of $wanted utterances have no lattice. See $1.*.log"
}

# ---- The main program.

script=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)/$program  # $0 lacks the directory if bash searched the PATH
# shellcheck source=/dev/null
[ ! -f path.sh ] || . ./path.sh
parse_command_line "$@"
if [ ${#arguments[@]} -ne 3 ]; then
  usage >&2
  die "expected 3 arguments, found ${#arguments[@]}."
fi
set -euo pipefail
export LC_ALL=C PATH=$PATH:${script%/*}  # pip puts kaldi-vtlnlt beside this script
say "$*"

graph=${arguments[0]} data=${arguments[1]} dir=${arguments[2]}
while [[ $dir == ?*/ ]]; do dir=${dir%/}; done
system=$(dirname "$dir")

need_match '[1-9][0-9]*' "a positive integer" nj num_threads max_active first_max_active max_fmllr_jobs
need_match '-?[0-9]+' "an integer" stage
need_match '([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?' "a number" acwt first_beam second_beam beam \
  first_lattice_beam lattice_beam silence_weight
need_match 'true|false' "true or false" skip_scoring
need_match 'auto|none' "auto or none" refine
need_match '1|2' "1 or 2" num_estimates
[ -z "$fmllr_update_type" ] || warn "--fmllr-update-type is ignored: the prior sets how far fMLLR goes. See --refine."
[ -z "$parallel_opts" ] || warn "--parallel-opts is ignored, as it is by Kaldi. Put such options into --cmd."
if [ -n "$scoring_opts" ] && ! $skip_scoring && [ ! -x local/score.sh ]; then
  warn "--scoring-opts is ignored: there is no executable local/score.sh."
fi

for name in gmm-latgen-faster lattice-to-post kaldi-vtlnlt; do
  command -v "$name" >/dev/null || die "$name is not on the PATH. Source your recipe's path.sh, or install Kaldi."
done
read -r launcher _ <<<"$cmd"
has_launcher=true
if ! command -v "$launcher" >/dev/null; then
  [[ ${launcher##*/} == run.pl ]] || die "--cmd '$cmd': $launcher is not on the PATH."
  has_launcher=false
fi
if $has_launcher && [[ $dir == *JOB* || $dir =~ [][[:space:]\"\'\$\`\\\;\&\|\<\>\(\)*?] ]]; then
  die "$dir: $launcher cannot pass this path. Use one without spaces, shell symbols or JOB."
fi

model_dir=$system adapted_model=
[ -z "$alignment_model$adapt_model" ] || model_dir=$dir/models
if [ -z "$alignment_model" ]; then
  for name in final.alimdl final.oalimdl final.mdl; do
    alignment_model=$system/$name
    [ ! -f "$alignment_model" ] || break
  done
fi
if [ -z "$adapt_model" ]; then
  adapt_model=$system/final.mdl
elif [ -z "$final_model" ] && ! cmp -s "$adapt_model" "$system/final.mdl"; then
  final_model=$system/final.mdl  # a third model, such as an MMI one, is there for the final pass
fi
need_files "$graph"/{HCLG.fst,words.txt,phones/silence.csl} "$data"/{feats.scp,cmvn.scp,utt2spk} "$alignment_model" \
  "$adapt_model" ${final_model:+"$final_model"} ${mfcc_config:+"$mfcc_config"} ${fbank_config:+"$fbank_config"} \
  ${si_dir:+"$si_dir/num_jobs" "$si_dir/lat.1.gz"}
if [ -z "$mfcc_config$fbank_config$(ls {"$data",.}/conf/{mfcc,fbank}.conf 2>/dev/null)" ]; then
  die "neither $data/conf nor conf has an mfcc.conf. Pass the configuration of the features as --mfcc-config."
fi
[ ! "$si_dir" -ef "$dir" ] || die "--si-dir $si_dir is the output directory. Decode into another."
if [ -f "$graph/num_pdfs" ]; then
  for model in "$alignment_model" ${final_model:+"$final_model"}; do
    num_pdfs=$(am-info --print-args=false "$model" | awk '/pdfs/ { print $NF }') || die "$model: not a Kaldi model."
    [ "$num_pdfs" -eq "$(cat "$graph/num_pdfs")" ] ||
      die "$model has $num_pdfs pdfs, but $graph was made for $(cat "$graph/num_pdfs"). Pass this model's graph."
  done
fi
cmvn_opts=$(cat "$system/cmvn_opts" 2>/dev/null || true)
splice_opts=$(cat "$system/splice_opts" 2>/dev/null || true)
delta_opts=$(cat "$system/delta_opts" 2>/dev/null || true)

mkdir -p "$dir/log"
if [ "$model_dir" != "$system" ]; then  # estimate takes its models from a directory
  rm -rf "$model_dir"
  mkdir "$model_dir"
  cp "$adapt_model" "$model_dir/final.mdl"
  cmp -s "$alignment_model" "$adapt_model" || cp "$alignment_model" "$model_dir/final.alimdl"
  for name in cmvn_opts delta_opts splice_opts final.mat phones.txt; do
    [ ! -e "$system/$name" ] || cp "$system/$name" "$model_dir"
  done
fi

num_speakers=$(awk '!seen[$2]++ { n++ } END { print n + 0 }' "$data/utt2spk")
if [ "$nj" -gt "$num_speakers" ] && [ "$num_speakers" -gt 0 ]; then
  say "$data has $num_speakers speakers, so there will be $num_speakers jobs and not $nj."
  nj=$num_speakers
fi
if [ "$stage" -le 4 ]; then
  kaldi-vtlnlt split-data --nj="$nj" "$data" "$dir/split" 2>"$dir/log/split.log" || fail splitting "$dir/log/split.log"
fi

if [ -z "$si_dir" ]; then
  si_dir=$dir.si
  if [ "$stage" -le 0 ]; then
    say "speaker-independent pass with $alignment_model"
    clear_results "$si_dir"
    run_jobs first_pass "$nj" "$si_dir/log/decode" --num-threads "$num_threads"
    echo "$nj" >"$si_dir/num_jobs"
    score "$si_dir"
  fi
fi

if [ "$stage" -le 1 ]; then
  say "estimating warps and transforms from $si_dir"
  need_files "$si_dir/num_jobs"
  write_posteriors first_posteriors "$(cat "$si_dir/num_jobs")" "$dir/log/post"
  estimate 1
fi

if [ "$stage" -le 2 ] && [ "$num_estimates" -eq 2 ]; then
  say "second pass"
  find_adapted_model
  write_posteriors second_pass "$nj" "$dir/log/decode_pass2" --num-threads "$num_threads"
fi

if [ "$stage" -le 3 ] && [ "$num_estimates" -eq 2 ]; then
  say "estimating warps and transforms again"
  [ -f "$dir/post/num_jobs" ] || die "$dir/post has no posteriors of the second pass. Start at --stage 2."
  estimate 2
fi

if [ "$stage" -le 4 ]; then
  find_adapted_model
  say "final pass with ${final_model:-$adapted_model}"
  clear_results "$dir"
  run_jobs final_pass "$nj" "$dir/log/decode" --num-threads "$num_threads"
  report_undecoded "$dir/log/decode"
  cp "$dir/vtln/spk2warp" "$dir/spk2warp"
  echo "$nj" >"$dir/num_jobs"
fi

if [ "$stage" -le 5 ]; then
  need_files "$dir/num_jobs"
  score "$dir"
fi
