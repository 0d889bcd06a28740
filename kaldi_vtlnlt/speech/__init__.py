"""What the commands share: a speaker's aligned frames, sources of features, and the results directory."""
