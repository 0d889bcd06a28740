"""Converting corpora to Kaldi's layout: the data directories `train` and `test`, utterance lists, and `dict`."""
