"""Write the matrix of one warp.

Example:
  kaldi-vtlnlt matrix --mfcc-config=conf/mfcc.conf --warp=0.85 --binary=false -
"""

from ...commands.matrix import write_matrix

FUNCTION = write_matrix
HELP = {
    "warp": "as Kaldi's --vtln-warp; children lie below 1",
    "pitz_ney_form": "the paper's own matrices: cepstrum-to-cepstrum, cepstrum-to-mfcc or mfcc-to-mfcc",
    "num_input_ceps": "the columns of such a matrix (by default as many as its rows)",
    "binary": "false writes text",
}
