#!/usr/bin/env bash
# Adapt a model of men's voices to children's, on synthetic connected digits. It installs what it needs.
# Usage: recipes/demo/run.sh [options]

stage=          # run again from this stage; by default, resume where the last run stopped
stop_stage=8
nj=2
engine=         # kaldi, for its programs on the PATH; by default embedded, unless KALDI_ROOT names a built Kaldi
work_dir=       # by default runs/<engine> beside this script
rows="default"  # rows of the table, or groups of rows: see docs/recipes.md
amounts="1 5 11 all"  # words of adaptation speech

recipe_dir=$(cd "$(dirname "$0")" && pwd)
. "$recipe_dir/cmd.sh"
. "$recipe_dir/../../local/options.sh"
expect_arguments 0 $#
. "$recipe_dir/path.sh"
. "$VTLNLT_ROOT/local/recipe.sh"
enter_work_dir mfcc.conf "synthetic digits"

# Each `step <name> <command>` runs its command once, into log/<name>.log. To run the commands by hand, change to the
# work directory and source its path.sh. The scripts of local/ call Kaldi's, or the embedded engine.

if begin_stage 0 "synthesise speech, and prepare data and lang"; then
  # Men's voices to train on, and children's to test on, whose true warps are known.
  step corpus \
    kaldi-vtlnlt prepare-demo data/corpus
  step lang \
    local/prepare_lang.sh data/corpus/dict data/lang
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
  # Small monophones, trained on no children's speech.
  printf '%s\n' --totgauss=250 --num-iters=20 >conf/train.conf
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
  local/compare.sh --rows "$rows" --amounts "$amounts" \
    --note "The speech is synthetic (eSpeak NG). It shows that the method works, not how well on real children."
  logged report \
    kaldi-vtlnlt report --plots=results data/corpus/test exp/kaldi/warps results/report.html
  echo
  local/compare_warps.sh data/corpus/test/spk2true_warp exp/kaldi/warps/spk2warp | tee results/warps.md
fi

if begin_stage 8 "do it all with one command, from a folder of recordings"; then
  step folder \
    local/make_folder.sh data/kaldi/adapt recordings
  step adapt \
    kaldi-vtlnlt adapt "${job_options[@]}" --lang=data/lang exp/kaldi/mono recordings exp/adapted
  echo
  echo "kaldi-vtlnlt adapt --lang=data/lang exp/kaldi/mono recordings exp/adapted"
  cat log/adapt.log
  echo
  local/summarise.sh exp/kaldi/decode/none/0/digits exp/kaldi/decode_warped/digits "$PWD/results/report.html"
fi
