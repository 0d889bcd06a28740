"""Print the word error rate.

Example:
  kaldi-vtlnlt score data/kids exp/mono/decode_kids/hyp.txt
"""

from ...evaluation.scoring import score

FUNCTION = score
PRINTS_RESULT = True
