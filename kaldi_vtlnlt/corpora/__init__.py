"""From a corpus to Kaldi data directories: `train`, `test` with its lists, and `dict`."""
