"""Copy the listed utterances of a data directory.

Example:
  kaldi-vtlnlt subset-data data/kids adapt.list data/kids_adapt
"""

from ...corpora.subsets import subset_data

FUNCTION = subset_data
