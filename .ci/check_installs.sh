#!/usr/bin/env bash
# Two installs must each run the main job outside the checkout, with no extra: a wheel built from the sdist, on the oldest
# Python and the oldest dependencies that setup.py allows, and an install from git on the newest Python that we claim.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone --quiet "$root" source
"$root/.venv/bin/python" -m build --outdir dist source >/dev/null  # the sdist, then the wheel from it
"$root/.venv/bin/python" "$root/.ci/oldest_requirements.py" dist/*.whl >oldest.txt

# Prints the path of a Python of this version from conda-forge, or without conda that of the default Python.
python_of() {
  local conda prefix=$root/.venv/python$1
  if ! conda=$(command -v micromamba || command -v mamba || command -v conda); then
    echo "There is no micromamba, mamba or conda to install Python $1 with, so python3 stands in." >&2
    command -v python3
    return
  fi
  if [ ! -e "$prefix/complete" ]; then
    rm -rf "$prefix"
    "$conda" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "python=$1" >&2 || return
    touch "$prefix/complete"
  fi
  echo "$prefix/bin/python"
}

check() {
  local python
  python=$(python_of "$1")
  shift
  rm -rf venv job && "$python" -m venv venv && mkdir job
  venv/bin/pip install --quiet "$@"
  (
    cd job
    PATH=$scratch/venv/bin:$PATH
    PYTHONPATH=$root/tests/helpers python -c 'import pathlib, toy; toy.make_toy(pathlib.Path.cwd())'
    kaldi-vtlnlt --version
    decode_vtln.sh --help | grep -e --lattice-beam >/dev/null
    kaldi-vtlnlt estimate data lang ali out
    grep -qx 'ann 0.8' out/spk2warp
    kaldi-vtlnlt estimate --refine=auto data lang ali refined
    kaldi-vtlnlt apply data out warped
    kaldi-vtlnlt report data out report.html
    python -c 'import numpy, soundfile; soundfile.write("a.flac", numpy.zeros(999), 16000)'
    echo "a a.flac" | kaldi-vtlnlt compute-feats --frontend=warped-mvdr scp:- ark:a.ark
    test -e "$scratch"/venv/lib/python*/site-packages/kaldi_vtlnlt/py.typed
  )
}
check 3.10 dist/*.whl --constraint oldest.txt
check 3.14 "git+file://$root"
