# shellcheck shell=bash disable=SC2154  # the options come from each run.sh
# Sourced by each run.sh: its work directory and its stages.

# shellcheck source=local/step.sh
. "$VTLNLT_ROOT/local/step.sh"
kaldi_scripts=${KALDI_ROOT:-}/egs/wsj/s5

# Usage: enter_work_dir <mfcc-config> <what the data is>
# Checks the options that all recipes share, and changes to a directory that is laid out as a Kaldi recipe.
enter_work_dir() {
  local mfcc_config=$1 data_description=$2
  choose_engine
  check_options
  export engine nj cmd  # for the scripts of local/

  work_dir=${work_dir:-$recipe_dir/runs/$engine}
  local settings="engine $engine; $data_description"
  refuse_other_experiment "$settings"
  mkdir -p "$work_dir"
  cd "$work_dir" || exit 1
  if [[ $engine = kaldi && ! $PWD =~ ^[[:alnum:]/._+@-]+$ ]]; then
    die "Kaldi cannot work in $PWD. Pass a --work-dir without spaces or symbols."
  fi
  echo "$settings" >settings
  lay_out_work_dir "$mfcc_config"

  # An explicit --stage means: run again from that stage.
  local number
  if [ -n "$stage" ]; then
    for number in $(seq "$stage" 9); do
      rm -rf "done/$number"
    done
  fi

  # shellcheck source=local/engine.sh
  . local/engine.sh
  echo "Engine: $engine. Working in $PWD" >&2
  if [ "$engine" = kaldi ] && ! has_kaldi_scripts; then
    echo "KALDI_ROOT names no tree with Kaldi's scripts, so kaldi-vtlnlt makes the lang, the graphs and the models." >&2
  fi
}

# Usage: if begin_stage <number> <title>; then ...; fi
# True if the stage lies between --stage and --stop-stage.
begin_stage() {
  local number=$1 title=$2
  if [ "$number" -lt "${stage:-0}" ] || [ "$number" -gt "$stop_stage" ]; then
    return 1
  fi
  current_stage=$number
  echo "[${SECONDS}s] Stage $number: $title" >&2
}

# For a recipe with --system: check the choice, and set the engine and the work directory that a SAT system needs.
choose_system() {
  case $system in
    mono) ;;
    sat)
      [ "${engine:=kaldi}" = kaldi ] || die "--system sat needs --engine kaldi: the embedded engine trains monophones."
      [ "$rows; $amounts" = "default; 1 5 11 all" ] || die "--system sat takes no --rows or --amounts."
      need_kaldi_scripts "--system sat"
      work_dir=${work_dir:-$recipe_dir/runs/sat}
      ;;
    *) die "--system must be mono or sat." ;;
  esac
}

choose_engine() {
  if [ -x "${KALDI_ROOT:-}/src/gmmbin/gmm-align" ]; then
    engine=${engine:-kaldi}
  fi
  engine=${engine:-embedded}
  case $engine in
    embedded) ;;
    kaldi) need_kaldi_programs ;;
    *) die "--engine must be kaldi or embedded." ;;
  esac
}

# One program stands for each directory of a built Kaldi.
need_kaldi_programs() {
  local program
  for program in gmm-align compute-mfcc-feats compute-wer; do
    command -v "$program" >/dev/null ||
      die "--engine kaldi needs Kaldi's programs, and $program is not on the PATH. To get them:
  conda install -c conda-forge 'kaldi=*=cpu*'"
  done
}

# Usage: need_kaldi_scripts <what needs them>
need_kaldi_scripts() {
  [ -e "$kaldi_scripts/steps/train_mono.sh" ] ||
    die "$1 needs Kaldi's steps/ and utils/, and KALDI_ROOT names no tree that has them. A plain clone will do:
  git clone --depth 1 https://github.com/kaldi-asr/kaldi && export KALDI_ROOT=\$PWD/kaldi"
}

# Rows and amounts matter only in the last stage, but a typo in them should be reported before training.
check_options() {
  local amount
  if [[ ! $nj =~ ^[1-9][0-9]*$ || ! ${stage:-0} =~ ^[0-9]+$ || ! $stop_stage =~ ^[0-9]+$ ]]; then
    die "--nj, --stage and --stop-stage take numbers."
  fi
  for amount in $amounts; do
    [[ $amount =~ ^([1-9][0-9]*|all)$ ]] || die "--amounts takes numbers of words, and all."
  done
  if [ "$cmd" != run.pl ] && ! command -v "${cmd%% *}" >/dev/null; then
    need_kaldi_scripts "--cmd $cmd"
    die "--cmd: ${cmd%% *} is not on the PATH."
  fi
  engine=$engine "$VTLNLT_ROOT/local/list_rows.sh" "$rows" >/dev/null
}

# Finished steps are not repeated, so a work directory must hold only one experiment.
refuse_other_experiment() {
  local settings=$1 found
  if [ -e "$work_dir/settings" ]; then
    found=$(cat "$work_dir/settings")
    [ "$found" = "$settings" ] || die "$work_dir holds another experiment ($found). Pass a new --work-dir."
  elif [ -n "$(ls -A "$work_dir" 2>/dev/null)" ]; then
    die "$work_dir is not empty. Pass a new --work-dir."
  fi
}

lay_out_work_dir() {
  local mfcc_config=$1 task
  mkdir -p conf
  cp "$VTLNLT_ROOT"/conf/* conf/
  cp "$VTLNLT_ROOT/conf/$mfcc_config" conf/mfcc.conf
  # A task without a decoding configuration of its own gets that of the sentences.
  for task in ${tasks:-}; do
    if [ ! -e "$VTLNLT_ROOT/conf/decode_$task.conf" ]; then
      cp conf/decode_sentences.conf "conf/decode_$task.conf"
    fi
  done
  ln -sfn "$VTLNLT_ROOT/local" local
  if [ "$engine" = kaldi ] && [ -d "$kaldi_scripts" ]; then
    ln -sfn "$kaldi_scripts/steps" steps
    ln -sfn "$kaldi_scripts/utils" utils
  fi
  # Kaldi's scripts source this, and so does whoever pastes the recipe's commands.
  printf 'export PATH=%q LC_ALL=C engine=%s\n' "$PATH" "$engine" >path.sh
}

# Usage: train_sat_system <leaves> <LDA Gaussians> <SAT Gaussians>
# Trains exp/mono, exp/tri_lda and exp/tri_sat on data/kaldi/train with Kaldi's scripts, and a basis for fMLLR.
train_sat_system() {
  local leaves=$1 lda_gaussians=$2 sat_gaussians=$3 train=data/kaldi/train
  step train_mono \
    steps/train_mono.sh --nj "$(jobs_for $train)" --cmd "$cmd" --num-iters 20 --max-iter-inc 15 \
    $train data/lang exp/mono
  # Each training script leaves its last alignments beside its model, and the next script starts from them.
  step train_lda \
    steps/train_lda_mllt.sh --cmd "$cmd" --splice-opts "--left-context=3 --right-context=3" \
    "$leaves" "$lda_gaussians" $train data/lang exp/mono exp/tri_lda
  step train_sat \
    steps/train_sat.sh --cmd "$cmd" "$leaves" "$sat_gaussians" $train data/lang exp/tri_lda exp/tri_sat
  step train_basis \
    steps/get_fmllr_basis.sh --cmd "$cmd" $train data/lang exp/tri_sat
}
