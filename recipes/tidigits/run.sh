#!/usr/bin/env bash
# Section 5 of Panchapagesan (2006): children's connected digits with a model of men, on TIDIGITS.
# Usage: recipes/tidigits/run.sh [options] <corpus-dir>

stage=          # run again from this stage; by default, resume where the last run stopped
stop_stage=7
nj=2
engine=         # kaldi, for its programs on the PATH; by default embedded, unless KALDI_ROOT names a built Kaldi
work_dir=       # by default runs/<engine> beside this script
rows="default realign mllr peak-alignment means"  # rows of the table, or groups of rows: see docs/recipes.md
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
enter_work_dir mfcc_20khz.conf "$corpus; all children $all_children"

# Each `step <name> <command>` runs its command once, into log/<name>.log. To run the commands by hand, change to the
# work directory and source its path.sh. The scripts of local/ call Kaldi's, or the embedded engine.

if begin_stage 0 "prepare data and lang"; then
  # Men to train on, and boys and girls to test on.
  step corpus \
    kaldi-vtlnlt prepare-tidigits --all-children="$all_children" "$corpus" data/corpus
  # Phones of two to four states.
  step lang \
    local/prepare_lang.sh --states conf/tidigits_states.txt data/corpus/dict data/lang
  step grammar \
    kaldi-vtlnlt make-grammar --kind=loop data/lang data/corpus/train/text data/lang_digits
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
  step subset_kaldi_digits \
    kaldi-vtlnlt subset-data data/kaldi/test data/corpus/digits.list data/kaldi/digits
fi

if begin_stage 2 "train on men"; then
  # Monophones with six Gaussians for each state, including the five states of silence.
  states=$(awk '{ total += $2 } END { print total + 5 }' conf/tidigits_states.txt)
  printf '%s\n' --totgauss=$((6 * states)) --power=0 --num-iters=40 >conf/train.conf
  step train_kaldi \
    local/train_mono.sh --config conf/train.conf data/kaldi/train data/lang exp/kaldi/mono
  step graph_kaldi_mono_digits \
    local/make_graph.sh data/lang_digits exp/kaldi/mono exp/kaldi/mono/graph_digits
fi

if begin_stage 3 "decode without adaptation"; then
  # The baseline: the row "none", with 0 words. Children's formants lie higher than the model expects.
  step decode_kaldi_none_0_digits \
    local/decode.sh --config conf/decode_digits.conf exp/kaldi/mono/graph_digits data/kaldi/digits \
    exp/kaldi/mono exp/kaldi/decode/none/0/digits
  step score_kaldi_none_0_digits \
    local/score.sh data/kaldi/digits exp/kaldi/decode/none/0/digits
  grep -H WER exp/kaldi/decode/none/0/digits/wer >&2
fi

if begin_stage 4 "align the adaptation data"; then
  # Forced alignment of the transcripts gives each frame its HMM state.
  step align_kaldi \
    local/align.sh data/kaldi/adapt data/lang exp/kaldi/mono exp/kaldi/ali
fi

if begin_stage 5 "estimate the warps"; then
  # For each child, the warp that best fits the aligned frames (spk2warp), and its matrix (raw_trans.1).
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
  step subset_warped_digits \
    kaldi-vtlnlt subset-data data/kaldi/test_warped data/corpus/digits.list data/kaldi/digits_warped
  step decode_warped_digits \
    local/decode.sh --config conf/decode_digits.conf exp/kaldi/mono/graph_digits data/kaldi/digits_warped \
    exp/kaldi/mono exp/kaldi/decode_warped/digits
  step score_warped_digits \
    local/score.sh data/kaldi/digits_warped exp/kaldi/decode_warped/digits
  grep -H WER exp/kaldi/decode_warped/digits/wer >&2
fi

if begin_stage 7 "compare with other ways to adapt, and report"; then
  local/compare.sh --rows "$rows" --amounts "$amounts" --published conf/tidigits_published.txt
  logged report \
    kaldi-vtlnlt report --plots=results data/corpus/test exp/kaldi/warps results/report.html
  echo "Saved in $PWD/results" >&2
fi
