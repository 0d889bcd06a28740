"""Make a lang directory from a dictionary directory.

Example:
  kaldi-vtlnlt prepare-lang data/local/dict data/lang
"""

from ...engine.lang import prepare_lang

FUNCTION = prepare_lang
HELP = {"oov": "the word that stands for unknown words"}
