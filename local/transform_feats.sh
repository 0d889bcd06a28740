#!/usr/bin/env bash
# Kaldi's transform-feats. The embedded engine has ours, which takes the same arguments.
# Usage: local/transform_feats.sh [--utt2spk=<rspecifier>] <transforms> <features-in> <features-out>

. "$(dirname "$0")/engine.sh"
if [ "$engine" = kaldi ]; then
  exec transform-feats "$@"
fi
exec kaldi-vtlnlt transform-feats "$@"
