#!/usr/bin/env bash
# Make a lang directory with position-independent phones.
# Usage: local/prepare_lang.sh [options] <dict-dir> <lang-dir>

states=  # a file of lines "phone number-of-states"; by default each has three

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 2 $#
dict=$1 lang=$2
need "$dict/lexicon.txt" ${states:+"$states"}

rm -rf "$lang"
if [ "$engine" = kaldi ]; then
  # Kaldi's script writes into the dictionary directory, so it gets a copy.
  rm -rf "$lang.tmp" && mkdir -p "$lang.tmp" && cp -r "$dict" "$lang.tmp/dict"
  utils/prepare_lang.sh --position-dependent-phones false "$lang.tmp/dict" "<UNK>" "$lang.tmp" "$lang"
  rm -r "$lang.tmp"
else
  kaldi-vtlnlt prepare-lang "$dict" "$lang"
fi

[ -n "$states" ] || exit 0
{
  echo "<Topology>"
  awk 'NR == FNR { id[$1] = $2; next }
    {
      print "<TopologyEntry>\n<ForPhones>\n" id[$1] "\n</ForPhones>"
      for (s = 0; s < $2; s++)
        print "<State>", s, "<PdfClass>", s, "<Transition>", s, 0.75, "<Transition>", s + 1, 0.25, "</State>"
      print "<State>", $2, "</State>\n</TopologyEntry>"
    }' "$lang/phones.txt" "$states"
  # The silence phone keeps its entry, which is the last.
  awk '/<TopologyEntry>/ { entry = "" } { entry = entry $0 "\n" } END { printf "%s", entry }' "$lang/topo"
} >"$lang/topo.new"
mv "$lang/topo.new" "$lang/topo"
