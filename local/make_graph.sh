#!/usr/bin/env bash
# Build a decoding graph.
# Usage: local/make_graph.sh <lang-with-grammar> <model-dir> <graph-dir>

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 3 $#
need "$1/G.fst" "$2/final.mdl"

rm -rf "$3"
if [ "$engine" = kaldi ]; then
  utils/mkgraph.sh "$@"
else
  kaldi-vtlnlt make-graph "$@"
fi
