# shellcheck shell=bash
# Sourced by each recipe's path.sh. Puts kaldi-vtlnlt on PATH, installing it into .venv if need be, and Kaldi if
# KALDI_ROOT names one.

VTLNLT_ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export VTLNLT_ROOT LC_ALL=C

# Usage: use_installation <extra> <modules that the extra brings...>
use_installation() {
  local extra=$1 venv=$VTLNLT_ROOT/.venv
  local probe='import sys, importlib.util as u; sys.exit(not all(map(u.find_spec, sys.argv[1:])))'
  shift
  command -v kaldi-vtlnlt >/dev/null && python3 -c "$probe" "$@" && return
  export PATH=$venv/bin:$PATH
  [ -x "$venv/bin/kaldi-vtlnlt" ] && python3 -c "$probe" "$@" && return
  echo "Installing kaldi-vtlnlt[$extra] into $venv" >&2
  if ! { python3 -m venv "$venv" && "$venv/bin/python" -m pip install --quiet --editable "${VTLNLT_ROOT}[$extra]"; }; then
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
