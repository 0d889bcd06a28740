#!/usr/bin/env bash
# Fit Kaldi's LVTLN matrices for warps 0.70 to 1.10, from features extracted at each warp.
# Usage: local/train_kaldi_lvtln.sh [options] <train-data> <lang> <ali-dir> <out-dir>

num_utts=200

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 4 $#
data=$1 lang=$2 ali=$3 out=$4
need "$data/wav.scp" "$lang/phones/silence.csl" "$ali/ali.1.gz"

rm -rf "$out"
mkdir -p "$out"

# Utterances spread evenly over the list: one whenever NR * wanted / all reaches the next integer.
awk -v wanted="$num_utts" -v all="$(wc -l <"$data/wav.scp")" \
  'int(NR * wanted / all) > int((NR - 1) * wanted / all) { print }' "$data/wav.scp" >"$out/wav.scp"

# Usage: features_at <warp>. Prints an rspecifier of the model's input at that warp.
features_at() {
  local mfcc="compute-mfcc-feats --config=conf/mfcc.conf --subtract-mean=true --vtln-warp=$1 scp:$out/wav.scp ark:-"
  echo "ark,s,cs:$mfcc | $(deltas_or_lda "$ali")"
}

speech_posteriors "$ali" "$lang" >"$out/weights.ark"
copy-feats "$(features_at 1)" "ark:$out/plain.ark"
dim=$(feat-to-dim "ark:$out/plain.ark" -)

# Class n has the warp 0.70 + n / 100, so class 30 is no warp.
gmm-init-lvtln --dim="$dim" --num-classes=41 --default-class=30 "$out/0.lvtln"
for class in $(seq 0 40); do
  warp=$(awk -v class="$class" 'BEGIN { print 0.70 + class / 100 }')
  gmm-train-lvtln-special --warp="$warp" --normalize-var=true "$class" "$out/0.lvtln" "$out/0.lvtln" \
    "ark:$out/plain.ark" "$(features_at "$warp")" "ark:$out/weights.ark"
done
rm "$out"/{plain,weights}.ark
mv "$out/0.lvtln" "$out/final.lvtln"
