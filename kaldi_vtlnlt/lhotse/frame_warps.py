"""Whose warp each frame of a cut gets."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from lhotse.utils import compute_num_frames

from ..support.errors import VtlnError
from .marks import warp_of
from .tracks import Track, tracks_of


class _Turn(NamedTuple):
    """A supervision on the time axis of the whole cut. It may reach beyond its track."""

    start: float
    end: float
    warp: float
    track: Track


def _turns_of(track: Track) -> list[_Turn]:
    turns = []
    for supervision in track.cut.supervisions:
        warp = warp_of(track.cut, supervision)
        if warp is not None:
            turns.append(_Turn(track.offset + supervision.start, track.offset + supervision.end, warp, track))
        elif not track.is_background:  # a corpus of noise has supervisions, but no warps
            raise VtlnError(
                f"supervision {supervision.id} has no warp. Call estimate_warps or with_warps, and do so after"
                " operations that make new supervisions, such as trim_to_alignments."
            )
    return turns


def _precedence(turn: _Turn) -> tuple[bool, float, float]:
    """Of those who talk at once, the last in this order has the frame: the louder, the later, the shorter."""
    return not turn.track.is_background, turn.start, -turn.end


def frame_warps(cut: Any, num_frames: int, frame_shift: float) -> np.ndarray:
    """(frames,): the warp of whoever talks, and in a pause that of whoever talked last. With no supervision, 1."""
    turns_by_track = [_turns_of(track) for track in tracks_of(cut)]
    turns = sorted((turn for own in turns_by_track for turn in own), key=_precedence)
    if not turns:
        return np.ones(num_frames)

    def frame_at(seconds: float, track: Track) -> int:
        within_track = min(max(seconds, track.offset), track.offset + track.cut.duration)
        return int(compute_num_frames(within_track, frame_shift, cut.sampling_rate))

    warps = np.zeros(num_frames)  # 0 until a frame has a warp
    # The pause at the start of the cut, or of a track, belongs to whoever talks first there.
    warps[:1] = min(turns, key=lambda turn: turn.start).warp
    for own in filter(None, turns_by_track):
        first = min(own, key=lambda turn: turn.start)
        track_start = frame_at(first.track.offset, first.track)
        warps[track_start : track_start + 1] = first.warp
    for turn in turns:
        warps[frame_at(turn.start, turn.track) : frame_at(turn.end, turn.track)] = turn.warp

    last_with_warp = np.maximum.accumulate(np.where(warps > 0, np.arange(num_frames), 0))
    filled: np.ndarray = warps[last_with_warp]
    return filled
