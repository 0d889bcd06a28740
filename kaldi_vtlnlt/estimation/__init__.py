"""Statistics, the warp search, priors, mean adaptation and MLLR. Arrays in, arrays out."""
