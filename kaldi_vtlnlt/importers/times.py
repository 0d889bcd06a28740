"""Validating the times of utterances: against their recording, against each other, and against the speaking rate."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from ..kaldi.data.recordings import MAX_OVERSHOOT, MIN_SEGMENT, recording_seconds
from ..support.errors import warn_about
from .corpus import TO_THE_END, Utterance, warn_by_reason
from .words import counting_unit, plain_words

TOO_MANY_WORDS = "the text has more words than anyone can say in that time"

_MAX_OVERLAP = 0.25  # of an utterance, in which others speak too
_FASTEST = {"word": 7, "character": 25}  # in a second; ordinary talk has under half as many
_FIGURE = re.compile(r"\d[.:]\d")


def within_recordings(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Leave out the utterances whose times mark no speech.

    A clip may have kept the times that it had in a longer recording. It is then as long as its utterance, and is used.
    """
    timed = Counter(utterance.file for utterance in utterances if utterance.span and not utterance.left_out)
    lengths = {file: recording_seconds(file, may_decode=True) for file in timed}
    checked, clips = [], {}
    for utterance in utterances:
        if utterance.span and not utterance.left_out:
            start, end = utterance.span
            length = lengths[utterance.file] or np.inf
            if (
                timed[utterance.file] == 1
                and end > length + MAX_OVERSHOOT
                and abs(end - start - length) < MAX_OVERSHOOT
            ):
                clips[utterance.key] = "each is as long as its utterance but ends before it"
                utterance = utterance._replace(span=None)
            elif not 0 <= start < length - MIN_SEGMENT:
                utterance = utterance._replace(left_out="its times lie outside the recording")
            elif end != TO_THE_END and end - start < MIN_SEGMENT + 0.001:
                utterance = utterance._replace(left_out=f"it lasts no more than {MIN_SEGMENT} s")
        checked.append(utterance)
    warn_by_reason(checked, clips, "recordings are taken whole, as")
    return checked


def without_overlaps(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Leave out the utterances that others talk over, unless that is all of them."""
    by_audio: dict[object, list[Utterance]] = {}
    for utterance in utterances:
        if utterance.span:
            by_audio.setdefault((utterance.file, utterance.channel), []).append(utterance)
    overlapped = []
    for timed in by_audio.values():
        starts, ends = np.array([utterance.span for utterance in timed]).T
        ends[ends == TO_THE_END] = np.inf
        voices = np.array([utterance.speaker for utterance in timed])
        for utterance, start, end in zip(timed, starts, ends, strict=True):
            others = voices != utterance.speaker
            overlap = (np.minimum(ends[others], end) - np.maximum(starts[others], start)).clip(min=0).sum()
            if overlap > _MAX_OVERLAP * (end - start) and not utterance.left_out:
                overlapped.append(utterance.key)
    if len(overlapped) == sum(not utterance.left_out for utterance in utterances):
        warn_about(overlapped, "all utterances overlap those of others, so voices may be mixed")
        return list(utterances)
    reasons = dict.fromkeys(overlapped, "others talk over it")
    return [utterance._replace(left_out=reasons.get(utterance.key, utterance.left_out)) for utterance in utterances]


def is_too_fast(transcript: str, seconds: float) -> bool:
    return len(plain_words(transcript)) > _FASTEST[counting_unit(transcript)] * seconds + 1


def doubts_by_length(utterances: Iterable[Utterance]) -> dict[str, str]:
    """Find the transcripts that cannot be what was said, whatever their format. The check tries the rest by ear."""
    doubts = {}
    for utterance in utterances:
        if not utterance.transcript:
            continue
        start, end = utterance.span or (0, TO_THE_END)
        if end == TO_THE_END:
            end = recording_seconds(utterance.file, may_decode=False) or np.inf
        if len(_FIGURE.findall(utterance.text)) > max(len(utterance.text.split()) / 5, 3):
            doubts[utterance.key] = "the text is full of times or figures, as a table without titles is"
        elif is_too_fast(utterance.transcript, end - start):
            doubts[utterance.key] = TOO_MANY_WORDS
    return doubts
