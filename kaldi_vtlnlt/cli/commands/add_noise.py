"""Copy a data directory with white noise added to its audio.

Example:
  kaldi-vtlnlt add-noise --snr=8 data/kids data/kids_noisy
"""

from ...corpora.noise import add_noise

FUNCTION = add_noise
HELP = {"snr": "in dB"}
