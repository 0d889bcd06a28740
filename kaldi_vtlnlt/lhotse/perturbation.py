"""Vocal tract length perturbation of precomputed features, as one matrix product."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from lhotse.dataset.dataloading import get_rank

from ..warping.functions import warp_grid
from .feature_config import check_width, family_of
from .tracks import is_padding

_WARP_STEP = 0.01


class VocalTractPerturbation:
    """A Lhotse input transform that applies a random warp to each item of a (batch, frames, features) batch.

    A warp above 1 raises the formants, and makes an adult sound more like a child. Put it in the `input_transforms` of
    `K2SpeechRecognitionDataset`, before any transform that normalises the features. Padding is left unchanged.

    Args:
        extractor: The Lhotse extractor that made the features.
        min_warp: The lowest warp. Warps are drawn uniformly from a grid with a step of 0.01.
        max_warp: The highest warp.
        seed: The random seed of the warps. It is combined with the rank in distributed training, and with the seed of
            a `DataLoader`'s worker.
        method: The method that computes the warp matrices (see `kaldi-vtlnlt list methods`).
        warp_function: The frequency warping function (see `kaldi-vtlnlt list warp-functions`).

    Raises:
        VtlnError: The extractor is unsupported (see `config_of`), or an option is unknown or out of range.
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
        warps = warp_grid(min_warp, max_warp, _WARP_STEP)
        transforms = np.array([self._family.static(warp) for warp in warps], np.float32)
        # (warps, dim + 1, dim), to multiply frames from the right. The last row is the offset.
        self._transposed = np.ascontiguousarray(transforms.swapaxes(1, 2))
        self._seed = seed
        self._rank = get_rank()  # a spawned worker is in no process group, so it cannot query its rank later
        self._process: tuple[int, int] | None = None  # the worker's seed and the rank that `_random` is for
        self._random = np.random.default_rng(seed)

    def __call__(self, features: Any, **_: Any) -> Any:
        """Return a batch of features with a random warp applied to each item.

        Args:
            features: An array or tensor of (batch, frames, features), or of (frames, features) for one item.
            **_: Ignored. Lhotse's datasets pass `supervision_segments`, but frames outside them are warped too.

        Returns:
            A new array or tensor of the same shape.

        Raises:
            VtlnError: The number of features per frame is not the extractor's.
        """
        check_width(self._family, features.shape[-1], "the batch")
        self._reseed_in_new_process()
        batch_shape = tuple(features.shape[:-2])
        warp_indices = self._random.integers(len(self._transposed), size=batch_shape)
        transforms = self._transposed[warp_indices]  # (batch, dim + 1, dim)
        has_offset = transforms[..., -1, :].any()  # most methods have none, which saves a pass over the batch
        if isinstance(features, torch.Tensor):
            transforms = torch.from_numpy(transforms).to(features)  # to its type and device
        warped = features @ transforms[..., :-1, :]
        if has_offset:
            warped += transforms[..., -1:, :]
        padding = is_padding(features)
        warped[padding] = features[padding]
        return warped

    def _reseed_in_new_process(self) -> None:
        """Reseed when the worker or rank changes, so that each rank, worker and epoch draws different warps."""
        worker = torch.utils.data.get_worker_info()
        worker_seed = 0 if worker is None else worker.seed  # new in each epoch, but alike on all ranks
        process = (worker_seed, get_rank() or self._rank)
        if process == self._process:
            return
        self._process = process
        entropy = [self._seed, *process]
        if worker is not None and torch.initial_seed() != worker.seed:
            entropy.append(torch.initial_seed())  # a `worker_init_fn` has seeded this worker
        self._random = np.random.default_rng(entropy)
