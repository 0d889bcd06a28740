# shellcheck shell=bash disable=SC2154  # the options come from run.sh
# The stages of `run.sh --vosk-model <model>`: the WER of an English Vosk model on the children, before and
# after `adapt`. It needs no Kaldi, and trains nothing.

# Usage: recognise <name>. Decodes the test sentences with the model exp/<name>.
recognise() {
  step "decode_$1" \
    python3 local/decode_vosk.py "exp/$1" data/sentences "exp/$1.hyp.txt"
}

if begin_stage 0 "prepare data"; then
  prepare_corpus
  # Five sentences of each child are adaptation speech, and the others are test speech.
  step subset_adapt \
    kaldi-vtlnlt subset-data data/corpus/test data/corpus/adapt.list data/adapt
  step subset_sentences \
    kaldi-vtlnlt subset-data data/corpus/test data/corpus/sentences_all.list data/sentences
fi

if begin_stage 1 "adapt"; then
  # A warp of 1 changes nothing. This unpacks the model if it is an archive.
  step original \
    kaldi-vtlnlt warp-model --warp=1 "$vosk_model" exp/original
  step adapt \
    kaldi-vtlnlt adapt --nj="$nj" exp/original data/adapt exp/adapted
  cat log/adapt.log
fi

if begin_stage 2 "recognise other sentences, before and after"; then
  recognise original
  recognise adapted
  echo
  echo "Before adapt: $(kaldi-vtlnlt score data/sentences exp/original.hyp.txt)"
  echo "After adapt:  $(kaldi-vtlnlt score data/sentences exp/adapted.hyp.txt)"
  echo "The adapted model is $PWD/exp/adapted" >&2
fi
