"""Make data directories of speechocean762.

Example:
  kaldi-vtlnlt prepare-speechocean762 downloads/speechocean762 data/corpus
"""

from ...corpora.speechocean762 import prepare_speechocean762

FUNCTION = prepare_speechocean762
HELP = {
    "test_speakers": "children, women, or men (every fourth, held out from training)",
    "children_split": "take the children of the corpus's train split, test split, or both",
}
