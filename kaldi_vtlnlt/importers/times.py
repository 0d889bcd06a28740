"""Validating the times of utterances: against their recording, against each other, and against the speaking rate."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from ..kaldi.data.recordings import MAX_OVERSHOOT, MIN_SEGMENT, recording_seconds
from ..support.errors import warn_about
from .corpus import MAX_SECONDS, TO_THE_END, Utterance, warn_by_reason
from .words import Vocabulary

TOO_MANY_WORDS = "the text has more words than anyone can say in that time"

_MAX_OVERLAP = 0.25  # the share of an utterance in which other speakers may talk
_MAX_PHONES_PER_SECOND = 25  # conversation has about half of this
_SPARE_PHONES = 4  # one word, because the times of a very short utterance are imprecise
_FIGURE = re.compile(r"\d[.:]\d")


def within_recordings(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Mark as left out the utterances whose times lie outside their recording, or that are too short.

    A file cut from a longer recording may still be listed with its times in the original. So if a file's only segment
    ends after the file does, but has the file's duration, the times are dropped and the whole file is used.
    """
    timed = Counter(utterance.file for utterance in utterances if utterance.span and not utterance.left_out)
    lengths = {file: recording_seconds(file, may_decode=True) for file in timed}
    checked, clips, overshooting = [], {}, []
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
            elif utterance.row and end > length + MAX_OVERSHOOT:  # in subtitles this is normal: the last cue lingers
                overshooting.append(utterance.description)
        checked.append(utterance)
    warn_by_reason(checked, clips, "recordings are taken whole, as")
    warn_about(overshooting, "rows end after their recording, and are cut there. Times must be in seconds")
    return checked


def without_overlaps(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Leave out the utterances that overlap other speakers' utterances, unless that would leave none."""
    by_audio: dict[object, list[Utterance]] = {}
    for utterance in utterances:
        if utterance.span:
            by_audio.setdefault((utterance.file, utterance.channel), []).append(utterance)
    overlapped = [key for timed in by_audio.values() for key in _overlapped(timed)]
    if len(overlapped) == sum(not utterance.left_out for utterance in utterances):
        warn_about(overlapped, "all utterances overlap those of others, so voices may be mixed")
        return list(utterances)
    reasons = dict.fromkeys(overlapped, "others talk over it")
    return [utterance._replace(left_out=reasons.get(utterance.key, utterance.left_out)) for utterance in utterances]


def _overlapped(utterances: Sequence[Utterance]) -> list[str]:
    """List the ids of the utterances of one recording in which other speakers talk for too long."""
    spans = np.array([utterance.span for utterance in utterances], float)
    spans[spans[:, 1] == TO_THE_END, 1] = MAX_SECONDS
    spans[:, 1] = spans.max(axis=1)
    overlaps = _summed_overlaps(spans)
    rows_of_speaker: dict[str, list[int]] = {}
    for row, utterance in enumerate(utterances):
        rows_of_speaker.setdefault(utterance.speaker, []).append(row)
    for rows in rows_of_speaker.values():
        overlaps[rows] -= _summed_overlaps(spans[rows])
    is_overlapped = overlaps > _MAX_OVERLAP * (spans[:, 1] - spans[:, 0]) + 1e-6
    return [each.key for each, flag in zip(utterances, is_overlapped, strict=True) if flag and not each.left_out]


def _summed_overlaps(spans: np.ndarray) -> np.ndarray:
    """For each (start, end) row, sum its overlap with all rows, itself included, in O(n log n) time."""
    order = np.argsort(spans, axis=None)
    times = spans.ravel()[order]
    num_active = np.cumsum(np.where(order % 2, -1, 1))
    integral = np.zeros(spans.size)  # of the number of active spans, up to each start and end
    integral[order[1:]] = np.cumsum(num_active[:-1] * np.diff(times))
    return integral[1::2] - integral[::2]


def is_too_fast(transcript: str, seconds: float, vocabulary: Vocabulary) -> bool:
    """Tell whether a transcript has more phones than anyone can say in this time."""
    return vocabulary.count_phones(transcript) > _MAX_PHONES_PER_SECOND * seconds + _SPARE_PHONES


def implausible_transcripts(utterances: Iterable[Utterance], vocabulary: Vocabulary) -> dict[str, str]:
    """Find the transcripts that can be rejected without decoding, and give the reason for each id."""
    reasons = {}
    for utterance in utterances:
        if not utterance.transcript:
            continue
        start, end = utterance.span or (0, TO_THE_END)
        if end == TO_THE_END:
            end = recording_seconds(utterance.file, may_decode=False) or np.inf
        tokens = utterance.text.split()
        num_figures = sum(len(_FIGURE.findall(token)) for token in tokens if token not in vocabulary)
        if num_figures > max(len(tokens) / 5, 3):
            reasons[utterance.key] = "the text is full of times or figures, as a table without headers is"
        elif is_too_fast(utterance.transcript, end - start, vocabulary):
            reasons[utterance.key] = TOO_MANY_WORDS
    return reasons
