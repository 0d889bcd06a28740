"""Write one HTML page about an estimation.

Example:
  kaldi-vtlnlt report data/kids exp/vtln_kids report.html
"""

from ...evaluation.report import report

FUNCTION = report
HELP = {
    "csv": "also write the table of speakers to this file",
    "plots": "add the WER plots of this directory from make-table",
}
