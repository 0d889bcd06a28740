#!/usr/bin/env bash
# Print one sentence with the demo's WER before and after VTLN.
# Usage: local/summarise.sh <unadapted-decode-dir> <adapted-decode-dir> <report>

. "$(dirname "$0")/options.sh"
expect_arguments 3 $#
before=$1/wer after=$2/wer report=$3
need "$before" "$after" "$report"

# Each file begins: %WER 12.50 [ 60 / 480, 7 ins, 13 del, 40 sub ]
read -r _ wer_before _ errors_before _ words _ <"$before"
read -r _ wer_after _ errors_after _ <"$after"
echo "In ${words%,} words of synthetic children, the model of men made $errors_before errors ($wer_before%) before" \
  "VTLN and $errors_after ($wer_after%) after it; the report is $report"
