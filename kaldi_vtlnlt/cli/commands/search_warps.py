"""Find warps for a front end, by making its features at every warp.

<out-dir>/spk2warp is for --vtln-map. With --frontend=kaldi this is regular VTLN.

Example:
  kaldi-vtlnlt search-warps --frontend=ife data/kids data/lang exp/tri_ali_kids exp/ife_kids
"""

from ...commands.search_warps import search_warps

FUNCTION = search_warps
HELP = {"cmvn_data": "take each speaker's CMVN from this directory, if <data-dir> is a part of it"}
