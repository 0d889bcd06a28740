#!/usr/bin/env bash
# Recognise real children with a model of men, on speechocean762 (Zhang et al. 2021; OpenSLR 101).
# Usage: recipes/speechocean762/run.sh [options] <corpus-dir>

stage=          # do it again from this stage; by default, go on where the last run stopped
stop_stage=7
nj=2
engine=         # kaldi if KALDI_ROOT names a built Kaldi, else embedded
work_dir=       # by default runs/<engine> beside this script
rows="default"  # rows of the table, or groups of them: see docs/recipes.md
amounts="1 5 11 all"  # words of adaptation speech
tasks="digits sentences"  # dev is the utterances that no other list has
download=false  # first fetch the corpus into <corpus-dir>
download_opts=  # for a mirror: "--url=..."
test_speakers=children  # or women, or men held out from training
children_split=train    # the split of the corpus that the children come from: train, test or both

recipe_dir=$(cd "$(dirname "$0")" && pwd)
. "$recipe_dir/cmd.sh"
. "$recipe_dir/../../local/options.sh"
expect_arguments 1 $#
[ "$download" = false ] || mkdir -p "$1"
need "$1"
corpus=$(cd "$1" && pwd)
[[ $tasks =~ ^(digits|sentences|dev)( (digits|sentences|dev))*$ ]] || die "--tasks takes digits, sentences and dev."
. "$recipe_dir/path.sh"
. "$VTLNLT_ROOT/local/recipe.sh"
enter_work_dir mfcc.conf "$corpus; $test_speakers; $children_split split"

if begin_stage 0 "prepare data and lang"; then
  # shellcheck disable=SC2086  # several options
  [ "$download" = false ] || step download kaldi-vtlnlt download-speechocean762 $download_opts "$corpus"
  step corpus kaldi-vtlnlt prepare-speechocean762 --test-speakers="$test_speakers" --children-split="$children_split" \
    "$corpus" data/corpus
  step lang local/prepare_lang.sh data/corpus/dict data/lang
  echo "digits ZERO ONE TWO THREE FOUR FIVE SIX SEVEN EIGHT NINE" >data/digits.txt
  step grammar_digits kaldi-vtlnlt make-grammar --kind=loop data/lang data/digits.txt data/lang_digits
  for task in sentences dev; do
    step "grammar_$task" kaldi-vtlnlt make-grammar data/lang data/corpus/prompts "data/lang_$task"
  done
fi

if begin_stage 1 "features"; then make_features; fi
if begin_stage 2 "train on men"; then train_models --totgauss=1000 --num-iters=40; fi
if begin_stage 3 "decode without adaptation"; then decode_unadapted; fi
if begin_stage 4 "align the adaptation data"; then align_adaptation_data; fi
if begin_stage 5 "search warps"; then for_each_cell adapt_cell; fi
if begin_stage 6 "transform, decode and score"; then for_each_cell decode_cell; fi
if begin_stage 7 "results"; then make_table --note="speechocean762: $test_speakers, with a model of men."; fi
