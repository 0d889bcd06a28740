"""Print the methods, warp-functions or frontends.

Example:
  kaldi-vtlnlt list methods
"""

from ...commands.list_choices import list_choices

FUNCTION = list_choices
PRINTS_RESULT = True
