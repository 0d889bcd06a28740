"""Kaldi's files: tables, models, data and experiment directories, and the feature pipeline."""
