"""Find warps with no transcript and no Kaldi model.

It uses stored features if there are any, and else the audio. It trains a small GMM, <out-dir>/final.dubm, on
--train-data; without that, a warp of 1 is the typical speaker of <data-dir>.

Example:
  kaldi-vtlnlt fast-vtn --train-data=data/train data/kids exp/vtln_kids
"""

from ...commands.fast_vtn import fast_vtn

FUNCTION = fast_vtn
HELP = {
    "train_data": "the data directory of the reference speakers",
    "gmm": "the final.dubm of an earlier run",
    "num_gauss": "the size of the GMM",
    "frontend": "work from the audio, with this front end (see: kaldi-vtlnlt list frontends)",
}
