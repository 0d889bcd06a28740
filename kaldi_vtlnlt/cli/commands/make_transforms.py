"""Turn a table of warps into a table of matrices.

Example:
  kaldi-vtlnlt make-transforms --delta-order=2 ark:spk2warp ark:trans.1
"""

from ...commands.make_transforms import make_transforms

FUNCTION = make_transforms
