"""Score decodes, and print and save the result table.

Each line of <cells> is: task system amount seconds data-dir hypotheses. The system `none` is the baseline.

Example:
  kaldi-vtlnlt make-table exp/cells results
"""

from ...evaluation.table import make_table

FUNCTION = make_table
PRINTS_RESULT = True
HELP = {
    "published": "add the figures of this file, whose lines are: system amount WER",
    "note": "a line to put above the table",
}
