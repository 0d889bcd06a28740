#!/usr/bin/env bash
# Recognise real children with a model of adults, on speechocean762 (Zhang et al. 2021; OpenSLR 101).
# Usage: recipes/speechocean762/run.sh [options] <corpus-dir>

stage=          # do it again from this stage; by default, go on where the last run stopped
stop_stage=7
nj=2
system=mono     # monophones of men; or sat, for SAT triphones of men and women, which needs Kaldi and its scripts
vosk_model=     # train nothing, and give the errors of this English Vosk model before and after `adapt`
engine=         # kaldi, for its programs on the PATH; by default embedded, unless KALDI_ROOT names a built Kaldi
work_dir=       # by default runs/<engine>, runs/sat or runs/vosk, beside this script
rows="default"  # rows of the monophones' table, or groups of them: see docs/recipes.md
amounts="1 5 11 all"  # its columns, in words of adaptation speech
tasks=          # of digits, sentences, dev and sentences_all; by default "digits sentences", or "digits sentences_all"
download=false  # first fetch the corpus into <corpus-dir>
download_opts=  # for a mirror: "--url=..."
test_speakers=children  # or women, or men held out from training
children_split=train    # the split of the corpus that the children come from: train, test or both

recipe_dir=$(cd "$(dirname "$0")" && pwd)
. "$recipe_dir/cmd.sh"
. "$recipe_dir/../../local/options.sh"
expect_arguments 1 $#
if [ "$download" != false ]; then
  mkdir -p "$1"
