# shellcheck shell=bash disable=SC2154  # the options come from run.sh
# Stages 2 to 7 of `run.sh --system sat`: an LDA/MLLT + SAT system of men and women, as most Kaldi recipes train it,
# and six ways to decode children with it. All but the first adapt on five transcribed utterances of each child.

# Usage: decode_row <row> <task> <data> [options of steps/decode.sh]
decode_row() {
  local row=$1 task=$2 data=$3
  local decode=exp/tri_sat/decode_${row}_$task config=conf/decode_sat_sentences.config
  shift 3
  if [ "$task" = digits ]; then
    config=conf/decode_sat_digits.config
  fi
  step "decode_${row}_$task" \
    steps/decode.sh --nj "$(jobs_for "$data")" --cmd "$cmd" --config "$config" --skip-scoring true "$@" \
    "exp/tri_sat/graph_$task" "$data" "$decode"
  step "score_${row}_$task" \
    local/score_lattices.sh --config "$config" "$data" "exp/tri_sat/graph_$task" "$decode"
  grep -H WER "$decode/wer" >&2
}

if begin_stage 2 "train on men and women"; then
  train_sat_system 1000 5000 7000
  for task in $tasks; do
    step "graph_$task" \
      utils/mkgraph.sh "data/lang_$task" exp/tri_sat "exp/tri_sat/graph_$task"
  done
fi

if begin_stage 3 "decode without adaptation"; then
  # final.alimdl is the speaker-independent model.
  for task in $tasks; do
    decode_row none "$task" "data/kaldi/$task" --model exp/tri_sat/final.alimdl
  done
fi

if begin_stage 4 "align the adaptation data, and decode with Kaldi's transforms"; then
  # Besides its alignments, each script leaves every child's transform.
  adapt_jobs=$(jobs_for data/kaldi/adapt)
  step align_fmllr \
    steps/align_fmllr.sh --nj "$adapt_jobs" --cmd "$cmd" --retry-beam 200 \
    data/kaldi/adapt data/lang exp/tri_sat exp/ali_fmllr
  step align_basis_fmllr \
    steps/align_basis_fmllr.sh --nj "$adapt_jobs" --cmd "$cmd" --retry-beam 200 \
    data/kaldi/adapt data/lang exp/tri_sat exp/ali_basis_fmllr
  for task in $tasks; do
    decode_row kaldi-fmllr "$task" "data/kaldi/$task" --transform-dir exp/ali_fmllr
    decode_row kaldi-basis-fmllr "$task" "data/kaldi/$task" --transform-dir exp/ali_basis_fmllr
  done
fi

if begin_stage 5 "estimate the warps, add fMLLR with a prior, and MAP-adapt the means"; then
  step estimate_warp \
    kaldi-vtlnlt estimate "${job_options[@]}" data/kaldi/adapt data/lang exp/ali_fmllr exp/warps
  step estimate_refine \
    kaldi-vtlnlt estimate "${job_options[@]}" --refine=auto data/kaldi/adapt data/lang exp/ali_fmllr exp/refined
  # One command aligns, estimates both transforms, and MAP-adapts the means to all the children.
  step adapt \
    kaldi-vtlnlt adapt "${job_options[@]}" --write-anyway --lang=data/lang --graph="exp/tri_sat/graph_${tasks##* }" \
    exp/tri_sat data/kaldi/adapt exp/adapted
fi

if begin_stage 6 "decode with each adaptation"; then
  # Each estimate's final.mdl is the model that its transforms are for: the SAT or the speaker-independent one.
  step apply \
    kaldi-vtlnlt apply "${job_options[@]}" data/kaldi/test exp/warps data/kaldi/test_warped
  for task in $tasks; do
    step "subset_warped_$task" \
      kaldi-vtlnlt subset-data data/kaldi/test_warped "data/corpus/$task.list" "data/kaldi/${task}_warped"
    decode_row warp "$task" "data/kaldi/${task}_warped" --model exp/warps/final.mdl
    decode_row refine "$task" "data/kaldi/$task" --model exp/refined/final.mdl --transform-dir exp/refined
    decode_row group-means "$task" "data/kaldi/$task" --model exp/adapted/final.mdl --transform-dir exp/adapted
  done
fi

if begin_stage 7 "write the table and the report"; then
  # make-table reads: task, row, amount and seconds of adaptation speech, data directory, hypotheses.
  seconds=$(awk '{ frames += $2 } END { print frames / NR / 100 }' exp/refined/spk2frames)
  for task in $tasks; do
    echo "$task none 0 0 data/kaldi/$task exp/tri_sat/decode_none_$task/hyp.txt"
    for row in kaldi-fmllr kaldi-basis-fmllr warp refine group-means; do
      echo "$task $row all $seconds data/kaldi/$task exp/tri_sat/decode_${row}_$task/hyp.txt"
    done
  done >cells
  logged table \
    kaldi-vtlnlt make-table --note="speechocean762: $test_speakers, with a SAT system of adults." cells results
  logged report \
    kaldi-vtlnlt report data/corpus/test exp/warps results/report.html
  cat results/results.md
  echo "Saved in $PWD/results" >&2
fi
