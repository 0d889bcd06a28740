# shellcheck shell=bash disable=SC2154  # the options come from run.sh
# Stages 2 to 7 of `run.sh --system sat`: train an LDA/MLLT + SAT system on the men with Kaldi's scripts, and compare
# decode_vtln.sh with Kaldi's ways to adapt without transcripts. `--stage 6` repeats decode_vtln.sh alone.

model=exp/tri_sat
graph=$model/graph
# In the task women_utterances, each utterance of the women is its own speaker, as if there were no speaker labels.
tasks=${tasks/women/women women_utterances}

# Usage: decode_row <row> <task> <script with the arguments of steps/decode.sh> [options]
decode_row() {
  local row=$1 task=$2 script=$3
  shift 3
  step "decode_${row}_$task" \
    "$script" --nj "$(jobs_for "data/kaldi/$task")" --cmd "$cmd" --skip-scoring true "$@" \
    $graph "data/kaldi/$task" "$model/decode_${row}_$task"
  score_row "$row" "$task"
}

# Usage: score_row <row> <task>. Each row gets its best LM weight, since transforms change the scale of the likelihoods.
score_row() {
  local row=$1 task=$2
  step "score_${row}_$task" \
    local/score_lattices.sh --lm-weights "12 16 20 24" "data/kaldi/$task" $graph "$model/decode_${row}_$task"
  grep -H WER "$model/decode_${row}_$task/wer" >&2
}

if begin_stage 2 "train on men"; then
  train_sat_system 300 1500 1500
  step train_lvtln \
    local/train_kaldi_lvtln.sh data/kaldi/train data/lang $model exp/lvtln
  step graph \
    utils/mkgraph.sh data/lang_women $model $graph
fi

if begin_stage 3 "decode without adaptation"; then
  if [[ $tasks = *women* ]]; then
    step split_speakers \
      local/split_speakers.sh data/kaldi/women data/kaldi/women_utterances
  fi
  # The speaker-independent pass of steps/decode_fmllr.sh, which all of Kaldi's rows start from.
  for task in $tasks; do
    decode_row none "$task" steps/decode.sh --model $model/final.alimdl --beam 10 --max-active 2000
  done
fi

if begin_stage 4 "decode with Kaldi's fMLLR"; then
  for task in $tasks; do
    decode_row kaldi-fmllr "$task" steps/decode_fmllr.sh --si-dir "$model/decode_none_$task"
    decode_row kaldi-fmllr-twice "$task" steps/decode_fmllr.sh --si-dir "$model/decode_kaldi-fmllr_$task"
    decode_row kaldi-basis-fmllr "$task" steps/decode_basis_fmllr.sh --si-dir "$model/decode_none_$task"
  done
fi

if begin_stage 5 "decode with Kaldi's LVTLN"; then
  # These settings had the lowest WER on the women, which favours Kaldi. docs/results.md lists those that were tried.
  for task in $tasks; do
    step "decode_kaldi-lvtln_$task" \
      local/decode_kaldi_lvtln.sh --model final.alimdl --logdet-scale 0 --norm-type diag --rounds 3 \
      exp/lvtln/final.lvtln "$model/decode_none_$task" $graph "data/kaldi/$task" "$model/decode_kaldi-lvtln_$task"
    score_row kaldi-lvtln "$task"
    decode_row kaldi-lvtln-fmllr "$task" steps/decode_fmllr.sh --si-dir "$model/decode_kaldi-lvtln_$task"
  done
fi

if begin_stage 6 "decode with decode_vtln.sh"; then
  for task in $tasks; do
    decode_row decode-vtln "$task" decode_vtln.sh
  done
fi

if begin_stage 7 "write the table"; then
  # make-table reads: task, row, amount and seconds of adaptation speech, data directory, hypotheses.
  # women_utterances is scored on the data directory of the women, so that the bootstrap draws real speakers.
  for task in $tasks; do
    seconds=$(feat-to-len --print-args=false "scp:data/kaldi/$task/feats.scp" ark,t:- |
      awk -v speakers="$(wc -l <"data/kaldi/$task/spk2utt")" '{ frames += $2 } END { print frames / speakers / 100 }')
    references=data/kaldi/${task%_utterances}
    echo "$task none 0 0 $references $model/decode_none_$task/hyp.txt"
    for row in kaldi-{fmllr,fmllr-twice,basis-fmllr,lvtln,lvtln-fmllr} decode-vtln; do
      echo "$task $row all $seconds $references $model/decode_${row}_$task/hyp.txt"
    done
  done >cells
  logged table \
    kaldi-vtlnlt make-table --compare=decode-vtln --note="AN4: a SAT system of men, and no transcripts." cells results
  cat results/results.md
  echo "Saved in $PWD/results" >&2
fi
