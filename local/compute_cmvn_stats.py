"""Write cmvn.scp for a data directory, as Kaldi's compute-cmvn-stats does: for the embedded engine.

Usage: python3 local/compute_cmvn_stats.py <data>
"""

import sys
from pathlib import Path

import numpy as np

from kaldi_vtlnlt import read_matrices, write_matrices


def compute_cmvn_stats(data: Path) -> None:
    utt2spk = dict(line.split() for line in (data / "utt2spk").read_text().splitlines())
    stats: dict[str, np.ndarray] = {}
    for utterance, features in read_matrices(f"scp:{data}/feats.scp"):
        num_frames, dim = features.shape
        # Kaldi's layout: the sums and then the count in the first row, the sums of squares in the second.
        speaker_stats = stats.setdefault(utt2spk[utterance], np.zeros((2, dim + 1)))
        speaker_stats[0, :dim] += features.sum(axis=0, dtype=np.float64)
        speaker_stats[0, dim] += num_frames
        speaker_stats[1, :dim] += np.square(features, dtype=np.float64).sum(axis=0)
    write_matrices(f"ark,scp:{data}/cmvn.ark,{data}/cmvn.scp", sorted(stats.items()))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    compute_cmvn_stats(Path(sys.argv[1]))
