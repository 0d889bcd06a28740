"""Write a final.lvtln for Kaldi's LVTLN tools, with no audio.

It is for systems on mean-normalised features with deltas.

Example:
  kaldi-vtlnlt make-lvtln --mfcc-config=conf/mfcc.conf exp/lvtln/final.lvtln
"""

from ...commands.make_lvtln import make_lvtln

FUNCTION = make_lvtln