fi
need "$1"
corpus=$(cd "$1" && pwd)
experiment="$corpus; $test_speakers; $children_split split"
if [ -n "$vosk_model" ]; then
  need "$vosk_model"
  [ "$system; $rows; $amounts; $tasks" = "mono; default; 1 5 11 all; " ] ||
    die "--vosk-model takes no --system, --rows, --amounts or --tasks."
  [[ $vosk_model = /* ]] || vosk_model=$PWD/$vosk_model
  system=vosk
fi
case $system in
  mono)
    train_speakers=men
    tasks=${tasks:-digits sentences}
    ;;
  sat)
    [ "${engine:=kaldi}" = kaldi ] || die "--system sat needs --engine kaldi: the embedded engine trains monophones."
    [ "$rows; $amounts" = "default; 1 5 11 all" ] || die "--system sat takes no --rows or --amounts."
    train_speakers=adults
    tasks=${tasks:-digits sentences_all}
    work_dir=${work_dir:-$recipe_dir/runs/sat}
    experiment+="; SAT"
    ;;
  vosk)
    [ -n "$vosk_model" ] || die "--system must be mono or sat. For a Vosk model, pass it as --vosk-model."
    engine=embedded
    train_speakers=men
    work_dir=${work_dir:-$recipe_dir/runs/vosk}
    experiment+="; $vosk_model"
    ;;
  *) die "--system must be mono or sat." ;;
esac
for task in $tasks; do
  [[ $task =~ ^(digits|sentences|dev|sentences_all)$ ]] || die "--tasks takes digits, sentences, dev and sentences_all."
done
. "$recipe_dir/path.sh"
. "$VTLNLT_ROOT/local/recipe.sh"
if [ "$system" = sat ]; then
  need_kaldi_scripts "--system sat"
fi
enter_work_dir mfcc.conf "$experiment"

# Each `step <name> <command>` runs its command once, into log/<name>.log. To run the commands by hand, change to the
# work directory and source its path.sh. The scripts of local/ call Kaldi's, or the embedded engine.

prepare_corpus() {
  if [ "$download" != false ]; then
    # shellcheck disable=SC2086  # several options
    step download \
      kaldi-vtlnlt download-speechocean762 $download_opts "$corpus"
  fi
  step corpus \
    kaldi-vtlnlt prepare-speechocean762 --train-speakers="$train_speakers" --test-speakers="$test_speakers" \
    --children-split="$children_split" "$corpus" data/corpus
}

if [ "$system" = vosk ]; then
  # shellcheck source=recipes/speechocean762/vosk.sh
  . "$recipe_dir/vosk.sh"  # its own stages
  exit
fi

if begin_stage 0 "prepare data and lang"; then
  prepare_corpus
  step lang \
    local/prepare_lang.sh data/corpus/dict data/lang
  # Digit strings are decoded with a loop of the ten digits, and the rest with a unigram of the corpus's prompts.
  echo "digits ZERO ONE TWO THREE FOUR FIVE SIX SEVEN EIGHT NINE" >data/digits.txt
  step grammar_digits \
    kaldi-vtlnlt make-grammar --kind=loop data/lang data/digits.txt data/lang_digits
  for task in sentences dev sentences_all; do
    step "grammar_$task" \
      kaldi-vtlnlt make-grammar data/lang data/corpus/prompts "data/lang_$task"
  done
fi

if begin_stage 1 "features"; then
  # Plain MFCCs, made once: no later step reads audio. data/kaldi is for Kaldi's front end.
  step features_kaldi_train \
    local/make_features.sh data/corpus/train data/kaldi/train
  step features_kaldi_test \
    local/make_features.sh data/corpus/test data/kaldi/test
  # Some of each child's utterances are to find the warp, and others to be scored.
  step subset_kaldi_adapt \
    kaldi-vtlnlt subset-data data/kaldi/test data/corpus/adapt.list data/kaldi/adapt
  for task in $tasks; do
    step "subset_kaldi_$task" \
      kaldi-vtlnlt subset-data data/kaldi/test "data/corpus/$task.list" "data/kaldi/$task"
  done
fi

if [ "$system" = sat ]; then
  # shellcheck source=recipes/speechocean762/sat.sh
  . "$recipe_dir/sat.sh"  # its own stages 2 to 7
  exit
fi

if begin_stage 2 "train on men"; then
  # Monophones that never hear a child.
  printf '%s\n' --totgauss=1000 --num-iters=40 >conf/train.conf
  step train_kaldi \
    local/train_mono.sh --config conf/train.conf data/kaldi/train data/lang exp/kaldi/mono
  for task in $tasks; do
    step "graph_kaldi_mono_$task" \
      local/make_graph.sh "data/lang_$task" exp/kaldi/mono "exp/kaldi/mono/graph_$task"
  done
fi

if begin_stage 3 "decode without adaptation"; then
  # The baseline: adaptation "none", from 0 words. Children's formants lie higher than the model expects.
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
  # The alignment tells which state of the model each frame should sound like.
  step align_kaldi \
    local/align.sh data/kaldi/adapt data/lang exp/kaldi/mono exp/kaldi/ali
fi

if begin_stage 5 "estimate the warps"; then
  # For each child, the warp under which those frames are likeliest (spk2warp), and its matrix (raw_trans.1).
  step estimate_kaldi \
    kaldi-vtlnlt estimate "${job_options[@]}" data/kaldi/adapt data/lang exp/kaldi/ali exp/kaldi/warps
fi

if begin_stage 6 "transform, decode and score"; then
  # The warp is one matrix on the MFCCs that we have, where regular VTLN would extract them again.
  step transform_feats \
    local/transform_feats.sh --utt2spk=ark:data/kaldi/test/utt2spk ark:exp/kaldi/warps/raw_trans.1 \
    scp:data/kaldi/test/feats.scp ark,scp:data/kaldi/warped.ark,data/kaldi/warped.scp
  # The matrix moves each speaker's mean too, so the warped features need CMVN statistics of their own.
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

if begin_stage 7 "compare with other ways to adapt, and report"; then
  local/compare.sh --rows "$rows" --amounts "$amounts" --tasks "$tasks" \
    --note "speechocean762: $test_speakers, with a model of men."
  logged report \
    kaldi-vtlnlt report --plots=results data/corpus/test exp/kaldi/warps results/report.html
  echo "Saved in $PWD/results" >&2
fi
