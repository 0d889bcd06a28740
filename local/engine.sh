# shellcheck shell=bash disable=SC2034
# Sourced by the stage scripts, which run in a recipe's work directory and take $engine, $nj and $cmd from it.

engine=${engine:-embedded}
nj=${nj:-2}
cmd=${cmd:-run.pl}

# Our commands start local jobs themselves, with or without Kaldi.
job_options=(--nj="$nj")
if [ "$cmd" != run.pl ]; then
  job_options+=(--cmd="$cmd")
fi

# Kaldi's scripts make the lang, the graphs and the models where the work directory has them. conda's Kaldi has only
# the programs, and then our commands write the same files.
has_kaldi_scripts() {
  [ "$engine" = kaldi ] && [ -e steps/train_mono.sh ]
}

# Usage: run_jobs <jobs> <log> <program> <arguments...>. In every word, JOB stands for the job's number.
run_jobs() {
  local num_jobs=$1 log=$2
  shift 2
  if [ "$cmd" != run.pl ]; then
    $cmd JOB=1:"$num_jobs" "$log" "$@"
    return
  fi
  # run.pl is one of Kaldi's scripts, and may be missing.
  mkdir -p "$(dirname "$log")"
  # shellcheck disable=SC2016  # the inner shell expands these
  seq "$num_jobs" | xargs -P "$nj" -I JOB sh -c '"$@" 2>"$0" || { tail -n 3 "$0" >&2; exit 1; }' "$log" "$@" ||
    die "$1 failed. Its logs are $log."
}

# Usage: split_data <data> <jobs>. Writes <data>/split<jobs>/1 and so on.
split_data() {
  kaldi-vtlnlt split-data --nj="$2" "$1" "$1/split$2"
}

# Usage: words_to_ids <lang> <text>
words_to_ids() {
  awk -v oov="$(cat "$1/oov.int")" '
    NR == FNR { id[$1] = $2; next }
    { for (i = 2; i <= NF; i++) $i = ($i in id) ? id[$i] : oov; print }' "$1/words.txt" "$2"
}

# Usage: ids_to_words <words.txt>. Filters lines of a key and its words.
ids_to_words() {
  awk 'NR == FNR { word[$2] = $1; next } { for (i = 2; i <= NF; i++) $i = word[$i]; print }' "$1" -
}

# Usage: compute_cmvn_stats <data>
compute_cmvn_stats() {
  if [ "$engine" = kaldi ]; then
    compute-cmvn-stats --spk2utt="ark:$1/spk2utt" "scp:$1/feats.scp" "ark,scp:$1/cmvn.ark,$1/cmvn.scp"
  else
    python3 "$(dirname "${BASH_SOURCE[0]}")/compute_cmvn_stats.py" "$1"
  fi
}

# Usage: jobs_for <data>. Kaldi cannot split a directory into more jobs than it has speakers.
jobs_for() {
  local num_speakers
  num_speakers=$(grep -c '' "$1/spk2utt")
  echo $((num_speakers < nj ? num_speakers : nj))
}

# Usage: deltas_or_lda <model-dir>. Prints the part of the model's feature pipeline that follows CMVN.
deltas_or_lda() {
  if [ -e "$1/final.mat" ]; then
    echo "splice-feats $(cat "$1/splice_opts") ark:- ark:- | transform-feats $1/final.mat ark:- ark:- |"
  else
    echo "add-deltas ark:- ark:- |"
  fi
}

# Usage: model_features <model-dir> <data> [<transform-dir>]. Prints Kaldi's rspecifier of the model's input.
model_features() {
  local model_dir=$1 data=$2 transform_dir=${3:-}
  local pipe="apply-cmvn --utt2spk=ark:$data/utt2spk scp:$data/cmvn.scp scp:$data/feats.scp ark:- |"
  pipe+=" $(deltas_or_lda "$model_dir")"
  if [ -n "$transform_dir" ]; then
    pipe+=" transform-feats --utt2spk=ark:$data/utt2spk ark:$transform_dir/trans.1 ark:- ark:- |"
  fi
  echo "ark,s,cs:$pipe"
}

# Usage: speech_posteriors <ali-dir> <lang>. Prints an archive of posteriors in which silence has no weight.
speech_posteriors() {
  local ali=$1 lang=$2
  gunzip -c "$ali"/ali.*.gz |
    ali-to-post ark:- ark:- |
    weight-silence-post 0 "$(cat "$lang/phones/silence.csl")" "$ali/final.mdl" ark:- ark:-
}

# Usage: finish_alignments <model-dir> <dir> <jobs>. Adds the files that an alignment directory needs.
finish_alignments() {
  local model=$1 dir=$2 num_jobs=$3
  cp "$model"/{final.mdl,tree,cmvn_opts,phones.txt} "$dir"
  echo "$num_jobs" >"$dir/num_jobs"
}
