"""Train monophones from a flat start.

Example:
  kaldi-vtlnlt train-mono data/train data/lang exp/mono
"""

from ...engine.train import train_mono

FUNCTION = train_mono
HELP = {
    "totgauss": "the number of Gaussians to grow to",
    "num_iters": "the number of passes",
    "power": "a state's share of the Gaussians grows with this power of its frames",
}
