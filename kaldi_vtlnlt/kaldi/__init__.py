"""Kaldi's files, in rooms: `tables`, `model`, `model_dirs` and `data`. Each imports only from those before it."""
