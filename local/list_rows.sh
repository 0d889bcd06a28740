#!/usr/bin/env bash
# Print the rows that a recipe's --rows asks for, one a line and each once, as <frontend>+<scheme>.
# Usage: local/list_rows.sh "<rows and groups of rows>"

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
. "$(dirname "$0")/rows.sh"
expect_arguments 1 $#

# The schemes of the row that is loaded: one, or one for each entry of its registry.
schemes_of_row() {
  if [ -n "$row_registry" ]; then
    kaldi-vtlnlt list "$row_registry" | sed "s/^/${row_pattern%\*}/"
  else
    echo "$row_pattern"
  fi
}

engine_runs_row() {
  [ "${row_engine:-$engine}" = "$engine" ]
}

# Usage: rows_of <group>. Prints nothing if there is no such group.
rows_of() {
  local wanted_group=$1
  if [ "$wanted_group" = frontends ]; then
    kaldi-vtlnlt list frontends | sed 's/$/+regular-vtln/'
  elif [ "$wanted_group" != - ]; then
    for_each_row print_if_in_group
  fi
}

print_if_in_group() {
  if [ "$2" = "$wanted_group" ]; then
    scheme=$1
    load_if_matching "$@"
    if engine_runs_row; then
      schemes_of_row
    fi
  fi
}

# Usage: is_among <word> <lines>
is_among() {
  grep -qxF -- "$1" <<<"$2"
}

rows=(kaldi+none)
for word in $1; do
  group_rows=$(rows_of "$word")
  for name in ${group_rows:-$word}; do
    load_row "$name"
    is_among "$scheme" "$(schemes_of_row)" || die "'$scheme' is no row. docs/recipes.md lists them."
    engine_runs_row || die "the row $scheme needs --engine $row_engine."
    [ "$frontend" = kaldi ] || is_among "$frontend" "$(kaldi-vtlnlt list frontends)" ||
      die "unknown front end $frontend."
    # Each front end is shown without adaptation too.
    rows+=("$frontend+none" "$frontend+$scheme")
  done
done
printf '%s\n' "${rows[@]}" | without_repeats
