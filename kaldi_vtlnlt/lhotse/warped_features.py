"""A Lhotse input strategy that applies each speaker's warp to features as they are loaded or computed."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from lhotse import CutSet
from lhotse.dataset import OnTheFlyFeatures, PrecomputedFeatures
from lhotse.utils import compute_num_frames, to_list

from ..support.errors import choose, log, require
from ..warping.matrices import apply_transform
from .feature_config import FeatureSource, check_width, layout_of
from .marks import WARP_FIELD, context_of, frame_warps
from .tracks import is_on_channel, is_padding, speed_of, stored_channel, supervisions_of, tracks_of

_SHARE_OF_PADDING_IN_FRONT = {"right": 0.0, "left": 1.0, "both": 0.5}
# These warp functions map f to f / warp for any features. The others depend on the filterbank's band edges.
_FUNCTIONS_IN_HERTZ = ("kaldi", "piecewise")
_BAND = ("sample_frequency", "low_freq", "high_freq")


class WarpedFeatures(PrecomputedFeatures):  # type: ignore[misc]
    """An input strategy for `K2SpeechRecognitionDataset` that warps cuts from `estimate_warps` or `with_warps`.

    A batch is read from stored features if all its cuts have them, and is computed from the audio otherwise. Each frame
    gets the warp of its speaker, or in a pause of the previous speaker. Padding and cuts with no supervision are left
    unchanged.

    Args:
        extractor: The Lhotse extractor of the features, with no warp.
        method: The method that computes the warp matrices (see `kaldi-vtlnlt list methods`).
        warp_function: The frequency warping function (see `kaldi-vtlnlt list warp-functions`). It must be the one
            that the warps were estimated with.
        **options: The options of Lhotse's `OnTheFlyFeatures`, such as `num_workers`. With `wave_transforms`,
            `return_audio` or `fault_tolerant`, every batch is computed from the audio.

    Raises:
        VtlnError: The extractor is unsupported (see `config_of`) or already applies a warp, or the method is unknown.
    """

    def __init__(
        self, extractor: Any, *, method: str = "warped-idct", warp_function: str = "kaldi", **options: Any
    ) -> None:
        self._on_the_fly = OnTheFlyFeatures(extractor, **options)
        super().__init__(**{name: options[name] for name in ("num_workers", "executor_type") if name in options})
        self.extractor = extractor  # Lhotse's datasets look here for the frame shift
        self._always_computes = any(options.get(name) for name in ("wave_transforms", "return_audio", "fault_tolerant"))
        self._source = FeatureSource(extractor, method, warp_function)
        self._layout = layout_of(self._source.config)
        self._warnings: set[str] = set()

    def __call__(self, cuts: Any, pad_direction: str = "right") -> tuple[Any, ...]:
        """Load or compute a batch, and warp it.

        Args:
            cuts: The cuts of the batch.
            pad_direction: Where the features of shorter cuts are padded: "right", "left" or "both".

        Returns:
            Tensors of the (cuts, frames, features) batch, and of each cut's number of frames. As in
            `OnTheFlyFeatures`, `return_audio` adds the audio and its lengths, and `fault_tolerant` the cuts that
            could be read.

        Raises:
            VtlnError: A supervision has no valid warp, a warp was estimated with another warp function or incompatible
                features, a cut does not match the extractor or has the wrong channels, or `pad_direction` is unknown.
        """
        cuts = CutSet.from_cuts(list(cuts))
        computes = self._computes(cuts)
        for cut in cuts:
            self._check(cut, computes)
        batch, lengths, *extras = self._on_the_fly(cuts) if computes else super().__call__(cuts)
        if self._on_the_fly.fault_tolerant:
            cuts = extras[-1]
        for features, length, cut in zip(batch, lengths, cuts, strict=True):
            warped = self._warp(cut, features[:length].cpu().numpy(), computes)
            features[:length] = torch.from_numpy(warped)
        _move_right(batch, _padding_in_front(lengths, pad_direction))
        return batch, lengths, *extras

    def load(self, cut: Any) -> np.ndarray:
        """Load or compute the features of one cut, and warp them.

        Args:
            cut: A cut with stored features, or with a recording.

        Returns:
            An array of (frames, features).

        Raises:
            VtlnError: A supervision has no valid warp, a warp was estimated with another warp function or incompatible
                features, or the cut does not match the extractor or has the wrong channels.
        """
        computes = not _has_features(cut)
        self._check(cut, computes)
        features = cut.compute_features(self.extractor) if computes else cut.load_features()
        return self._warp(cut, features, computes)

    def supervision_intervals(self, cuts: Any, pad_direction: str = "right") -> dict[str, Any]:
        """Return the frame interval of each supervision in the padded batch.

        Args:
            cuts: The cuts of the batch.
            pad_direction: The padding direction that the batch was loaded with.

        Returns:
            Tensors of "sequence_idx", "start_frame" and "num_frames", with one element for each supervision.

        Raises:
            VtlnError: `pad_direction` is not "right", "left" or "both".
        """
        strategy: Any = self._on_the_fly if self._computes(cuts) else super()
        intervals: dict[str, Any] = strategy.supervision_intervals(cuts)
        in_front = _padding_in_front(self._lengths(cuts), pad_direction)
        intervals["start_frame"] += in_front[intervals["sequence_idx"].long()]
        return intervals

    def supervision_masks(
        self, cuts: Any, use_alignment_if_exists: str | None = None, pad_direction: str = "right"
    ) -> Any:
        """Return a mask of the frames of the padded batch that a supervision covers.

        Args:
            cuts: The cuts of the batch.
            use_alignment_if_exists: The kind of alignment, such as "word", to take in place of whole supervisions.
            pad_direction: The padding direction that the batch was loaded with.

        Returns:
            A tensor of (cuts, frames), as from Lhotse's input strategies.

        Raises:
            VtlnError: `pad_direction` is not "right", "left" or "both".
        """
        strategy: Any = self._on_the_fly if self._computes(cuts) else super()
        masks = strategy.supervision_masks(cuts, use_alignment_if_exists)
        _move_right(masks, _padding_in_front(self._lengths(cuts), pad_direction))
        return masks

    def _computes(self, cuts: Any) -> bool:
        return self._always_computes or not all(_has_features(cut) for cut in cuts)

    def _lengths(self, cuts: Any) -> Any:
        if not self._computes(cuts):
            return torch.tensor([cut.num_frames for cut in cuts])
        frame_shift = self.extractor.frame_shift
        return torch.tensor([compute_num_frames(cut.duration, frame_shift, cut.sampling_rate) for cut in cuts])

    def _check(self, cut: Any, computes: bool) -> None:
        for track in tracks_of(cut):
            if computes:
                self._source.check_audio(track.cut)
                require(
                    track.cut.num_channels == 1,
                    f"cut {cut.id} has {track.cut.num_channels} channels, but features are computed from one."
                    " Call to_mono or trim_to_supervisions first.",
                )
            else:
                self._source.check_stored(track.cut)
        for source, supervision in supervisions_of(cut):
            channel = to_list(source.channel)[0] if computes else stored_channel(source)
            require(
                is_on_channel(source, supervision, channel),
                f"supervision {supervision.id} is on channel {supervision.channel}, but the features of cut {cut.id}"
                f" are of channel {channel}. Call to_mono or trim_to_supervisions before computing features.",
            )
            self._check_context(source, supervision, computes)

    def _check_context(self, cut: Any, supervision: Any, computes: bool) -> None:
        """Check that a supervision's warp was estimated with this object's warp function, and on compatible features.

        An incompatibility raises `VtlnError`. A warning is logged for a harmless difference, and for a speed-perturbed
        cut whose warp does not record the speed that it is for. `computes` is true if the features are computed from
        the audio, and false if stored features are loaded.
        """
        context = context_of(supervision)
        if context is None:
            if supervision.has_custom(WARP_FIELD) and speed_of(cut, supervision) != 1:
                self._warn_once(
                    "speed-perturbed cuts have warps that do not say for which speed they are, and are applied"
                    " unscaled. Set them with with_warps or estimate_warps."
                )
            return
        function = self._source.family.warp_function
        require(
            context.warp_function in (None, function),
            f"supervision {supervision.id}: the warp was estimated with the warp function '{context.warp_function}',"
            f" not '{function}'. Pass warp_function='{context.warp_function}'.",
        )
        if context.layout is None or context.layout == self._layout:
            return

        changed = [name for name, value in self._layout.items() if context.layout.get(name) != value]
        changes = ", ".join(f"{name} was {context.layout.get(name)} and is {self._layout[name]}" for name in changed)
        problem = f"estimated under another configuration of features ({changes})"
        require(
            function in _FUNCTIONS_IN_HERTZ or not set(changed) & set(_BAND),
            f"supervision {supervision.id}: the warp was {problem}, and '{function}' depends on the band."
            " Estimate again.",
        )
        # If the stored features could match either configuration, they probably still have the old configuration.
        looks_alike = not {"kind", "dim", "sample_frequency"} & set(changed)
        require(
            computes or not looks_alike or self._source.is_confirmed(),
            f"supervision {supervision.id}: the warp was {problem}. Pass the extractor that made the stored features;"
            " if it is this extractor, reset the warps with with_warps(cuts, warps_of(cuts)).",
        )
        self._warn_once(f"the warps were {problem}. They are applied as the same scaling of frequency.")

    def _warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            log.warning("%s", message)

    def _warp(self, cut: Any, features: np.ndarray, computed: bool) -> np.ndarray:
        check_width(self._source.family, features.shape[-1], f"cut {cut.id}")
        warps = frame_warps(cut, len(features), self.extractor.frame_shift if computed else cut.frame_shift)
        warps[is_padding(features)] = 1
        warped = features.copy()
        changes = np.flatnonzero(np.diff(warps, prepend=0, append=0))  # no warp is 0, so both ends are among them
        for start, end in pairwise(changes):
            if warps[start] != 1:
                matrix = self._source.family.cached_static(float(warps[start]))
                warped[start:end] = apply_transform(matrix, features[start:end])
        return warped


def _has_features(cut: Any) -> bool:
    """Return whether all tracks of a cut have stored features. Lhotse's `has_features` checks only the first."""
    return bool(cut.has_features) and all(track.cut.has_features for track in tracks_of(cut))


def _padding_in_front(lengths: Any, pad_direction: str) -> Any:
    """Count the frames of padding that come before each cut of a batch."""
    share = choose(_SHARE_OF_PADDING_IN_FRONT, pad_direction, "pad_direction")
    return torch.ceil(share * (lengths.max() - lengths)).int()


def _move_right(batch: Any, shifts: Any) -> None:
    """Move padding from the end of each item of a batch to its start, by rolling item i by `shifts[i]` frames.

    The batch is changed in place.
    """
    for row, shift in zip(batch, shifts.tolist(), strict=True):
        if shift:
            row[:] = row.roll(shift, dims=0)
