"""Copy a lang directory, and add a word-loop G.fst.

<text> is in Kaldi's format: an id, then words.

Example:
  kaldi-vtlnlt make-grammar --kind=loop data/lang data/digits/text data/lang_digits
"""

from ...engine.graph import make_grammar

FUNCTION = make_grammar
HELP = {"kind": "unigram counts the text; loop makes its words equally likely"}
