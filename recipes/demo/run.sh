#!/usr/bin/env bash
# Adapt a model of men's voices to children's, on synthetic connected digits. It installs what it needs.
# Usage: recipes/demo/run.sh [options]

stage=          # do it again from this stage; by default, go on where the last run stopped
stop_stage=7
nj=2
engine=         # kaldi if KALDI_ROOT names a built Kaldi, else embedded
work_dir=       # by default runs/<engine> beside this script
rows="default"  # rows of the table, or groups of them: see docs/recipes.md
amounts="1 5 11 all"  # words of adaptation speech

recipe_dir=$(cd "$(dirname "$0")" && pwd)
. "$recipe_dir/cmd.sh"
. "$recipe_dir/../../local/options.sh"
expect_arguments 0 $#
. "$recipe_dir/path.sh"
. "$VTLNLT_ROOT/local/recipe.sh"
tasks=digits
enter_work_dir mfcc.conf "synthetic digits"

if begin_stage 0 "synthesise speech, and prepare data and lang"; then
  step corpus kaldi-vtlnlt prepare-demo data/corpus
  step lang local/prepare_lang.sh data/corpus/dict data/lang
  step grammar kaldi-vtlnlt make-grammar --kind=loop data/lang data/corpus/train/text data/lang_digits
fi

if begin_stage 1 "features"; then make_features; fi
if begin_stage 2 "train on men"; then train_models --totgauss=250 --num-iters=20; fi
if begin_stage 3 "decode without adaptation"; then decode_unadapted; fi
if begin_stage 4 "align the adaptation data"; then align_adaptation_data; fi
if begin_stage 5 "search warps"; then for_each_cell adapt_cell; fi
if begin_stage 6 "transform, decode and score"; then for_each_cell decode_cell; fi

if begin_stage 7 "results"; then
  make_table --note="The speech is synthetic (eSpeak NG). It shows that the method works, not how well on real children."
  warps=exp/kaldi/adapt/lt-vtln/all/spk2warp
  [ ! -e $warps ] || { echo; local/compare_warps.sh data/corpus/test/spk2true_warp $warps | tee results/warps.md; }
fi
