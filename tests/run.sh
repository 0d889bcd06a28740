#!/usr/bin/env bash
# Runs the tests in .venv, which it sets up first. Arguments go to pytest.
# There is one process for each core, up to four; `tests/run.sh -n 0` runs all in one, as a debugger needs.
# The Lhotse tests run if that is installed there too: .venv/bin/pip install -e '.[lhotse]'
set -euo pipefail
cd "$(dirname "$0")/.."

[ -x .venv/bin/pip ] || python3 -m venv .venv
if ! cmp -s setup.py .venv/installed-for-tests; then
  .venv/bin/pip install --quiet --editable '.[test]'
  cp setup.py .venv/installed-for-tests
fi
exec .venv/bin/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal "$@"
