# shellcheck shell=bash disable=SC2154  # $current_stage comes from the script that sources this
# Running the commands of a recipe: each has a log, the first error stops the run, and finished work is not repeated.

# Usage: logged <name> <command...>
# Runs the command with its output in log/<name>.log. If it fails, so does the run.
logged() {
  local name=$1
  shift
  mkdir -p log
  if ! "$@" >"log/$name.log" 2>&1 </dev/null; then
    tail -n 5 "log/$name.log" >&2
    die "the step $name failed. Its log is $PWD/log/$name.log"
  fi
}

# Usage: step <name> <command...>
# Like `logged`, but only once: the file done/<stage>/<name> records that the command has succeeded.
step() {
  local marker=done/$current_stage/$1
  if [ -e "$marker" ]; then
    return
  fi
  logged "$@"
  mkdir -p "done/$current_stage"
  touch "$marker"
}
