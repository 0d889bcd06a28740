"""A bounded sample of the speech, in segments."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..importers.corpus import Corpus, Utterance
from ..vtln.fast import find_speech

SEGMENT_SECONDS = 10.0  # a longer recording is cut, unless it has a transcript
TRANSCRIBED_SECONDS = 30.0  # beyond this it is cut even so
_LEAST_SHARE_SECONDS = 12.0  # of a speaker, which gives each half a sentence or two


_PAUSE_FRAMES = 25  # longer than the closure of a stop, so that no word is taken for a pause
_STEADY_RANGE = np.log(4)  # 6 dB; speech varies by more even in noise as loud as itself


class Segment(NamedTuple):
    """A recording, or a stretch of one between two pauses."""

    key: str
    utterance: Utterance
    entry: str  # where its samples or features are
    seconds: float
    is_first: bool
    is_last: bool

    @property
    def speaker(self) -> str:
        return self.utterance.speaker

    @property
    def is_whole(self) -> bool:
        return self.is_first and self.is_last


# Gives a recording's segments in order. It may stop after so many seconds.
Cutter = Callable[[Utterance, float], Iterable[Segment]]


def total_seconds(segments: Iterable[Segment]) -> float:
    return sum(segment.seconds for segment in segments)


def longest_segment(utterance: Utterance, is_only_one: bool) -> float:
    """Limit a segment, in seconds.

    A speaker's only recording must serve both halves, so it is cut even if transcribed.
    """
    return TRANSCRIBED_SECONDS if utterance.transcript and not is_only_one else SEGMENT_SECONDS


def draw_sample(corpus: Corpus, cut: Cutter, seconds: float) -> list[Segment]:
    """Draw about `seconds` of speech, shared equally among the speakers, or among a fixed choice of very many."""
    speakers = list(corpus.speakers.values())
    random.Random(0).shuffle(speakers)
    speakers.sort(key=lambda utterances: not any(utterance.transcript for utterance in utterances))
    sample: list[Segment] = []
    for number, utterances in enumerate(speakers):
        if seconds <= 0:
            break
        share = max(seconds / (len(speakers) - number), _LEAST_SHARE_SECONDS)
        segments = list(speakers_share(utterances, cut, share))
        seconds -= total_seconds(segments)
        sample += segments
    return sample


def speakers_share(utterances: Sequence[Utterance], cut: Cutter, seconds: float) -> Iterator[Segment]:
    """Take a speaker's segments, the transcribed first, and two at least if there are so many."""
    count = 0
    for utterance in sorted(utterances, key=lambda utterance: utterance.transcript is None):
        # The margin keeps the end of what is read, which is at no pause, out of the segments that are taken.
        for segment in cut(utterance, max(seconds, 0) + 2 * TRANSCRIBED_SECONDS):
            yield segment
            count += 1
            seconds -= segment.seconds
            if seconds <= 0 and count >= 2:
                return


def by_speaker(segments: Iterable[Segment]) -> dict[str, list[Segment]]:
    groups: dict[str, list[Segment]] = {}
    for segment in segments:
        groups.setdefault(segment.speaker, []).append(segment)
    return groups


def first_seconds(segments: Iterable[Segment], seconds: float) -> list[Segment]:
    """Keep each speaker's segments up to the one that completes so many seconds."""
    taken: dict[str, float] = {}
    first = []
    for segment in segments:
        if taken.setdefault(segment.speaker, 0.0) < seconds:
            first.append(segment)
            taken[segment.speaker] += segment.seconds
    return first


def locate_words(
    segments: Sequence[Segment], hypotheses: Mapping[str, tuple[int, ...]], transcripts: Mapping[str, tuple[int, ...]]
) -> dict[str, tuple[int, ...]]:
    """Keep the hypotheses that are certain: with those of both neighbours, they are an unbroken run of the transcript.

    `hypotheses` are by the key of the segment, and `transcripts` by that of the recording.
    """

    def spell(words: Iterable[int]) -> str:
        return "".join(f"<{word}>" for word in words)

    spelled = {key: spell(words) for key, words in transcripts.items()}
    located = {}
    for before, segment, after in zip(segments, segments[1:], segments[2:], strict=False):
        run = [spell(hypotheses[each.key]) for each in (before, segment, after)]
        recording = segment.utterance.key
        if before.utterance.key == recording == after.utterance.key and all(run) and "".join(run) in spelled[recording]:
            located[segment.key] = hypotheses[segment.key]
    return located


def frame_levels(samples: np.ndarray, frame_length: int) -> np.ndarray:
    """Compute the log power of consecutive frames."""
    frames = samples[: len(samples) // frame_length * frame_length].reshape(-1, frame_length)
    return np.log1p(frames.var(axis=1))


def is_steady(levels: np.ndarray) -> bool:
    """Tell whether these `frame_levels` are of silence or hum alone, in which a recogniser may still hear words."""
    quiet, loud = np.percentile(levels, [5, 95])
    return bool(loud - quiet < _STEADY_RANGE)


def cut_at_pauses(levels: np.ndarray, longest: int) -> list[tuple[int, int]]:
    """Find the first frame and the end of each segment, from the level of each frame.

    Each cut is at the quietest place that leaves a segment of a third of `longest` to all of it, and a third for the
    rest. Segments without speech are left out.
    """
    if len(levels) <= longest:
        return [(0, len(levels))]
    padded = np.pad(levels, _PAUSE_FRAMES // 2, mode="edge")
    loudness = np.convolve(padded, np.ones(_PAUSE_FRAMES), mode="valid")
    shortest = max(longest // 3, 1)
    cuts = [0]
    while len(levels) - cuts[-1] > longest:
        earliest = cuts[-1] + shortest
        latest = min(cuts[-1] + longest, len(levels) - shortest)
        cuts.append(earliest + int(loudness[earliest : latest + 1].argmin()))
    segments = list(pairwise([*cuts, len(levels)]))

    is_speech = find_speech(levels)
    return [(start, end) for start, end in segments if is_speech[start:end].any()] or segments
