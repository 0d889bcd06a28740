#!/usr/bin/env bash
# Print the rows that a recipe's --rows asks for, one a line and each once, as <frontend>+<scheme>.
# Usage: local/list_rows.sh "<rows and groups of rows>"

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 1 $#

# Usage: rows_of <group>. Fails if there is no such group.
rows_of() {
  case $1 in
    default)
      echo regular-vtln lt-vtln warp refine
      if [ "$engine" = kaldi ]; then
        echo kaldi-lvtln kaldi-fmllr
      fi
      ;;
    realign) echo regular-vtln-realign lt-vtln-realign warp-realign ;;
    methods) kaldi-vtlnlt list methods | sed 's/^/method-/' ;;
    warp-functions) kaldi-vtlnlt list warp-functions | sed 's/^/function-/' ;;
    frontends) kaldi-vtlnlt list frontends | sed 's/$/+regular-vtln/' ;;
    model-space) echo mllr peak-alignment means means-linear means-classes group-means ;;
    schemes) echo two-pass two-pass-refine three-pass-refine fast-vtn vtln-training perturbed-training ;;
    *) return 1 ;;
  esac
}
ungrouped="none two-pass-regular fast-regular regular-vtln-noisy lt-vtln-jacobian refine-pooled refine-lone"

# Usage: is_among <word> <words...>
is_among() {
  [[ " ${*:2} " = *" $1 "* ]]
}

# shellcheck disable=SC2046,SC2086  # lists of plain words
check_row() {
  local frontend=${1%%+*} scheme=${1#*+}
  [ "$frontend" = kaldi ] || is_among "$frontend" $(kaldi-vtlnlt list frontends) || die "unknown front end $frontend."
  case $scheme in
    kaldi-lvtln | kaldi-fmllr) [ "$engine" = kaldi ] || die "the row $scheme needs --engine kaldi." ;;
    method-*) is_among "$scheme" $(rows_of methods) ;;
    function-*) is_among "$scheme" $(rows_of warp-functions) ;;
    *) is_among "$scheme" $ungrouped $(rows_of default; rows_of realign; rows_of model-space; rows_of schemes) ;;
  esac || die "'$scheme' is no row. docs/recipes.md lists them."
}

wanted=(none)
for word in $1; do
  for row in $(rows_of "$word" || echo "$word"); do
    wanted+=("$row")
  done
done

rows=()
for row in "${wanted[@]}"; do
  if [[ $row != *+* ]]; then
    row=kaldi+$row
  fi
  check_row "$row"
  # Each front end is shown without adaptation too.
  rows+=("${row%%+*}+none" "$row")
done
printf '%s\n' "${rows[@]}" | without_repeats
