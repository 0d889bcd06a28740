#!/usr/bin/env bash
# Copy a data directory with each utterance as its own speaker, so that CMVN and adaptation use one utterance only.
# Usage: local/split_speakers.sh <data> <new-data>

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 2 $#
data=$1 out=$2
need "$data/feats.scp" "$data/text" "$data/wav.scp" "$data/conf"

rm -rf "$out"
mkdir -p "$out"
cp -r "$data"/{feats.scp,text,wav.scp,conf} "$out"
awk '{ print $1, $1 }' "$data/feats.scp" | tee "$out/utt2spk" >"$out/spk2utt"
compute_cmvn_stats "$out"
