#!/usr/bin/env bash
# Recognise women with a model of men, on CMU's AN4. To get the corpus: git clone https://github.com/cmusphinx/an4
# Usage: recipes/an4/run.sh [options] <corpus-dir>

stage=          # run again from this stage; by default, resume where the last run stopped
stop_stage=7
nj=2
system=mono     # monophones; or sat, to compare decode_vtln.sh with Kaldi's decoding scripts, which needs Kaldi
engine=         # kaldi, for its programs on the PATH; by default embedded, unless KALDI_ROOT names a built Kaldi
work_dir=       # by default runs/<engine> or runs/sat, beside this script
rows="default"  # rows of the monophones' table, or groups of rows: see docs/recipes.md
amounts="1 5 11 all"  # its columns, in words of adaptation speech
tasks="women men"     # the test sets

recipe_dir=$(cd "$(dirname "$0")" && pwd)
. "$recipe_dir/cmd.sh"
. "$recipe_dir/../../local/options.sh"
expect_arguments 1 $#
need "$1"
corpus=$(cd "$1" && pwd)
[[ $tasks =~ ^(women|men|women\ men|men\ women)$ ]] || die "--tasks takes women, men or both."
. "$recipe_dir/path.sh"
. "$VTLNLT_ROOT/local/recipe.sh"
choose_system
enter_work_dir mfcc.conf "$corpus; $system"

# Each `step <name> <command>` runs its command once, into log/<name>.log. To run the commands by hand, change to the
# work directory and source its path.sh. The scripts of local/ call Kaldi's, or the embedded engine.

if begin_stage 0 "prepare data and lang"; then
  # The men of the training split are for training. All women, and the men of the test split, are for testing.
  step corpus \
    kaldi-vtlnlt prepare-an4 "$corpus" data/corpus
  step lang \
    local/prepare_lang.sh data/corpus/dict data/lang
  # Both tasks are decoded with a unigram of the training transcripts.
  for task in women men; do
    step "grammar_$task" \
      kaldi-vtlnlt make-grammar data/lang data/corpus/train/text "data/lang_$task"
  done
fi

if begin_stage 1 "features"; then
  # Unwarped MFCCs. data/kaldi is for Kaldi's front end.
  step features_kaldi_train \
    local/make_features.sh data/corpus/train data/kaldi/train
  step features_kaldi_test \
    local/make_features.sh data/corpus/test data/kaldi/test
  # Three utterances of each test speaker are for supervised adaptation, and are never scored.
  for subset in adapt $tasks; do
    step "subset_kaldi_$subset" \
      kaldi-vtlnlt subset-data data/kaldi/test "data/corpus/$subset.list" "data/kaldi/$subset"
  done
fi

if [ "$system" = sat ]; then
  # shellcheck source=recipes/an4/sat.sh
  . "$recipe_dir/sat.sh"  # stages 2 to 7 of the SAT system
  exit
fi

# shellcheck source=local/monophone_stages.sh
. local/monophone_stages.sh  # stages 2 to 6: train, decode, align, estimate the warps, and decode again

if begin_stage 7 "compare with other ways to adapt, and report"; then
  local/compare.sh --rows "$rows" --amounts "$amounts" --tasks "$tasks" --note "AN4, with monophones of men."
  logged report \
    kaldi-vtlnlt report --plots=results data/corpus/test exp/kaldi/warps results/report.html
  echo "Saved in $PWD/results" >&2
fi
