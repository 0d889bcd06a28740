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

# Usage: jobs_for <data>. Kaldi cannot split a directory into more jobs than it has speakers.
jobs_for() {
  local num_speakers
  num_speakers=$(grep -c '' "$1/spk2utt")
  echo $((num_speakers < nj ? num_speakers : nj))
}

# Usage: model_features <data> [<transform-dir>]. Kaldi's rspecifier of what the recipes' models take.
model_features() {
  local data=$1 transform_dir=${2:-}
  local pipe="apply-cmvn --utt2spk=ark:$data/utt2spk scp:$data/cmvn.scp scp:$data/feats.scp ark:- |"
  pipe+=" add-deltas ark:- ark:- |"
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

# Usage: finish_alignments <model-dir> <dir> <jobs>. What makes ali.N.gz an alignment directory.
finish_alignments() {
  local model=$1 dir=$2 num_jobs=$3
  cp "$model"/{final.mdl,tree,cmvn_opts,phones.txt} "$dir"
  echo "$num_jobs" >"$dir/num_jobs"
}
