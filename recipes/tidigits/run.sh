#!/usr/bin/env bash
# Section 5 of Panchapagesan (2006): children's connected digits with a model of men, on TIDIGITS.
# Usage: recipes/tidigits/run.sh [options] <corpus-dir>

stage=          # do it again from this stage; by default, go on where the last run stopped
stop_stage=7
nj=2
engine=         # kaldi if KALDI_ROOT names a built Kaldi, else embedded
work_dir=       # by default runs/<engine> beside this script
rows="default mllr peak-alignment means"  # rows of the table, or groups of them: see docs/recipes.md
amounts="1 5 11 all"  # words of adaptation speech
all_children=false  # not only five boys and five girls

recipe_dir=$(cd "$(dirname "$0")" && pwd)
. "$recipe_dir/cmd.sh"
. "$recipe_dir/../../local/options.sh"
expect_arguments 1 $#
need "$1"
corpus=$(cd "$1" && pwd)
. "$recipe_dir/path.sh"
. "$VTLNLT_ROOT/local/recipe.sh"
tasks=digits
enter_work_dir mfcc_20khz.conf "$corpus; all children $all_children"

if begin_stage 0 "prepare data and lang"; then
  step corpus kaldi-vtlnlt prepare-tidigits --all-children="$all_children" "$corpus" data/corpus
  step lang local/prepare_lang.sh --states conf/tidigits_states.txt data/corpus/dict data/lang
  step grammar kaldi-vtlnlt make-grammar --kind=loop data/lang data/corpus/train/text data/lang_digits
fi

# Six Gaussians for each state, the five of silence included.
gaussians=$(awk '{ states += $2 } END { print 6 * (states + 5) }' conf/tidigits_states.txt)

if begin_stage 1 "features"; then make_features; fi
if begin_stage 2 "train on men"; then train_models --totgauss="$gaussians" --power=0 --num-iters=40; fi
if begin_stage 3 "decode without adaptation"; then decode_unadapted; fi
if begin_stage 4 "align the adaptation data"; then align_adaptation_data; fi
if begin_stage 5 "search warps"; then for_each_cell adapt_cell; fi
if begin_stage 6 "transform, decode and score"; then for_each_cell decode_cell; fi
if begin_stage 7 "results"; then make_table --published=conf/tidigits_published.txt; fi
