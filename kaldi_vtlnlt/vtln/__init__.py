"""Warp estimation: the searches, fMLLR with a prior after the warp, streaming, regular VTLN and fast VTN."""
