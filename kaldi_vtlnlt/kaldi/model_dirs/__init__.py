"""Whole model directories, of Vosk and of Kaldi: telling their kind, and writing a copy that holds a warp."""
