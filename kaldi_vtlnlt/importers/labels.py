"""Finding speaker labels ("Ann: hello") and time stamps inside the text of a transcript.

The text is a plain text file, or a series of cues. A cue is text with a start and an end time, such as a subtitle.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

from .corpus import TO_THE_END, Utterance
from .speakers import NUMBERED, labelled
from .words import Vocabulary, unprotected

TIME_STAMP = r"\d{1,2}(?::\d\d){1,2}(?:[.,]\d{1,3})?"
_STAMP = rf"[\[(]?(?P<time>{TIME_STAMP})(?:\s*(?:-->|-|\u2013)\s*{TIME_STAMP})?[\])]?"
_NAME = r"(?P<name>[^\W_][\w.'\u2019-]*(?: [\w.'\u2019#-]+){0,3})"
# The speaker labels and time stamps that may open a line. The first pattern that matches is used.
_OPENINGS = [
    re.compile(rf"(?:>>|[*-])?\s*(?:{pattern})\s*")
    for pattern in (
        rf"{_NAME}[\s:|-]*(?<=[\s(\[]){_STAMP}(?::(?!\d)|$|\t|(?<=[\])])|(?<=:\d\d:\d\d)\s)",
        rf"\[?(?P<name>{NUMBERED})\]?[\s:|-]*{_STAMP}:?",
        rf"(?:{_STAMP}[\s:|-]*)?\[?(?P<name>{NUMBERED})\]?(?:\s*[:\uff1a-]|$|\s|(?<=\]))",
        rf"{_STAMP}\t{_NAME}\t",
        rf"(?:{_STAMP}[\s:|-]*)?[\[(]?{_NAME}[\])]?\s?(?:\uff1a|:(?!\d))(?:\s*\[{TIME_STAMP}\])?",
        rf"{_STAMP}(?:[\s:|-]+|$|(?<=[\])]))",
    )
]
# Time stamps, labels and credits that are not speech, anywhere in a line.
_UNSPOKEN = re.compile(rf"#?\b\d\d?:\d\d:\d\d(?:[.,-]\d+)?#?|\b{NUMBERED}\s*:|^Transcribed by \S+$")
_DISPLAY_NAME = re.compile(r"([^:\n]{1,60}): +(.*)")
_AUDACITY_LABEL = re.compile(r"(\d+[.,]\d+)[\t ]+(\d+[.,]\d+)(?:[\t ]+(.*))?")
_SAMPLE_COUNTS = re.compile(r"\d+\s+\d{4,}\s+(\D.*)")  # before the words, in TIMIT and HTK

HEADING = "it seems to be the transcript's heading"
SILENCE_MARKS = ("sil", "sp", "spn", "silent", "<p:>")
_SAME_TIME = 0.05  # seconds
_WORD_GAP = 0.5  # seconds; a longer pause between timed words ends their utterance
_JOINED_SECONDS = 10.0


def _is_silence_mark(label: str, vocabulary: Vocabulary) -> bool:
    """Tell whether `label` is a forced aligner's pause symbol, such as "sil", and not a spoken word in the lexicon."""
    return label.lower() in SILENCE_MARKS and not vocabulary.is_spoken_word(label)


