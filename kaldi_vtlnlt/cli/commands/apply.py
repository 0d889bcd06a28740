"""Write a data directory of warped features.

It has fresh CMVN statistics and feeds any Kaldi script. Data that is warped already is refused.

Example:
  kaldi-vtlnlt apply data/kids exp/vtln_kids data/kids_vtln
"""

from ...commands.apply import apply

FUNCTION = apply
HELP = {"warp_only": "apply the warp of a refined estimate, without its refinement"}
