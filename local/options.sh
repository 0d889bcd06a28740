# shellcheck shell=bash
# Sourced by every script, below its defaults. `--some-name value` or `--some-name=value` sets $some_name if that
# has a default; the other words stay in "$@". --help prints the script's opening comment and its defaults.

set -euo pipefail

die() {
  echo "error: $*" >&2
  exit 1
}

# The lines of the calling script from the second to the one that sources this file, without those that only set up.
usage() {
  sed -n '2,/options\.sh/p' "$0" |
    grep -v -e 'options\.sh' -e shellcheck -e '^\. ' -e '^recipe_dir=' |
    sed -E 's/^# ?//'
}

# Usage: expect_arguments <wanted> <found>
expect_arguments() {
  if [ "$1" -ne "$2" ]; then
    usage >&2
    die "expected $1 arguments, found $2."
  fi
}

# Usage: need <path>...
need() {
  local path
  for path in "$@"; do
    [ -e "$path" ] || die "$path: no such file."
  done
}

# Copies lines in their order, each the first time only.
without_repeats() {
  awk '!($0 in seen) { seen[$0] = 1; print }'
}

words=()
while [ $# -gt 0 ]; do
  case $1 in
    -h | --help) usage; exit 0 ;;
    --*)
      option=${1%%=*}
      variable=${option#--}
      variable=${variable//-/_}
      # ${!variable} is the value of the variable that $variable names.
      [[ $variable =~ ^[a-z][a-z0-9_]*$ && -n ${!variable+set} ]] || die "unknown option $option. See $0 --help."
      if [[ $1 == *=* ]]; then
        value=${1#*=}
      elif [[ ${!variable} =~ ^(true|false)$ && ! ${2:-} =~ ^(true|false)$ ]]; then
        value=true  # a switch needs no value
      else
        [ $# -ge 2 ] || die "$option needs a value."
        shift
        value=$1
      fi
      printf -v "$variable" %s "$value"
      ;;
    *) words+=("$1") ;;
  esac
  shift
done
# Before bash 4.4, `set -u` takes an empty array for an unset one.
set -- ${words[@]+"${words[@]}"}