def read_prose(text: str, vocabulary: Vocabulary) -> list[Utterance]:
    """Read plain text, which may have line numbers, times and speaker labels.

    If every turn has a label and a time stamp, any text before the first turn gets `left_out=HEADING`, for the caller
    to report.
    """
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if len(lines) > 1 and all(re.match(rf"{number}[.)]\s+[^\d\s]", line) for number, line in enumerate(lines, 1)):
        lines = [line.split(maxsplit=1)[1] for line in lines]
    labels = [match for line in lines if (match := _AUDACITY_LABEL.fullmatch(line))]
    if len(labels) == len(lines) and all(parse_time(label[1]) <= parse_time(label[2]) for label in labels):
        cues = [Utterance(label[3] or "", span=(parse_time(label[1]), parse_time(label[2]))) for label in labels]
        return from_cues([cue for cue in cues if not _is_silence_mark(cue.text, vocabulary)], vocabulary)
    counted = [match[1] for line in lines if (match := _SAMPLE_COUNTS.fullmatch(line))]
    if len(counted) == len(lines):
        return [Utterance(" ".join(words for words in counted if not _is_silence_mark(words, vocabulary)))]

    utterances: list[Utterance] = []
    starts: list[float | None] = []
    for speaker, start, words in _split_labels(lines):
        if utterances and start is None and speaker in ("", utterances[-1].speaker):
            utterances[-1] = utterances[-1]._replace(text=f"{utterances[-1].text} {words}")
        elif (
            utterances and not utterances[-1].text.strip() and None in (start, starts[-1])
        ):  # the name and the time are on separate lines
            utterances[-1] = Utterance(words, speaker or utterances[-1].speaker)
            starts[-1] = starts[-1] if start is None else start
        else:
            utterances.append(Utterance(words, speaker or (utterances[-1].speaker if utterances else "")))
            starts.append(start)
    heading = []
    is_stamped = [bool(each.speaker) and start is not None for each, start in zip(utterances, starts, strict=True)]
    if len(utterances) > 1 and not utterances[0].speaker and starts[0] is None and all(is_stamped[1:]):
        heading = [utterances.pop(0)._replace(left_out=HEADING)]
        del starts[0]
    utterances = [_guessed(utterance.text, utterance.speaker, None) for utterance in utterances]

    # Time stamps in prose are rough, so they are used only to separate speakers. An utterance lasts until the next.
    times = [start for start in starts if start is not None]
    if (
        len({utterance.speaker for utterance in utterances}) > 1
        and len(times) == len(utterances)
        and times == sorted(times)
    ):
        utterances = [
            utterance._replace(span=span)
            for utterance, span in zip(utterances, pairwise([*times, TO_THE_END]), strict=True)
        ]
    return heading + utterances


def _guessed(text: str, speaker: str, span: tuple[float, float] | None) -> Utterance:
    return labelled(text.strip(), speaker, span)._replace(is_label_guessed=bool(speaker))


def _split_labels(lines: Sequence[str]) -> list[tuple[str, float | None, str]]:
    """Split each line into its speaker's label, its time and its words."""
    parts = [_split_opening(line.strip()) for line in lines]
    stamped = [number for number, (speaker, start, _) in enumerate(parts) if start is not None and not speaker]
    # A name without a colon is a label only if every time stamp has one, above or after it, and the words follow below.
    for places in (stamped, [number - 1 for number in stamped]):
        has_words_below = all(number + 1 < len(parts) and number + 1 not in stamped for number in stamped)
        names = [parts[number][2] if number >= 0 else "" for number in places]
        if has_words_below and all(re.fullmatch(_NAME, name) and name.istitle() and name[-1] != "." for name in names):
            for number, name in zip(places, names, strict=True):
                parts[number] = (name, parts[number][1], "")
            break
    if len(stamped) == 1 and re.match(r"\d\d?:\d\d +\w", lines[stamped[0]]):  # a lone time of day
        parts[stamped[0]] = ("", None, lines[stamped[0]])
    named = [number for number, (speaker, _, _) in enumerate(parts) if speaker]
    if len(named) == 1 and named != [0] and not stamped:
        speaker, start, words = parts[named[0]]
        if start is None and not re.fullmatch(NUMBERED, speaker):  # a lone colon in running text
            parts[named[0]] = ("", None, f"{speaker} {words}")
    return [(speaker, start, _UNSPOKEN.sub(" ", words)) for speaker, start, words in parts]


def _split_opening(line: str) -> tuple[str, float | None, str]:
    for opening in _OPENINGS:
        match = opening.match(line)
        if match and _may_be_name(name := match.groupdict().get("name") or ""):
            return name, parse_time(match["time"]) if match["time"] else None, line[match.end() :]
    return "", None, line


