"""Align a data directory with its transcripts.

Example:
  kaldi-vtlnlt align data/kids data/lang exp/mono exp/mono_ali_kids
"""

from ...engine.align import align

FUNCTION = align
HELP = {"retry_beam": "the beam of a second try"}
