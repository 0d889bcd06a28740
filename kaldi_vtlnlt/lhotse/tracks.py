"""Helpers for the structure of Lhotse cuts: tracks, channels, speed perturbation and padding frames."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from lhotse.cut import MixedCut, PaddingCut
from lhotse.utils import LOG_EPSILON, fastcopy, to_list

from ..support.errors import require

CANNOT_MIX = (
    "stored features of a vtlnlt extractor can be padded and appended, but not overlaid or scaled to an SNR: Lhotse"
    " does not record whether they are MFCCs or log energies. Compute the features after mixing the cuts."
)
MERGED_PREFIX = "cat#"  # `merge_supervisions` joins the values a and b as "cat#a#b"
# What `perturb_speed` adds to an id. The decimal point distinguishes it from an id such as "call_sp2", for a second
# speaker.
_SPEED_SUFFIX = re.compile(r"_sp([01]\.\d+)(?=$|[_-])")


class Track(NamedTuple):
    """A `MonoCut` or `MultiCut`, with its offset in the enclosing cut."""

    cut: Any
    offset: float  # in seconds
    is_background: bool  # mixed in below the level of another track, as noise and babble are


def tracks_of(cut: Any, offset: float = 0.0, is_background: bool = False) -> Iterator[Track]:
    """Yield the audible tracks of a cut of any type, recursively. Padding and muted tracks are skipped."""
    if isinstance(cut, MixedCut):
        for track in cut.tracks:
            if not track.mute:
                is_quieter = track.snr is not None and track.snr > 0
                yield from tracks_of(track.cut, offset + track.offset, is_background or is_quieter)
    elif not isinstance(cut, PaddingCut):
        yield Track(cut, offset, is_background)


def supervisions_of(cut: Any) -> Iterator[tuple[Any, Any]]:
    """Yield (track's `MonoCut` or `MultiCut`, supervision) for each supervision of a cut of any type."""
    tracks = list(tracks_of(cut))
    for track in tracks:
        for supervision in track.cut.supervisions:
            if supervision.id.startswith(MERGED_PREFIX):
                _check_one_speed(supervision, track, tracks)
            yield track.cut, supervision


def _check_one_speed(merged: Any, holder: Track, tracks: list[Track]) -> None:
    """Raise `VtlnError` if a supervision from `merge_supervisions` spans tracks with different speed perturbations.

    Such a supervision has no single warp. Lhotse stores the supervision `merged` in the first track that it spans,
    `holder`, and leaves the other tracks with no supervisions.
    """
    for track in tracks:
        is_covered = not track.cut.supervisions and track.offset < holder.offset + merged.end
        if is_covered and not track.is_background:
            require(
                _speed_factors(track.cut) == _speed_factors(holder.cut),
                f"supervision {merged.id} was merged from speech at different speeds, so it has no single warp."
                " Keep the supervisions apart.",
            )


def replace_supervisions(cut: Any, replace: Callable[[Any, Any], Any]) -> Any:
    """Copy a cut, replacing each supervision of an audible track by `replace(track's cut, supervision)`.

    Lhotse's `map_supervisions` is not used, because it modifies the tracks of a `MixedCut`, which other cuts share.
    """
    if isinstance(cut, PaddingCut):
        return cut
    if isinstance(cut, MixedCut):
        tracks = []
        for track in cut.tracks:
            tracks.append(track if track.mute else fastcopy(track, cut=replace_supervisions(track.cut, replace)))
        return fastcopy(cut, tracks=tracks)
    return fastcopy(cut, supervisions=[replace(cut, supervision) for supervision in cut.supervisions])


def stored_channel(cut: Any) -> int:
    """Return the channel that a cut's stored features were computed from.

    For multi-channel audio, Lhotse's extractors use the first channel, but the manifest lists all the channels.
    """
    channels = cut.channel if cut.features.channels is None else cut.features.channels
    return int(to_list(channels)[0])


def is_on_channel(cut: Any, supervision: Any, channel: int) -> bool:
    """Return whether a supervision is on `channel`. If it names none of the cut's channels, any channel matches."""
    available = set(to_list(cut.channel))
    if cut.has_recording:
        available.update(cut.recording.channel_ids)
    if cut.has_features and cut.features.channels is not None:
        available.update(to_list(cut.features.channels))
    # After a mix, a supervision still names a channel of the recording that it came from, or -1.
    named = available.intersection(to_list(supervision.channel))
    return not named or channel in named


def speed_of(cut: Any, supervision: Any) -> float:
    """Return the product of the `perturb_speed` factors that were applied to a supervision.

    Tempo changes and resampling are ignored, because they do not move the formants. The factors are read from both the
    supervision's id and the recording's transforms, because either may lack them: the id has no suffix under
    `affix_id=False`, and the transforms are gone once the audio has been saved or dropped.
    """
    last_id = supervision.id.rpartition("#")[2]  # merged ids each bring their own suffixes
    in_id = Counter(float(factor) for factor in _SPEED_SUFFIX.findall(last_id) if float(factor) > 0)
    return round(float(math.prod((in_id | _speed_factors(cut)).elements())), 6)


def _speed_factors(cut: Any) -> Counter[float]:
    """Count how many times each speed-perturbation factor occurs among the transforms of a cut's recording."""
    factors: Counter[float] = Counter()
    if cut.has_recording:
        for transform in cut.recording.transforms or []:
            if isinstance(transform, dict):  # Lhotse allows a transform to stay serialised
                if transform["name"] == "Speed":
                    factors[transform["kwargs"]["factor"]] += 1
            elif type(transform).__name__ == "Speed":
                factors[transform.factor] += 1
    return factors


def is_padding(features: Any) -> Any:
    """Return a mask of the padding frames (all values equal) in an array or tensor of (..., features).

    Lhotse pads with a constant of the user's choice, and does not record where a batch is padded. A real frame is
    constant only if its spectrum is flat, and no warp changes such a frame.
    """
    mask = features[..., 0] == features[..., -1]  # this rules out nearly all speech, without a pass over the batch
    if mask.any():
        where = np.nonzero(mask) if isinstance(mask, np.ndarray) else mask.nonzero(as_tuple=True)
        candidates = features[where]
        mask[where] = (candidates == candidates[:, :1]).all(-1)
    return mask


def join_tracks(first: np.ndarray, second: np.ndarray, gain: float) -> np.ndarray:
    """Merge the (frames, dim) features of two tracks of a mixed cut, taking each frame from the track with sound.

    In each frame, at least one track must be padding. Raises `VtlnError` if the tracks overlap, or if `gain`, the
    energy scaling factor of the second track, is not 1 and that track has sound.
    """
    in_first = ~is_padding(first)
    in_second = ~is_padding(second)
    # Offsets are rounded to frames, so appended tracks may share the one frame at which they meet.
    in_both = in_first & in_second
    require(not (in_both[1:] & in_both[:-1]).any(), CANNOT_MIX)
    require(gain == 1 or not in_second.any(), CANNOT_MIX)
    # Lhotse extends a track with -1000, which its own extractors raise to this floor.
    joined: np.ndarray = np.maximum(np.maximum(first, second), LOG_EPSILON)
    joined[in_first] = first[in_first]
    joined[in_second] = second[in_second]
    return joined
