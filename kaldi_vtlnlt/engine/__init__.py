"""Train, make graph, align and decode with no Kaldi install, on Kaldi's code from PyPI wheels."""
