# shellcheck shell=bash disable=SC2154  # the options come from each run.sh
# Sourced by each run.sh: the work directory, and stages of steps that are logged and can be resumed.

# Usage: enter_work_dir <mfcc-config> <what the data is>. What one directory holds must all be of one experiment.
enter_work_dir() {
  local found=embedded settings
  [ ! -x "${KALDI_ROOT:-}/src/gmmbin/gmm-align" ] || found=kaldi
  engine=${engine:-$found}
  [[ $engine =~ ^(kaldi|embedded)$ ]] || die "--engine must be kaldi or embedded."
  [ "$engine" = embedded ] || [ $found = kaldi ] || die "--engine kaldi needs KALDI_ROOT to name a built Kaldi."
  [[ $nj =~ ^[1-9][0-9]*$ && ${stage:-0}$stop_stage =~ ^[0-9]+$ ]] || die "--nj, --stage and --stop-stage take numbers."
  export engine nj cmd
  choose_rows

  work_dir=${work_dir:-$recipe_dir/runs/$engine}
  settings="engine $engine; $2"
  if [ -e "$work_dir/settings" ]; then
    [ "$(cat "$work_dir/settings")" = "$settings" ] ||
      die "$work_dir holds another experiment ($(cat "$work_dir/settings")). Pass a new --work-dir."
  else
    [ -z "$(ls -A "$work_dir" 2>/dev/null)" ] || die "$work_dir is not empty. Pass a new --work-dir."
  fi
  mkdir -p "$work_dir" && cd "$work_dir" || exit 1
  [[ $engine = embedded || $PWD =~ ^[[:alnum:]/._+@-]+$ ]] ||
    die "Kaldi's scripts cannot work in $PWD. Pass a --work-dir without spaces or symbols."
  echo "$settings" >settings
  mkdir -p conf
  cp "$VTLNLT_ROOT"/conf/* conf/
  cp "$VTLNLT_ROOT/conf/$1" conf/mfcc.conf
  cp conf/decode_sentences.conf conf/decode_dev.conf
  ln -sfn "$VTLNLT_ROOT/local" local
  printf 'export PATH=%q LC_ALL=C\n' "$PATH" >path.sh  # Kaldi's scripts source it
  if [ "$engine" = kaldi ]; then
    ln -sfn "$KALDI_ROOT/egs/wsj/s5/steps" steps
    ln -sfn "$KALDI_ROOT/egs/wsj/s5/utils" utils
  fi
  # An explicit --stage means: do it again from there.
  [ -z "$stage" ] || for number in $(seq "$stage" 9); do rm -rf "done/$number"; done
  echo "Engine: $engine. Working in $PWD" >&2
}

# Usage: if begin_stage <number> <title>; then ...; fi
begin_stage() {
  current_stage=$1
  [ "${stage:-0}" -le "$1" ] && [ "$1" -le "$stop_stage" ] && echo "[$((SECONDS))s] Stage $1: $2" >&2
}

# Usage: step <name> <command...>. Runs it once, into log/<name>.log.
step() {
  local marker=done/$current_stage/$1 log=log/$1.log
  [ ! -e "$marker" ] || return 0
  mkdir -p log "done/$current_stage"
  if ! "${@:2}" >"$log" 2>&1 </dev/null; then
    tail -n 5 "$log" >&2
    die "the step $1 failed. Its log is $PWD/$log"
  fi
  touch "$marker"
}

# shellcheck source=local/stages.sh
. "$VTLNLT_ROOT/local/stages.sh"
