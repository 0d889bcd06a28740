"""Training, graph building, alignment and decoding without a Kaldi installation, using kaldi-hmm-gmm and kaldifst."""
