"""Diagonal GMMs as arrays: likelihoods, statistics, fMLLR, MAP and MLLR. This package does no file I/O."""
