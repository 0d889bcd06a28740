#!/usr/bin/env bash
# Copy a data directory, and give the copy other features and their CMVN statistics.
# Usage: local/replace_features.sh <data> <feats.scp> <new-data>

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 3 $#
data=$1 feats=$2 out=$3
need "$data/utt2spk" "$feats"

rm -rf "$out"
mkdir -p "$out"
cp "$data"/{text,utt2spk,spk2utt} "$out"
cp "$feats" "$out/feats.scp"
compute_cmvn_stats "$out"
