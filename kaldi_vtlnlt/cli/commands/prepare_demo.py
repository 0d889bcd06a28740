"""Synthesise the demo's corpus.

Example:
  kaldi-vtlnlt prepare-demo data/corpus
"""

from ...corpora.demo import prepare_demo

FUNCTION = prepare_demo
HELP = {
    "adults": "the number of training voices",
    "children": "the number of test voices",
    "utterances": "for each voice",
    "seed": "of all that is random",
}
