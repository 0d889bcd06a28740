"""Make data directories of TIDIGITS.

Example:
  kaldi-vtlnlt prepare-tidigits LDC93S10 data/corpus
"""

from ...corpora.tidigits import prepare_tidigits

FUNCTION = prepare_tidigits
HELP = {"all_children": "test on all children of the test set, not on five boys and five girls"}
