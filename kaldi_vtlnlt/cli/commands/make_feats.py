"""Write a data directory with features from any front end.

Example:
  kaldi-vtlnlt make-feats --frontend=warped-mvdr --nj=4 data/kids data/kids_mvdr
"""

from ...commands.make_feats import make_feats

FUNCTION = make_feats
