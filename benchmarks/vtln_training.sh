#!/usr/bin/env bash
# Does VTLN in training add to decode_vtln.sh? The figures of docs/kaldi.md, "Training with VTLN".
# Usage: KALDI_ROOT=<clone> benchmarks/vtln_training.sh ../shared <new-work-dir>
# A SAT system of AN4's men is trained again, on warped features and as a control on plain ones. The test is the women.
# Kaldi's programs, kaldi-vtlnlt and decode_vtln.sh must be on the PATH.
set -euo pipefail
shared=$(realpath "$1") scripts=$(realpath "$KALDI_ROOT/egs/wsj/s5")
cp -r --no-preserve=mode "$shared/an4-reference" "$2"
cd "$2"
ln -s "$scripts/steps" "$scripts/utils" .
touch path.sh
export PATH=$PWD/utils:$PATH LC_ALL=C
schedule=(--num-iters 16 --max-iter-inc 10 --realign-iters 8)  # the alignments are good from the start

{
  mkdir conf
  echo --use-energy=false >conf/mfcc.conf
  kaldi-vtlnlt prepare-an4 "$shared/an4" corpus
  kaldi-vtlnlt make-feats --nj=1 corpus/train data/train
  steps/align_fmllr.sh --nj 1 data/train data/lang exp/sat exp/ali_train
  kaldi-vtlnlt estimate --nj=1 data/train data/lang exp/ali_train exp/vtln_train
  kaldi-vtlnlt apply --nj=1 data/train exp/vtln_train data/train_vtln
  for kind in _vtln ""; do
    steps/train_lda_mllt.sh "${schedule[@]}" --splice-opts "$(cat exp/sat/splice_opts)" 300 1500 \
      "data/train$kind" data/lang exp/ali_train "exp/lda$kind"
    steps/train_sat.sh "${schedule[@]}" 300 1500 "data/train$kind" data/lang "exp/lda$kind" "exp/sat${kind:-_plain}"
  done
  for system in exp/sat_vtln exp/sat_plain exp/sat; do
    utils/mkgraph.sh data/lang $system $system/graph
    decode_vtln.sh --nj 1 --skip-scoring true $system/graph data/women $system/decode
  done
} >&2

for baseline in exp/sat exp/sat_plain; do
  echo "With VTLN in training, against $baseline:"
  kaldi-vtlnlt score --max-lmwt=26 --baseline=$baseline/decode data/women exp/sat_vtln/decode
done
