#!/usr/bin/env bash
# Print recovered warps beside the true ones, as Markdown.
# Usage: local/compare_warps.sh <spk2true_warp> <spk2warp>

. "$(dirname "$0")/options.sh"
expect_arguments 2 $#
need "$@"

LC_ALL=C join "$1" "$2" | awk '
  BEGIN { print "| speaker  | true warp | recovered |\n| -------- | --------- | --------- |" }
  { printf "| %-8s | %-9.3f | %-9.2f |\n", $1, $2, $3; error += ($2 > $3 ? $2 - $3 : $3 - $2) }
  END { printf "\nMean absolute error of the warp: %.3f\n", error / NR }'
