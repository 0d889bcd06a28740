"""Copy each speaker's first words, cut at a word boundary.

Example:
  kaldi-vtlnlt cut-words --num-words=5 data/kids data/lang exp/mono_ali_kids data/kids_5
"""

from ...corpora.subsets import cut_words

FUNCTION = cut_words
HELP = {"num_words": "for each speaker (by default all)"}
