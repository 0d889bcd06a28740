# shellcheck shell=bash
# Sourced by each recipe's path.sh. Puts kaldi-vtlnlt on PATH, installing it into .venv if need be. If KALDI_ROOT
# names a tree of Kaldi, its utils/ and any programs that were built in it come before those on the PATH.

VTLNLT_ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export VTLNLT_ROOT LC_ALL=C

# Usage: has_modules <module>... True if python3 could import them all.
has_modules() {
  python3 -c '
import importlib.util
import sys

for module in sys.argv[1:]:
    if importlib.util.find_spec(module) is None:
        sys.exit(1)
' "$@"
}

# Usage: use_installation <extra> <modules that the extra brings...>
use_installation() {
  local extra=$1 venv=$VTLNLT_ROOT/.venv
  shift
  if command -v kaldi-vtlnlt >/dev/null && has_modules "$@"; then
    return
  fi
  export PATH=$venv/bin:$PATH
  if [ -x "$venv/bin/kaldi-vtlnlt" ] && has_modules "$@"; then
    return
  fi
  echo "Installing kaldi-vtlnlt[$extra] into $venv" >&2
  if ! python3 -m venv "$venv" || ! "$venv/bin/python" -m pip install --quiet --editable "${VTLNLT_ROOT}[$extra]"; then
    echo "error: the installation failed. It needs Python 3.10 or later, with venv and pip." >&2
    exit 1
  fi
  hash -r
}

if [ -n "${KALDI_ROOT:-}" ] && [ -d "$KALDI_ROOT" ]; then
  KALDI_ROOT=$(cd "$KALDI_ROOT" && pwd)
  for tools in src/{bin,featbin,fstbin,gmmbin,latbin} tools/openfst/bin egs/wsj/s5/utils; do
    PATH=$KALDI_ROOT/$tools:$PATH
  done
  export KALDI_ROOT PATH
fi
