# shellcheck shell=bash
# Kaldi's programs are those on the PATH. For its scripts, or a built tree, export KALDI_ROOT here or in your shell.
. "$(dirname "${BASH_SOURCE[0]}")/../../local/environment.sh"
use_installation engine kaldi_decoder kaldialign kaldi_hmm_gmm
# decode_vtln.sh of this clone: even an editable installation has only a copy, which may be older.
export PATH=$VTLNLT_ROOT/scripts:$PATH
