#!/usr/bin/env bash
# Recognise real children with a model of adults, on speechocean762 (Zhang et al. 2021; OpenSLR 101).
# Usage: recipes/speechocean762/run.sh [options] <corpus-dir>

stage=          # run again from this stage; by default, resume where the last run stopped
stop_stage=7
nj=2
system=mono     # monophones of men; or sat, for SAT triphones of men and women, which needs Kaldi and its scripts
vosk_model=     # train nothing, and give the WER of this English Vosk model before and after `adapt`
engine=         # kaldi, for its programs on the PATH; by default embedded, unless KALDI_ROOT names a built Kaldi
work_dir=       # by default runs/<engine>, runs/sat or runs/vosk, beside this script
rows="default"  # rows of the monophones' table, or groups of rows: see docs/recipes.md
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
    train_speakers=adults
    tasks=${tasks:-digits sentences_all}
    experiment+="; SAT"
    ;;
  vosk)
    [ -n "$vosk_model" ] || die "--system must be mono or sat. For a Vosk model, pass it as --vosk-model."
    engine=embedded
    train_speakers=men
    work_dir=${work_dir:-$recipe_dir/runs/vosk}
    experiment+="; $vosk_model"
    ;;
esac
for task in $tasks; do
  [[ $task =~ ^(digits|sentences|dev|sentences_all)$ ]] || die "--tasks takes digits, sentences, dev and sentences_all."
done
. "$recipe_dir/path.sh"
. "$VTLNLT_ROOT/local/recipe.sh"
if [ "$system" != vosk ]; then
  choose_system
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
  . "$recipe_dir/vosk.sh"  # the stages for a Vosk model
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
  # Unwarped MFCCs, extracted once: VTLN needs no audio. data/kaldi is for Kaldi's front end.
  step features_kaldi_train \
    local/make_features.sh data/corpus/train data/kaldi/train
  step features_kaldi_test \
    local/make_features.sh data/corpus/test data/kaldi/test
  # Each child's utterances are divided into adaptation speech and test speech.
  step subset_kaldi_adapt \
    kaldi-vtlnlt subset-data data/kaldi/test data/corpus/adapt.list data/kaldi/adapt
  for task in $tasks; do
    step "subset_kaldi_$task" \
      kaldi-vtlnlt subset-data data/kaldi/test "data/corpus/$task.list" "data/kaldi/$task"
  done
fi

if [ "$system" = sat ]; then
  # shellcheck source=recipes/speechocean762/sat.sh
  . "$recipe_dir/sat.sh"  # stages 2 to 7 of the SAT system
  exit
fi

# shellcheck source=local/monophone_stages.sh
. local/monophone_stages.sh  # stages 2 to 6: train, decode, align, estimate the warps, and decode again

if begin_stage 7 "compare with other ways to adapt, and report"; then
  local/compare.sh --rows "$rows" --amounts "$amounts" --tasks "$tasks" \
    --note "speechocean762: $test_speakers, with a model of men."
  logged report \
    kaldi-vtlnlt report --plots=results data/corpus/test exp/kaldi/warps results/report.html
  echo "Saved in $PWD/results" >&2
fi
