"""Vocal tract length perturbation of precomputed features, as one matrix product."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from ..warping.functions import warp_grid
from .feature_config import check_width, family_of


class VocalTractPerturbation:
    """Gives each item of a (batch, frames, features) array or tensor a random warp.

    A warp above 1 raises the formants, and makes an adult sound more like a child. It fits the `input_transforms`
    of `K2SpeechRecognitionDataset`.
    """

    def __init__(
        self,
        extractor: Any,
        *,
        min_warp: float = 0.9,
        max_warp: float = 1.3,
        seed: int = 0,
        method: str = "warped-idct",
        warp_function: str = "kaldi",
    ) -> None:
        self._family = family_of(extractor, method, warp_function)
        transforms = np.array([self._family.static(warp) for warp in warp_grid(min_warp, max_warp, 0.01)], np.float32)
        self._transposed = np.ascontiguousarray(transforms.swapaxes(1, 2))
        self._seed, self._worker_seed, self._random = seed, None, np.random.default_rng(seed)

    def __call__(self, features: Any, **_: Any) -> Any:
        check_width(self._family, features.shape[-1], "the batch")
        # Each worker of a DataLoader has a copy of this object, and must not repeat the others, or the last epoch.
        worker = torch.utils.data.get_worker_info()
        if worker and worker.seed != self._worker_seed:
            self._worker_seed, self._random = worker.seed, np.random.default_rng([self._seed, worker.seed])
        chosen = self._transposed[self._random.integers(len(self._transposed), size=tuple(features.shape[:-2]))]
        has_offset = chosen[..., -1, :].any()
        if isinstance(features, torch.Tensor):
            chosen = torch.from_numpy(chosen).to(features)
        warped = features @ chosen[..., :-1, :]
        return warped + chosen[..., -1:, :] if has_offset else warped
