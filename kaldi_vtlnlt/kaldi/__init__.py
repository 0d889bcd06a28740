"""Kaldi's files, in three rooms: `tables`, then `models`, then `data`. Each imports only from those before it."""
