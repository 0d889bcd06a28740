#!/usr/bin/env bash
# Make a lang directory with position-independent phones.
# Usage: local/prepare_lang.sh [options] <dict-dir> <lang-dir>

states=  # a file of lines "phone number-of-states"; by default each has three

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
expect_arguments 2 $#
dict=$1 lang=$2
need "$dict/lexicon.txt"
if [ -n "$states" ]; then
  need "$states"
fi

rm -rf "$lang"
if has_kaldi_scripts; then
  # Kaldi's script writes into the dictionary directory, so it gets a copy.
  rm -rf "$lang.tmp"
  mkdir -p "$lang.tmp"
  cp -r "$dict" "$lang.tmp/dict"
  utils/prepare_lang.sh --position-dependent-phones false "$lang.tmp/dict" "<UNK>" "$lang.tmp" "$lang"
  rm -r "$lang.tmp"
else
  kaldi-vtlnlt prepare-lang "$dict" "$lang"
fi

# Usage: topology_entry <phone-id> <number-of-states>. A left-to-right HMM.
topology_entry() {
  local phone_id=$1 num_states=$2 state
  printf '%s\n' "<TopologyEntry>" "<ForPhones>" "$phone_id" "</ForPhones>"
  for ((state = 0; state < num_states; state++)); do
    echo "<State> $state <PdfClass> $state <Transition> $state 0.75 <Transition> $((state + 1)) 0.25 </State>"
  done
  printf '%s\n' "<State> $num_states </State>" "</TopologyEntry>"
}

if [ -n "$states" ]; then
  # The silence phone keeps its entry, which is the last of the file.
  silence_line=$(grep -n "<TopologyEntry>" "$lang/topo" | tail -n 1 | cut -d: -f1)
  {
    echo "<Topology>"
    while read -r phone num_states || [ -n "$phone" ]; do  # the last line may lack its newline
      phone_id=$(awk -v phone="$phone" '$1 == phone { print $2 }' "$lang/phones.txt")
      topology_entry "$phone_id" "$num_states"
    done <"$states"
    tail -n +"$silence_line" "$lang/topo"
  } >"$lang/topo.new"
  mv "$lang/topo.new" "$lang/topo"
fi
