# shellcheck shell=bash disable=SC2154  # the options come from run.sh
# Stages 2 to 6 of the AN4 and speechocean762 recipes: train monophones on data/kaldi/train, and decode each of $tasks
# before and after VTLN. Sourced by run.sh in its work directory.

if begin_stage 2 "train on men"; then
  printf '%s\n' --totgauss=1000 --num-iters=40 >conf/train.conf
  step train_kaldi \
    local/train_mono.sh --config conf/train.conf data/kaldi/train data/lang exp/kaldi/mono
  for task in $tasks; do
    step "graph_kaldi_mono_$task" \
      local/make_graph.sh "data/lang_$task" exp/kaldi/mono "exp/kaldi/mono/graph_$task"
  done
fi

if begin_stage 3 "decode without adaptation"; then
  # The baseline: the row "none", with 0 words of adaptation speech.
  for task in $tasks; do
    step "decode_kaldi_none_0_$task" \
      local/decode.sh --config "conf/decode_$task.conf" "exp/kaldi/mono/graph_$task" "data/kaldi/$task" \
      exp/kaldi/mono "exp/kaldi/decode/none/0/$task"
    step "score_kaldi_none_0_$task" \
      local/score.sh "data/kaldi/$task" "exp/kaldi/decode/none/0/$task"
    grep -H WER "exp/kaldi/decode/none/0/$task/wer" >&2
  done
fi

if begin_stage 4 "align the adaptation data"; then
  # Forced alignment of the transcripts gives each frame its HMM state.
  step align_kaldi \
    local/align.sh data/kaldi/adapt data/lang exp/kaldi/mono exp/kaldi/ali
fi

if begin_stage 5 "estimate the warps"; then
  # For each speaker, the warp that best fits the aligned frames (spk2warp), and its matrix (raw_trans.1).
  step estimate_kaldi \
    kaldi-vtlnlt estimate "${job_options[@]}" data/kaldi/adapt data/lang exp/kaldi/ali exp/kaldi/warps
fi

if begin_stage 6 "transform, decode and score"; then
  # The warp is one matrix on the stored MFCCs, whereas regular VTLN would extract them again.
  step transform_feats \
    local/transform_feats.sh --utt2spk=ark:data/kaldi/test/utt2spk ark:exp/kaldi/warps/raw_trans.1 \
    scp:data/kaldi/test/feats.scp ark,scp:data/kaldi/warped.ark,data/kaldi/warped.scp
  # The matrix moves each speaker's mean too, so the warped features need new CMVN statistics.
  step warped_data \
    local/replace_features.sh data/kaldi/test data/kaldi/warped.scp data/kaldi/test_warped
  # The same model, graph and utterances as in stage 3.
  for task in $tasks; do
    step "subset_warped_$task" \
      kaldi-vtlnlt subset-data data/kaldi/test_warped "data/corpus/$task.list" "data/kaldi/${task}_warped"
    step "decode_warped_$task" \
      local/decode.sh --config "conf/decode_$task.conf" "exp/kaldi/mono/graph_$task" "data/kaldi/${task}_warped" \
      exp/kaldi/mono "exp/kaldi/decode_warped/$task"
    step "score_warped_$task" \
      local/score.sh "data/kaldi/${task}_warped" "exp/kaldi/decode_warped/$task"
    grep -H WER "exp/kaldi/decode_warped/$task/wer" >&2
  done
fi
