"""Each speaker's warp, applied to stored features as they are loaded."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from lhotse.dataset import PrecomputedFeatures

from ..support.errors import VtlnError, require
from ..warping.transforms import apply_transform
from .cut_warps import FIELD
from .feature_config import check_width, family_of


class WarpedFeatures(PrecomputedFeatures):  # type: ignore[misc]
    """An input strategy for `K2SpeechRecognitionDataset`, for cuts from `estimate_warps` or `with_warps`.

    A supervision's warp holds from its start until the next supervision starts; the first also holds before its
    start. A cut with no supervision is left as it is. Other keyword arguments are those of `PrecomputedFeatures`.
    """

    def __init__(
        self, extractor: Any, *, method: str = "warped-idct", warp_function: str = "kaldi", **options: Any
    ) -> None:
        super().__init__(**options)
        self._family = family_of(extractor, method, warp_function)
        self._matrices: dict[float, np.ndarray] = {}

    def __call__(self, cuts: Any, pad_direction: str = "right") -> tuple[Any, Any]:
        require(pad_direction == "right", "WarpedFeatures pads on the right only.")
        batch, lengths = super().__call__(cuts)
        for features, length, cut in zip(batch, lengths, cuts, strict=True):
            features[:length] = torch.from_numpy(self._warp(cut, features[:length].numpy()))
        return batch, lengths

    def load(self, cut: Any) -> np.ndarray:
        """The warped features of one cut."""
        return self._warp(cut, cut.load_features())

    def _warp(self, cut: Any, features: np.ndarray) -> np.ndarray:
        check_width(self._family, features.shape[-1], f"cut {cut.id}")
        warped = features.copy()
        for index, supervision in enumerate(sorted(cut.supervisions, key=lambda each: each.start)):
            warp = (supervision.custom or {}).get(FIELD)
            if warp is None:
                raise VtlnError(f"supervision {supervision.id} has no warp. Call estimate_warps or with_warps.")
            if warp not in self._matrices:
                self._matrices[warp] = self._family.static(warp).astype(np.float32)
            start = max(round(supervision.start / cut.frame_shift), 0) if index else 0
            warped[start:] = apply_transform(self._matrices[warp], features[start:])
        return warped
