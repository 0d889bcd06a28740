#!/usr/bin/env bash
# Print recovered warps beside the true ones, as Markdown.
# Usage: local/compare_warps.sh <spk2true_warp> <spk2warp>

. "$(dirname "$0")/options.sh"
expect_arguments 2 $#
true_warps=$1 recovered_warps=$2
need "$true_warps" "$recovered_warps"

LC_ALL=C join "$true_warps" "$recovered_warps" | awk '
  BEGIN {
    print "| speaker  | true warp | recovered |"
    print "| -------- | --------- | --------- |"
  }
  {
    speaker = $1; truth = $2; recovered = $3
    printf "| %-8s | %-9.3f | %-9.2f |\n", speaker, truth, recovered
    total_error += (truth > recovered ? truth - recovered : recovered - truth)
  }
  END { printf "\nMean absolute error of the warp: %.3f\n", total_error / NR }'
