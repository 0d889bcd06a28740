"""Drawing a sample of limited duration from a corpus, and cutting long recordings into segments at pauses."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..importers.corpus import Corpus, Utterance
from ..vtln.fast import find_speech

SEGMENT_SECONDS = 10.0  # a longer recording is cut, unless it has a transcript
TRANSCRIBED_SECONDS = 30.0  # a longer recording is cut even if it has a transcript
_LEAST_SHARE_SECONDS = 12.0  # the minimum per speaker, which gives each of two folds a sentence or two

_PAUSE_FRAMES = 25  # longer than the closure of a stop, so that no word is mistaken for a pause
_STEADY_RANGE = np.log(4)  # 6 dB; speech varies by more even in noise as loud as itself


class Segment(NamedTuple):
    """A whole utterance, or the part of one between two pauses."""

    key: str
    utterance: Utterance
    entry: str  # where its samples or features are
    seconds: float
    is_first: bool
    is_last: bool
    start: float = 0.0  # seconds into the utterance

    @property
    def speaker(self) -> str:
        return self.utterance.speaker

    @property
    def is_whole(self) -> bool:
        return self.is_first and self.is_last


# Returns an utterance's segments in order. It may stop after the given number of seconds.
Cutter = Callable[[Utterance, float], Iterable[Segment]]


def total_seconds(segments: Iterable[Segment]) -> float:
    return sum(segment.seconds for segment in segments)


def longest_segment(utterance: Utterance, is_only_one: bool) -> float:
    """Return the duration in seconds above which an utterance is cut into segments.

    The limit is higher for a transcribed utterance, unless it is the speaker's only one (`is_only_one`):
    cross-validation must then divide it between two folds.
    """
    return TRANSCRIBED_SECONDS if utterance.transcript and not is_only_one else SEGMENT_SECONDS


def draw_sample(corpus: Corpus, cut: Cutter, seconds: float) -> list[Segment]:
    """Draw about `seconds` of speech, divided equally among the speakers.

    If there are too many speakers, a seeded random subset is used, preferring speakers with transcripts.
    """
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
    """Yield about `seconds` of one speaker's segments, transcribed ones first, and at least two if available."""
    count = 0
    for utterance in sorted(utterances, key=lambda utterance: utterance.transcript is None):
        # Read more than is needed, so that the last segment, which does not end at a pause, is never used.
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
    """Return each speaker's leading segments, up to and including the one that reaches `seconds` in total."""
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
    """Return the reliable hypotheses of the segments of long recordings, for use as segment transcripts.

    A hypothesis is reliable if, joined with the hypotheses of both neighbouring segments, it occurs verbatim in the
    recording's transcript. `hypotheses` and the result are keyed by segment, and `transcripts` by recording.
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
    """Return whether `levels` (from `frame_levels`) vary so little that the audio is only silence or hum.

    A recogniser may still output words for such audio.
    """
    quiet, loud = np.percentile(levels, [5, 95])
    return bool(loud - quiet < _STEADY_RANGE)


def cut_at_pauses(levels: np.ndarray, longest: int) -> list[tuple[int, int]]:
    """Split a recording at pauses, given each frame's log power, and return the (start, end) frames of the segments.

    Each cut is at the quietest point that gives a segment of `longest` / 3 to `longest` frames and leaves at least
    `longest` / 3 after it. Segments without speech are dropped, unless none has speech.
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
