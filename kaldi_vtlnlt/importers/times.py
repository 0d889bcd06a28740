"""Holding turns to the clock: to the length of their recording, to each other, and to how fast anyone can speak."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from ..kaldi.data.recordings import MAX_OVERSHOOT, MIN_SEGMENT, recording_seconds
from ..support.errors import warn_about
from .corpus import TO_THE_END, Turn, warn_by_reason
from .words import counting_unit, plain_words

TOO_MANY_WORDS = "the text has more words than anyone can say in that time"

_MAX_OVERLAP = 0.25  # of a turn, in which others speak too
_FASTEST = {"word": 7, "character": 25}  # in a second; ordinary talk has under half as many
_FIGURE = re.compile(r"\d[.:]\d")


def within_recordings(turns: Sequence[Turn]) -> list[Turn]:
    """Leave out the turns whose times mark no speech.

    A clip may have kept the times that it had in a longer recording. It is then as long as its one turn, and is used.
    """
    timed = Counter(turn.file for turn in turns if turn.span and not turn.left_out)
    lengths = {file: recording_seconds(file, may_decode=True) for file in timed}
    checked, clips = [], {}
    for turn in turns:
        if turn.span and not turn.left_out:
            start, end = turn.span
            length = lengths[turn.file] or np.inf
            if timed[turn.file] == 1 and end > length + MAX_OVERSHOOT and abs(end - start - length) < MAX_OVERSHOOT:
                clips[turn.key] = "each is as long as its turn but ends before it"
                turn = turn._replace(span=None)
            elif not 0 <= start < length - MIN_SEGMENT:
                turn = turn._replace(left_out="its times lie outside the recording")
            elif end != TO_THE_END and end - start < MIN_SEGMENT + 0.001:
                turn = turn._replace(left_out=f"it lasts no more than {MIN_SEGMENT} s")
        checked.append(turn)
    warn_by_reason(checked, clips, "recordings are taken whole, as")
    return checked


def without_overlaps(turns: Sequence[Turn]) -> list[Turn]:
    """Leave out the turns that others talk over, unless that is all of them."""
    by_audio: dict[object, list[Turn]] = {}
    for turn in turns:
        if turn.span:
            by_audio.setdefault((turn.file, turn.channel), []).append(turn)
    overlapped = []
    for timed in by_audio.values():
        starts, ends = np.array([turn.span for turn in timed]).T
        ends[ends == TO_THE_END] = np.inf
        voices = np.array([turn.speaker for turn in timed])
        for turn, start, end in zip(timed, starts, ends, strict=True):
            others = voices != turn.speaker
            overlap = (np.minimum(ends[others], end) - np.maximum(starts[others], start)).clip(min=0).sum()
            if overlap > _MAX_OVERLAP * (end - start) and not turn.left_out:
                overlapped.append(turn.key)
    if len(overlapped) == sum(not turn.left_out for turn in turns):
        warn_about(overlapped, "all turns overlap those of others, so voices may be mixed")
        return list(turns)
    reasons = dict.fromkeys(overlapped, "others talk over it")
    return [turn._replace(left_out=reasons.get(turn.key, turn.left_out)) for turn in turns]


def is_too_fast(transcript: str, seconds: float) -> bool:
    return len(plain_words(transcript)) > _FASTEST[counting_unit(transcript)] * seconds + 1


def doubts_by_length(turns: Iterable[Turn]) -> dict[str, str]:
    """Find the transcripts that cannot be what was said, whatever their format. The check tries the rest by ear."""
    doubts = {}
    for turn in turns:
        if not turn.transcript:
            continue
        start, end = turn.span or (0, TO_THE_END)
        if end == TO_THE_END:
            end = recording_seconds(turn.file, may_decode=False) or np.inf
        if len(_FIGURE.findall(turn.text)) > max(len(turn.text.split()) / 5, 3):
            doubts[turn.key] = "the text is full of times or figures, as a table without titles is"
        elif is_too_fast(turn.transcript, end - start):
            doubts[turn.key] = TOO_MANY_WORDS
    return doubts
