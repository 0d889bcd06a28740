"""The warp stored in a supervision: setting it, reading it after Lhotse's operations, and assigning it to frames.

`custom["vtln_warp"]` is the warp. The optional `custom["vtln_context"]` records the speed, warp function and features
that the warp is valid for. It is a JSON string, because `merge_supervisions` converts every custom value to a string:
the values a and b become "cat#a#b".
"""

from __future__ import annotations

import json
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from lhotse.utils import compute_num_frames, fastcopy

from ..support.errors import VtlnError, require
from ..warping.functions import check_warp
from .tracks import MERGED_PREFIX, Track, speed_of, tracks_of

WARP_FIELD = "vtln_warp"
CONTEXT_FIELD = "vtln_context"
_CONTEXT_VERSION = 1


class Context(NamedTuple):
    """The conditions under which a supervision's warp is valid: speed perturbation, warp function and features.

    `layout` holds the feature options that a warp matrix depends on, such as the number of mel bins. For a warp from a
    table such as spk2warp, `warp_function` and `layout` are unknown (None).
    """

    speed: float  # of the audio, when the warp was set
    warp_function: str | None = None
    layout: dict[str, Any] | None = None  # see `layout_of`


def _merged_values(value: Any) -> list[Any]:
    """Split a value that `merge_supervisions` joined ("cat#a#b") into its parts. Any other value gives `[value]`."""
    if isinstance(value, str) and value.startswith(MERGED_PREFIX):
        return [part for part in value.split("#") if part != "cat"]  # a merge of merges has the prefix again
    return [value]


def speakers_of(supervision: Any) -> list[str]:
    """Return a supervision's speaker ids: one, or several if it was merged. With no speaker, its id is used."""
    if not supervision.speaker:
        return [supervision.id]
    return list(dict.fromkeys(_merged_values(supervision.speaker)))


def scale_warp(warp: float, speed: float, supervision: Any) -> float:
    """Return `warp / speed`, the speaker's warp after speed perturbation by the factor `speed`.

    If the result is out of range, the error message names `supervision`.
    """
    if speed == 1:
        return warp
    return check_warp(round(warp / speed, 4), f"supervision {supervision.id}: the warp at speed {speed:g}")


def mark(supervision: Any, warp: float, context: Context) -> Any:
    """Return a copy of a Lhotse supervision whose `custom` dict holds the warp, and the conditions it is valid for."""
    fields = {name: value for name, value in context._asdict().items() if value is not None}
    custom = dict(supervision.custom or {})
    custom[WARP_FIELD] = warp
    custom[CONTEXT_FIELD] = json.dumps({"version": _CONTEXT_VERSION, **fields}, separators=(",", ":"))
    return fastcopy(supervision, custom=custom)


@lru_cache(maxsize=256)  # a corpus has few contexts, and a batch asks for each many times
def _parse_context(text: str) -> Context:
    fields = json.loads(text)
    if fields["version"] != _CONTEXT_VERSION:
        raise ValueError(f"version {fields['version']} needs a newer kaldi-vtlnlt")
    return Context(float(fields["speed"]), fields.get("warp_function"), fields.get("layout"))


def context_of(supervision: Any) -> Context | None:
    value = (supervision.custom or {}).get(CONTEXT_FIELD)
    if value is None:
        return None
    try:
        first, *others = (_parse_context(text) for text in _merged_values(value))
    except (ValueError, TypeError, KeyError) as error:
        raise VtlnError(
            f"supervision {supervision.id}: cannot read {CONTEXT_FIELD} ({error}). Call with_warps again."
        ) from error
    require(
        all(other == first for other in others),
        f"supervision {supervision.id} was merged from supervisions whose warps are for different speeds or features."
        " Do not merge them.",
    )
    return first


def warp_of(cut: Any, supervision: Any) -> float | None:
    """Return a supervision's warp at the current speed of its `MonoCut` or `MultiCut`, or None if it has none."""
    value = (supervision.custom or {}).get(WARP_FIELD)
    if value is None:
        return None
    try:
        warps = [float(part) for part in _merged_values(value)]
    except (ValueError, TypeError) as error:
        raise VtlnError(f"supervision {supervision.id}: {WARP_FIELD} is {value!r}, which is not a number.") from error
    # A merge leaves no trace of a missing warp, except that there are fewer warps than speakers.
    lacks_some = isinstance(value, str) and len(warps) < len(speakers_of(supervision))
    require(
        len(set(warps)) == 1 and not lacks_some,
        f"supervision {supervision.id} was merged from speakers who do not share a warp ({value}), and no longer"
        " records who speaks when. Keep the supervisions of different speakers apart.",
    )
    warp = check_warp(warps[0], f"supervision {supervision.id}: the warp")
    context = context_of(supervision)
    if context is None:
        return warp
    return scale_warp(warp, speed_of(cut, supervision) / context.speed, supervision)


class _SpeakerSpan(NamedTuple):
    """A supervision's warp, and its start and end in seconds from the start of the whole (possibly mixed) cut.

    The interval may extend beyond the end of `track`, the part of the cut that holds the supervision.
    """

    start: float
    end: float
    warp: float
    track: Track


def _spans_of(track: Track) -> list[_SpeakerSpan]:
    spans = []
    for supervision in track.cut.supervisions:
        warp = warp_of(track.cut, supervision)
        if warp is not None:
            spans.append(_SpeakerSpan(track.offset + supervision.start, track.offset + supervision.end, warp, track))
        elif not track.is_background:  # a corpus of noise has supervisions, but no warps
            raise VtlnError(
                f"supervision {supervision.id} has no warp. Call estimate_warps or with_warps, and do so after"
                " operations that make new supervisions, such as trim_to_alignments."
            )
    return spans


def _precedence(span: _SpeakerSpan) -> tuple[bool, float, float]:
    """Return a sort key that decides whose warp a frame gets where supervisions overlap: the highest key wins.

    A foreground track beats a background track, then the later start wins, and then the earlier end.
    """
    return not span.track.is_background, span.start, -span.end


def frame_warps(cut: Any, num_frames: int, frame_shift: float) -> np.ndarray:
    """Return the warp of each frame of a cut: the current speaker's warp, or in a pause the previous speaker's.

    A cut with no supervision gets 1 for every frame.
    """
    spans_by_track = [_spans_of(track) for track in tracks_of(cut)]
    spans = sorted((span for track_spans in spans_by_track for span in track_spans), key=_precedence)
    if not spans:
        return np.ones(num_frames)

    def frame_at(seconds: float, track: Track) -> int:
        within_track = min(max(seconds, track.offset), track.offset + track.cut.duration)
        return int(compute_num_frames(within_track, frame_shift, cut.sampling_rate))

    warps = np.zeros(num_frames)  # 0 until a frame has a warp
    # The pause at the start of the cut, or of a track, gets the warp of its first speaker.
    warps[:1] = min(spans, key=lambda span: span.start).warp
    for track_spans in filter(None, spans_by_track):
        first = min(track_spans, key=lambda span: span.start)
        track_start = frame_at(first.track.offset, first.track)
        warps[track_start : track_start + 1] = first.warp
    for span in spans:
        warps[frame_at(span.start, span.track) : frame_at(span.end, span.track)] = span.warp

    last_with_warp = np.maximum.accumulate(np.where(warps > 0, np.arange(num_frames), 0))
    filled: np.ndarray = warps[last_with_warp]
    return filled
