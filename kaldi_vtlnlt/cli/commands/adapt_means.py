"""Write a model for each speaker, with adapted means.

<out-dir>/spk2model lists the models, which any Kaldi decoder takes.

Example:
  kaldi-vtlnlt adapt-means data/kids data/lang exp/tri_ali_kids exp/means_kids
"""

from ...commands.adapt_means import adapt_means

FUNCTION = adapt_means
HELP = {
    "adaptation": "warp, or mllr for a full matrix",
    "warps": "take each speaker's warp from this table, with no search",
    "phone_classes": "one warp for each line of phone names in this file",
    "min_count": "the frames that a class needs for its own warp, or a speaker for MLLR",
}
