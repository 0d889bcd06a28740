"""Diagonal GMMs as arrays: likelihoods, statistics, fMLLR, MAP and MLLR. It reads and writes no files."""
