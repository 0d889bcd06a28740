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
  awk -v wanted="$nj" 'END { print (NR < wanted ? NR : wanted) }' "$1/spk2utt"
}

# Usage: model_features <data> [<transforms>]. Kaldi's rspecifier of what the recipes' models take.
model_features() {
  local pipe="apply-cmvn --utt2spk=ark:$1/utt2spk scp:$1/cmvn.scp scp:$1/feats.scp ark:- | add-deltas ark:- ark:- |"
  echo "ark,s,cs:$pipe${2:+ transform-feats --utt2spk=ark:$1/utt2spk ark:$2 ark:- ark:- |}"
}

# Usage: finish_alignments <model-dir> <dir> <jobs>. What makes ali.N.gz an alignment directory.
finish_alignments() {
  cp "$1"/{final.mdl,tree,cmvn_opts,phones.txt} "$2"
  echo "$3" >"$2/num_jobs"
}
