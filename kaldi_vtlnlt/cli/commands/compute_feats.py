"""Compute a table of features with any front end.

Example:
  kaldi-vtlnlt compute-feats --frontend=ife --vtln-warp=0.85 scp:wav.scp ark:feats.ark
"""

from ...commands.compute_feats import compute_feats

FUNCTION = compute_feats
HELP = {"segments": "cut the recordings by this file"}
