"""Decode a data directory.

<out-dir> gets hyp.txt, and serves estimate as an alignment directory.

Example:
  kaldi-vtlnlt decode --transform-dir=exp/vtln_kids exp/mono/graph data/kids exp/mono exp/mono/decode_kids
"""

from ...engine.decode import decode

FUNCTION = decode
HELP = {
    "speaker_models": "a directory from adapt-means",
    "acoustic_scale": "the weight of the acoustic model",
    "max_active": "the most states to keep in a frame",
}
