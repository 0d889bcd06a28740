#!/usr/bin/env bash
# Copy a data directory, and give the copy features and CMVN statistics.
# Usage: local/make_features.sh [options] <data> <new-data>

frontend=kaldi
spk2warp=  # extract each speaker's features at this warp

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 2 $#
data=$1 out=$2
need "$data/wav.scp" conf/mfcc.conf
if [ -n "$spk2warp" ]; then
  need "$spk2warp"
fi

rm -rf "$out"
if [ "$engine" != kaldi ] || [ "$frontend" != kaldi ]; then
  exec kaldi-vtlnlt make-feats "${job_options[@]}" --frontend="$frontend" ${spk2warp:+--vtln-map="$spk2warp"} \
    "$data" "$out"
fi

# The directory records its configuration and its warps, as after steps/make_mfcc.sh.
mkdir -p "$out/conf" "$out/data"
cp conf/mfcc.conf "$out/conf"
for table in wav.scp segments text utt2spk spk2utt spk2gender; do
  if [ -e "$data/$table" ]; then
    cp "$data/$table" "$out"
  fi
done
mfcc="compute-mfcc-feats --config=conf/mfcc.conf"
if [ -n "$spk2warp" ]; then
  cp "$spk2warp" "$out/spk2warp"
  mfcc+=" --vtln-map=ark:$out/spk2warp --utt2spk=ark:$out/utt2spk"
fi

nj=$(jobs_for "$out")
split_data "$out" "$nj"
part=$out/split$nj/JOB
if [ -e "$out/segments" ]; then
  mfcc="extract-segments scp:$part/wav.scp $part/segments ark:- | $mfcc ark:-"
else
  mfcc+=" scp:$part/wav.scp"
fi
archives=$(cd "$out/data" && pwd)
run_jobs "$nj" "$out/log/mfcc.JOB.log" \
  copy-feats --compress=true "ark:$mfcc ark:- |" "ark,scp:$archives/mfcc.JOB.ark,$archives/mfcc.JOB.scp"
sort "$archives"/mfcc.*.scp >"$out/feats.scp"
rm -r "$out/split$nj"
# Kaldi only warns of audio that it cannot use.
[ "$(wc -l <"$out/feats.scp")" -eq "$(wc -l <"$out/utt2spk")" ] ||
  die "some utterances of $data got no features. See $out/log."
compute_cmvn_stats "$out"
