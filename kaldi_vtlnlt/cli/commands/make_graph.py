"""Build HCLG.fst for a model and a lang directory with G.fst.

Example:
  kaldi-vtlnlt make-graph data/lang_digits exp/mono exp/mono/graph
"""

from ...engine.graph import make_graph

FUNCTION = make_graph
