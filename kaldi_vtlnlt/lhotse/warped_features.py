"""Each speaker's warp, applied to stored features as they are loaded."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from lhotse.dataset import PrecomputedFeatures

from ..support.errors import VtlnError, require
from ..warping.transforms import apply_transform
from .cut_warps import warp_of
from .feature_config import check_width, family_of


class WarpedFeatures(PrecomputedFeatures):  # type: ignore[misc]
    """An input strategy for `K2SpeechRecognitionDataset`, for cuts from `estimate_warps` or `with_warps`.

    A supervision's warp holds from its start until the next supervision starts; the first also holds before its
    start. A cut with no supervision is left as it is.

    Args:
        extractor: The Lhotse extractor that made the stored features.
        method: How a warp becomes a matrix (see `kaldi-vtlnlt list methods`).
        warp_function: The shape of the frequency warp (see `kaldi-vtlnlt list warp-functions`).
        **options: Those of Lhotse's `PrecomputedFeatures`, such as `num_workers`.
    """

    def __init__(
        self, extractor: Any, *, method: str = "warped-idct", warp_function: str = "kaldi", **options: Any
    ) -> None:
        super().__init__(**options)
        self._family = family_of(extractor, method, warp_function)
        self._matrices: dict[float, np.ndarray] = {}

    def __call__(self, cuts: Any, pad_direction: str = "right") -> tuple[Any, Any]:
        """Load and warp a batch.

        Args:
            cuts: The cuts of the batch.
            pad_direction: Where shorter cuts are padded. Only "right" is supported.

        Returns:
            Tensors of the (cuts, frames, features) batch, and of each cut's number of frames.
        """
        require(pad_direction == "right", "WarpedFeatures pads on the right only.")
        batch, lengths = super().__call__(cuts)
        for features, length, cut in zip(batch, lengths, cuts, strict=True):
            features[:length] = torch.from_numpy(self._warp(cut, features[:length].numpy()))
        return batch, lengths

    def load(self, cut: Any) -> np.ndarray:
        """Load and warp the features of one cut.

        Args:
            cut: A cut with stored features.

        Returns:
            An array of (frames, features).
        """
        return self._warp(cut, cut.load_features())

    def _warp(self, cut: Any, features: np.ndarray) -> np.ndarray:
        check_width(self._family, features.shape[-1], f"cut {cut.id}")
        warped = features.copy()
        supervisions = sorted(cut.supervisions, key=lambda supervision: supervision.start)
        # Each supervision writes up to the end of the cut, and the next one overwrites that from its own start.
        for index, supervision in enumerate(supervisions):
            warp = warp_of(supervision)
            if warp is None:
                raise VtlnError(f"supervision {supervision.id} has no warp. Call estimate_warps or with_warps.")
            start = 0
            if index > 0 and supervision.start > 0:
                start = round(supervision.start / cut.frame_shift)
            warped[start:] = apply_transform(self._matrix(warp), features[start:])
        return warped

    def _matrix(self, warp: float) -> np.ndarray:
        if warp not in self._matrices:
            self._matrices[warp] = self._family.static(warp).astype(np.float32)
        return self._matrices[warp]
