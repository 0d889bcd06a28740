#!/usr/bin/env bash
# Print the rows that a recipe's --rows asks for, one a line and each once, as <frontend>+<scheme>.
# Usage: local/list_rows.sh "<rows and groups of rows>"

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 1 $#

wanted=(none)
for word in $1; do
  case $word in
    default)
      wanted+=(regular-vtln lt-vtln warp refine)
      if [ "$engine" = kaldi ]; then
        wanted+=(kaldi-lvtln kaldi-fmllr)
      fi
      ;;
    realign)
      wanted+=(regular-vtln-realign lt-vtln-realign warp-realign)
      ;;
    methods)
      for name in $(kaldi-vtlnlt list methods); do wanted+=("method-$name"); done
      ;;
    warp-functions)
      for name in $(kaldi-vtlnlt list warp-functions); do wanted+=("function-$name"); done
      ;;
    frontends)
      for name in $(kaldi-vtlnlt list frontends); do wanted+=("$name+regular-vtln"); done
      ;;
    model-space)
      wanted+=(mllr peak-alignment means means-linear means-classes)
      ;;
    schemes)
      wanted+=(two-pass two-pass-refine three-pass-refine fast-vtn vtln-training perturbed-training)
      ;;
    *kaldi-lvtln | *kaldi-fmllr)
      [ "$engine" = kaldi ] || die "the row $word needs --engine kaldi."
      wanted+=("$word")
      ;;
    *)
      [[ $word =~ ^[a-z+-]+$ ]] || die "'$word' is no row. See docs/recipes.md."
      wanted+=("$word")
      ;;
  esac
done

rows=()
for row in "${wanted[@]}"; do
  if [[ $row != *+* ]]; then
    row=kaldi+$row
  fi
  frontend=${row%%+*}
  if [ "$frontend" != kaldi ]; then
    known_frontends=${known_frontends:-$(kaldi-vtlnlt list frontends)}
    grep -qx -- "$frontend" <<<"$known_frontends" || die "unknown front end $frontend."
  fi
  # Each front end is shown without adaptation too.
  rows+=("$frontend+none" "$row")
done
printf '%s\n' "${rows[@]}" | without_repeats
