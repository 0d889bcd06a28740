"""Find warps by aligning third formants.

With adapt-means --warps --method=index-mapping, this is peak alignment.

Example:
  kaldi-vtlnlt formant-warps data/train data/kids exp/spk2warp
"""

from ...commands.formant_warps import formant_warps

FUNCTION = formant_warps
