"""What a transform's likelihood must be charged for making the features smaller, which any GMM rewards.

The full Jacobian would charge too much. A strong warp is nearly singular in directions that diagonal Gaussians hardly
look at, so the speakers who gain most would seem to lose. The charge is the Jacobian of each dimension's scale alone.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..engine.system import System
from ..kaldi.data.datadir import DataDir
from ..kaldi.tables.reading import read_matrices
from ..warping.transforms import apply_transform
from .quiet import silently

_LEAST_DEVIATION = 1e-6  # for a dimension that is constant


def log_scales(data_dir: Path, model_dir: Path, transform_dir: Path) -> dict[str, float]:
    """For each speaker, what to add to each frame's log-likelihood: negative if their features shrink."""
    with silently():
        data = DataDir.read(data_dir)
        system = System.read(data, model_dir, transform_dir=None)
    transforms = dict(read_matrices(f"ark:{transform_dir / 'trans.1'}"))
    scales = {}
    for speaker in data.speakers:
        before = np.concatenate([features for _, _, features in system.features([speaker])])
        after = apply_transform(transforms[speaker.name], before)
        ratios = (after.std(axis=0) + _LEAST_DEVIATION) / (before.std(axis=0) + _LEAST_DEVIATION)
        scales[speaker.name] = float(np.log(ratios).sum())
    return scales