def _may_be_name(text: str) -> bool:
    """Tell a name, such as "Mrs Lee" or "child 2", from the start of a sentence, such as "He said"."""
    first, *others = text.split() or [""]
    if not first.isascii() and first.lower() == first.upper():  # a script without capitals
        return len(text) <= 8 and not text.endswith(("说", "道", "问"))
    return not any(word[0].islower() for word in others)


def parse_time(time: str) -> float:
    """Read seconds, or `1:02:03.5`."""
    parts = time.replace(",", ".").split(":")
    return sum(float(part) * 60**place for place, part in enumerate(reversed(parts)))


def from_cues(cues: Sequence[Utterance], vocabulary: Vocabulary) -> list[Utterance]:
    return join_words(with_labels(_without_highlights(cues), vocabulary))


def _without_highlights(cues: Sequence[Utterance]) -> list[Utterance]:
    """Merge consecutive cues that show the same sentence with one word after another highlighted."""
    joined: list[Utterance] = []
    for cue in cues:
        last = joined[-1] if joined else Utterance()
        is_same = (last.text, last.speaker) == (cue.text, cue.speaker) and len(cue.text.split()) > 1
        if is_same and last.span and cue.span and cue.span[0] - last.span[1] < _SAME_TIME:
            joined[-1] = last._replace(span=(last.span[0], cue.span[1]))
        else:
            joined.append(cue)
    return joined


def with_labels(cues: Sequence[Utterance], vocabulary: Vocabulary) -> list[Utterance]:
    """Turn cues (subtitles or TextGrid intervals) into utterances, taking speakers from prefixes such as "Ann:".

    A prefix is removed from the text, and its speaker applies until the next one. A cue that already has a speaker
    keeps that speaker and its text.
    """
    lines = [(number, line) for number, cue in enumerate(cues) for line in cue.text.split("\n")]
    parts = _split_labels([line for _, line in lines])
    # A video call starts every cue with a display name, which need not look like a person's.
    if sum(bool(_DISPLAY_NAME.match(cue.text)) for cue in cues) > max(0.7 * len(cues), 1):
        matches = [_DISPLAY_NAME.match(line) for _, line in lines]
        parts = [
            (match[1], None, match[2]) if match and not part[0] else part
            for match, part in zip(matches, parts, strict=True)
        ]
    # "Speaker A" is not a label if its whole cue consists of words in the lexicon.
    is_plain = [vocabulary.has_every_token(unprotected(cue.text)) for cue in cues]
    parts = [("", None, line) if is_plain[number] else part for (number, line), part in zip(lines, parts, strict=True)]
    texts: dict[tuple[int, str], str] = {}
    speaker = ""
    for (number, line), (label, _, words) in zip(lines, parts, strict=True):
        speaker = cues[number].speaker or label or speaker
        texts[number, speaker] = f"{texts.get((number, speaker), '')} {line if cues[number].speaker else words}"
    return [
        (labelled if cues[number].speaker else _guessed)(text.strip(), speaker, cues[number].span)
        for (number, speaker), text in texts.items()
    ]


def join_words(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Join individually timed words into utterances."""
    if sum(len(utterance.text.split()) == 1 and len(utterance.text) < 20 for utterance in utterances) <= 0.9 * len(
        utterances
    ):
        return list(utterances)
    joined: list[Utterance] = []
    for utterance in sorted(utterances, key=lambda utterance: utterance.span or (0, 0)):
        last = joined[-1] if joined else None
        if (
            last
            and last.span
            and utterance.span
            and last.speaker == utterance.speaker
            and bool(last.text) == bool(utterance.text)
        ):
            start, end = last.span[0], utterance.span[1]
            if utterance.span[0] - last.span[1] <= _WORD_GAP and end - start <= _JOINED_SECONDS:
                joined[-1] = last._replace(text=f"{last.text} {utterance.text}".strip(), span=(start, end))
                continue
        joined.append(utterance)
    return joined
