#!/usr/bin/env bash
# A wheel built from the sdist, with the oldest dependencies that setup.py allows, and an install from git must each
# run the main job outside the checkout, with no extra.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone --quiet "$root" source
"$root/.venv/bin/python" -m build --outdir dist source >/dev/null  # the sdist, then the wheel from it
"$root/.venv/bin/python" "$root/.ci/oldest_requirements.py" dist/*.whl >oldest.txt

check() {
  rm -rf venv job && python3 -m venv venv && mkdir job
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
check dist/*.whl --constraint oldest.txt
check "git+file://$root"
