#!/usr/bin/env bash
# Build a decoding graph.
# Usage: local/make_graph.sh <lang-with-grammar> <model-dir> <graph-dir>

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 3 $#
lang=$1 model=$2 graph=$3
need "$lang/G.fst" "$model/final.mdl"

rm -rf "$graph"
if has_kaldi_scripts; then
  utils/mkgraph.sh "$lang" "$model" "$graph"
else
  kaldi-vtlnlt make-graph "$lang" "$model" "$graph"
fi
