"""Kaldi I/O: rspecifiers and wspecifiers, archives, scp files, pipes, serialised values, and option files."""
