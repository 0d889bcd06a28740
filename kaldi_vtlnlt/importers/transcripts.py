"""Reading the transcript of one recording: plain text, Praat TextGrids, subtitles or CHAT.

The file extension marks a file as a transcript, and the content identifies the format. The words of the model's
lexicon are protected before any format is parsed, so that `fo:r` is no speaker label and `<a b>` is no tag.
"""

from __future__ import annotations

import html
import re
import warnings
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

from ..kaldi.tables.reader import FormatError
from ..support.errors import VtlnError, import_extra, shorten
from ..support.textfile import wide_encoding
from .corpus import MAX_SECONDS, TO_THE_END, Utterance
from .speakers import NUMBERED, is_adult_role, labelled
from .words import Vocabulary, unprotected

_PLAIN_EXTENSIONS = (".lab", ".trn", ".txt")
_SUBTITLE_EXTENSIONS = (".vtt", ".ass", ".ssa", ".srt")
# In order of preference: where a recording has several transcripts, the richest format is used.
TRANSCRIPT_EXTENSIONS = (".cha", ".textgrid", *_SUBTITLE_EXTENSIONS, *_PLAIN_EXTENSIONS)

_TIME = r"\d{1,2}(?::\d\d){1,2}(?:[.,]\d{1,3})?"
_STAMP = rf"[\[(]?(?P<time>{_TIME})(?:\s*(?:-->|-|\u2013)\s*{_TIME})?[\])]?"
_NAME = r"(?P<name>[^\W_][\w.'\u2019-]*(?: [\w.'\u2019#-]+){0,3})"
# The speaker labels and time stamps that may open a line. The first pattern that matches is used.
_OPENINGS = [
    re.compile(rf"(?:>>|[*-])?\s*(?:{pattern})\s*")
    for pattern in (
        rf"{_NAME}[\s:|-]*(?<=[\s(\[]){_STAMP}(?::(?!\d)|$|\t|(?<=[\])])|(?<=:\d\d:\d\d)\s)",
        rf"\[?(?P<name>{NUMBERED})\]?[\s:|-]*{_STAMP}:?",
        rf"(?:{_STAMP}[\s:|-]*)?\[?(?P<name>{NUMBERED})\]?(?:\s*[:\uff1a-]|$|\s|(?<=\]))",
        rf"{_STAMP}\t{_NAME}\t",
        rf"(?:{_STAMP}[\s:|-]*)?[\[(]?{_NAME}[\])]?\s?(?:\uff1a|:(?!\d))(?:\s*\[{_TIME}\])?",
        rf"{_STAMP}(?:[\s:|-]+|$|(?<=[\])]))",
    )
]
# Time stamps, labels and credits that are not speech, anywhere in a line.
_UNSPOKEN = re.compile(rf"#?\b\d\d?:\d\d:\d\d(?:[.,-]\d+)?#?|\b{NUMBERED}\s*:|^Transcribed by \S+$")
_DISPLAY_NAME = re.compile(r"([^:\n]{1,60}): +(.*)")
_AUDACITY_LABEL = re.compile(r"(\d+[.,]\d+)[\t ]+(\d+[.,]\d+)(?:[\t ]+(.*))?")
_SAMPLE_COUNTS = re.compile(r"\d+\s+\d{4,}\s+(\D.*)")  # before the words, in TIMIT and HTK

_SILENCE = ("sil", "sp", "spn", "silent", "<p:>")
_UNWRITTEN = ("sounding", "speech", "x", "xxx", "yyy", "www")  # placeholders for untranscribed speech
_ANNOTATION = (
    r"(?:phon(?:e|em\w*|eti\w*|o\w*)?s?|syll?(?:s|ab\w*)?|segments?|ipa|mau|kan|mas|tones?|breaks?|notes?|comments?"
    r"|remarks?|transl\w*|gloss(?:es)?|pos|misc|noises?|events?|errors?)"
)
# Why a tier is not read. Only the first is certain: the second may leave out a speaker.
ANNOTATION_TIER = "its tier annotates the speech"
DOUBTFUL_TIER = "its tier seems to annotate the speech"
_WORDS_TIER = re.compile(r"(?i)(?:^|\s*[-_:@ ]\s*)(?:words?|utt(?:erance)?s?|sentences?|phrases?|text|ort\w*)$")
_SAME_TIME = 0.05  # seconds
_WORD_GAP = 0.5  # seconds; a longer pause between timed words ends their utterance
_JOINED_SECONDS = 10.0

_ADULT_YEARS = 18
_BULLET = re.compile(r"[\x15\u2022][^\x15\u2022]*?(\d+)_(\d+)-?[\x15\u2022]")
# Time bullets, events, a listener's interposed words, and untranscribed speech.
_CHAT_CODES = re.compile(rf"{_BULLET.pattern}|&=\S+|&?\*\S+|\b(?:xxx|yyy|www)\b")


def read_text(path: Path, vocabulary: Vocabulary) -> str:
    """Read a text file in any encoding, with Unix line ends. Raises `FormatError` if that is impossible."""
    text = decode_text(file_content(path), vocabulary)
    return re.sub(r"\r{1,3}\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a")).strip(" \t\n") + "\n"


def file_content(path: Path) -> bytes:
    if not path.is_file():
        raise FormatError("it is a broken link, or not a regular file.")
    try:
        return path.read_bytes()
    except OSError as error:
        raise FormatError(f"{error.strerror}.") from error


def decode_text(data: bytes, vocabulary: Vocabulary) -> str:
    encoding = wide_encoding(data)
    if b"\0" in data and not encoding:
        raise FormatError("it is not a text file.")
    try:
        return data.decode(encoding) if encoding else vocabulary.decode(data)
    except UnicodeError as error:
        raise FormatError(f"broken {encoding} text. Save it as UTF-8.") from error


def read_transcript(path: Path, vocabulary: Vocabulary) -> list[Utterance]:
    """Read the utterances of a transcript file. Raises `FormatError` if it is damaged."""
    text = read_text(path, vocabulary)
    if text.isspace():
        return []
    if path.suffix.lower() in _PLAIN_EXTENSIONS and vocabulary.has_every_token(text):
        return [Utterance(text.strip("\n").replace("\n", " "))]
    utterances = _parse_transcript(text, path, vocabulary)
    if not all(abs(time) <= MAX_SECONDS for utterance in utterances for time in utterance.span or ()):
        raise FormatError(f"it has a time beyond the limit of {MAX_SECONDS} seconds.")
    return [each._replace(text=unprotected(each.text), speaker=unprotected(each.speaker)) for each in utterances]


def _parse_transcript(text: str, path: Path, vocabulary: Vocabulary) -> list[Utterance]:
    if text.startswith("{\\rtf"):
        raise FormatError("it is rich text. Save it as plain text.")
    if "ooTextFile" in text[:50] or path.suffix.lower() == ".textgrid":
        return _read_textgrid(text, vocabulary)
    text = vocabulary.protect(text)
    if text.startswith(("@UTF8", "@Begin")) or path.suffix.lower() == ".cha":
        return _read_chat(text)
    if text.startswith("WEBVTT"):
        return _read_webvtt(text, vocabulary)
    if text.startswith("[Script Info]"):
        return _read_subtitles(text, "ass", vocabulary)
    if re.search(r"(?m)^[ \t]*\d+:\d+:\d+[.,]\d+\s*-->\s*[\d:.,]+( .*)?\s*$", text):
        return _read_subtitles(text, "srt", vocabulary)
    if path.suffix.lower() in _SUBTITLE_EXTENSIONS:
        raise FormatError("it has no times as subtitles write them, such as 00:01:02,500 --> 00:01:04,000.")
    # A line copied from Kaldi's text file starts with the recording's id.
    is_id = len(path.stem) > 3 and re.search(r"\d", path.stem) and path.stem not in vocabulary
    return _read_prose(re.sub(rf"\A{re.escape(path.stem)}[ \t]+(?=\S)", "", text) if is_id else text, vocabulary)


@contextmanager
def _parsing(what: str) -> Iterator[None]:
    """Turn any exception of a third-party parser into a `FormatError`: they raise no specific type for damage."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about layers, margins and the like
            yield
    except VtlnError:
        raise
    except Exception as error:
        raise FormatError(f"it is damaged, or not a {what} ({shorten(str(error)) or type(error).__name__}).") from error


def _is_silence_mark(label: str, vocabulary: Vocabulary) -> bool:
    """Tell an aligner's mark for a pause, unless the lexicon has it as a spoken word."""
    return label.lower() in _SILENCE and not (label in vocabulary and vocabulary.has_speech(label))


def _read_prose(text: str, vocabulary: Vocabulary) -> list[Utterance]:
    """Read plain text, which may have line numbers, times and speaker labels."""
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if len(lines) > 1 and all(re.match(rf"{number}[.)]\s+[^\d\s]", line) for number, line in enumerate(lines, 1)):
        lines = [line.split(maxsplit=1)[1] for line in lines]
    labels = [match for line in lines if (match := _AUDACITY_LABEL.fullmatch(line))]
    if len(labels) == len(lines) and all(parse_time(label[1]) <= parse_time(label[2]) for label in labels):
        cues = [Utterance(label[3] or "", span=(parse_time(label[1]), parse_time(label[2]))) for label in labels]
        return _from_cues([cue for cue in cues if not _is_silence_mark(cue.text, vocabulary)], vocabulary)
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
    if (
        len(utterances) > 1
        and not utterances[0].speaker
        and starts[0] is None
        and all(utterance.speaker for utterance in utterances[1:])
    ):
        del utterances[0], starts[0]  # the document's heading
    utterances = [_guessed(utterance.text, utterance.speaker, None) for utterance in utterances]

    # Time stamps in prose are rough, so they are used only to separate speakers. An utterance lasts until the next.
    times = [start for start in starts if start is not None]
    if (
        len({utterance.speaker for utterance in utterances}) > 1
        and len(times) == len(utterances)
        and times == sorted(times)
    ):
        return [
            utterance._replace(span=span)
            for utterance, span in zip(utterances, pairwise([*times, TO_THE_END]), strict=True)
        ]
    return utterances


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


def _from_cues(cues: Sequence[Utterance], vocabulary: Vocabulary) -> list[Utterance]:
    return _join_words(_with_labels(_without_highlights(cues), vocabulary))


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


def _with_labels(cues: Sequence[Utterance], vocabulary: Vocabulary) -> list[Utterance]:
    """Assign speakers to timed text from the labels in it. A label applies until the next label."""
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


def _join_words(utterances: Sequence[Utterance]) -> list[Utterance]:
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


def _read_subtitles(text: str, kind: str, vocabulary: Vocabulary) -> list[Utterance]:
    pysubs2 = import_extra("pysubs2", "vosk")
    with _parsing("subtitle file"):
        events = pysubs2.SSAFile.from_string(text, kind).get_text_events()
        cues = [Utterance(event.plaintext, event.name, (event.start / 1000, event.end / 1000)) for event in events]
    return _from_cues([cue._replace(text=html.unescape(cue.text)) for cue in cues if cue.text.strip()], vocabulary)


def _read_webvtt(text: str, vocabulary: Vocabulary) -> list[Utterance]:
    # pysubs2 would read comments and cue identifiers as speech.
    webvtt = import_extra("webvtt", "vosk")
    with _parsing("WebVTT file"):
        captions = webvtt.from_string(text).captions
    if len(captions) < len(re.findall(r"\d\s*-->\s*\d", text)):
        raise FormatError("the times of some cues cannot be read. WebVTT writes them as 00:01:02.500.")
    rolls = re.search(rf"<{_TIME}><c>", text)  # YouTube repeats each line above the next one
    cues = []
    for caption in captions:
        span = (parse_time(caption.start), parse_time(caption.end))
        lines = [line for line in caption.lines if not rolls or "<c>" in line]
        parts = ["", *re.split(r"<v(?:\.[^\s>]+)?\s+([^>]*)>", "\n".join(lines))]
        for voice, words in zip(parts[::2], parts[1::2], strict=True):
            words = html.unescape(re.sub(r"<rt>.*?</rt>|<[^<>]*>", "", words)).strip()
            if words:
                cues.append(Utterance(words, html.unescape(voice).strip(), span))
    return _from_cues(cues, vocabulary)


def is_about_speech(name: str) -> bool:
    """Tell whether the name of a tier or a column suggests annotations, such as phones or notes, and not words."""
    return bool(re.search(rf"\b{_ANNOTATION}\b", name.lower().replace("_", " ")))


def _read_textgrid(text: str, vocabulary: Vocabulary) -> list[Utterance]:
    """Read the word tiers. Each tier is a speaker, unless a tier named "speaker" says who speaks when.

    Every tier that is not read gives one utterance with a reason in `left_out`, so that the caller can report it.
    """
    textgrid_io = import_extra("praatio.utilities.textgrid_io", "vosk")
    tiers: dict[str, list[Utterance]] = {}
    with _parsing("TextGrid in text form"):
        for tier in textgrid_io.parseTextgridStr(text)["tiers"]:
            if tier["class"] == "IntervalTier" and (utterances := _read_intervals(list(tier["entries"]), vocabulary)):
                name = tier["name"].strip().removesuffix("-MAU")  # WebMAUS adds this suffix
                tiers.setdefault(name, []).extend(utterances)

    who_tiers = [name for name in tiers if name.lower() in ("speaker", "speakers")]
    who = tiers.pop(who_tiers[0]) if who_tiers and len(tiers) > 1 else []
    who.sort(key=_start_of)
    spoken = _spoken_tiers(tiers, vocabulary)
    if not spoken:
        raise FormatError("it has no interval tier with words.")
    utterances = [
        labelled(utterance.text, _speaker_at(utterance, who) or speaker, utterance.span)
        for speaker, name in spoken.items()
        for utterance in tiers[name]
    ]
    if len(spoken) == 1 and not who:  # speaker labels may precede the words
        cues = [Utterance(vocabulary.protect(utterance.text), span=utterance.span) for utterance in utterances]
        in_text = _with_labels(cues, vocabulary)
        utterances = [
            utterance if utterance.speaker else labelled(utterance.text, next(iter(spoken)), utterance.span)
            for utterance in in_text
        ]
    speakers = dict.fromkeys(utterance.speaker for utterance in utterances)
    joined = [
        utterance
        for name in speakers
        for utterance in _join_words([each for each in utterances if each.speaker == name])
    ]
    unread = [name for name in tiers if name not in spoken.values()]
    return joined + [Utterance(speaker=name, left_out=_why_unread(name, spoken)) for name in unread]


def _read_intervals(intervals: Sequence[tuple[str, str, str]], vocabulary: Vocabulary) -> list[Utterance]:
    """Read a tier's intervals. A mark such as "silent" is a word if the lexicon has it and the tier has other words."""
    has_words = any(label.lower() not in (*_SILENCE, *_UNWRITTEN) for _, _, label in intervals)
    utterances = []
    for start, end, label in intervals:
        span = (float(start), float(end))
        is_word = has_words and label in vocabulary and vocabulary.has_speech(label)
        if is_word or label.lower() not in _SILENCE:
            utterances.append(Utterance(label if is_word or label.lower() not in _UNWRITTEN else "", span=span))
    return utterances


def _why_unread(tier: str, spoken: dict[str, str]) -> str:
    """Tell a tier that is plainly not a speaker from one that might be: Tone and Kan are also given names."""
    last_word = re.split(r"[-_ :@]", tier)[-1]
    is_annotation = re.fullmatch(_ANNOTATION, last_word.lower()) and not last_word.istitle() and "'s " not in tier
    return ANNOTATION_TIER if is_annotation or _speaker_of_tier(tier) in spoken else DOUBTFUL_TIER


def _speaker_of_tier(name: str) -> str:
    return _WORDS_TIER.sub("", name).rpartition("@")[2]


def _spoken_tiers(tiers: dict[str, list[Utterance]], vocabulary: Vocabulary) -> dict[str, str]:
    """Choose one tier for each speaker, and leave out dependent tiers, which code or translate another tier.

    A dependent tier has the times of its parent, or includes the parent's name: ELAN writes code@parent.
    """

    def rank(name: str) -> tuple[bool, int, int]:
        unknown, total = vocabulary.count_unknown(
            vocabulary.spell(" ".join(utterance.text for utterance in tiers[name]))
        )
        return "@" in _WORDS_TIER.sub("", name), unknown - total, len(tiers[name])  # sentences come before their words

    def annotates(name: str, speaker: str) -> bool:
        spans, parents = (
            {utterance.span for utterance in tiers[each] if utterance.span} for each in (name, spoken[speaker])
        )
        if speaker in re.split(r"[-_ .:]", name):  # "Ann B" is another speaker if her times differ from Ann's
            return all(any(start < stop and begin < end for begin, stop in parents) for start, end in spans)
        return spans <= parents

    spoken: dict[str, str] = {}
    for name in sorted((name for name in tiers if not is_about_speech(name)), key=rank):
        speaker = _speaker_of_tier(name)
        if speaker not in spoken and not any(annotates(name, other) for other in spoken):
            spoken[speaker] = name
    return spoken


def _start_of(utterance: Utterance) -> float:
    return utterance.span[0] if utterance.span else 0.0


def _speaker_at(utterance: Utterance, who: Sequence[Utterance]) -> str:
    """Look up the middle of an utterance in the sorted intervals of the speaker tier."""
    middle = sum(utterance.span or ()) / 2
    place = bisect_right(who, middle, key=_start_of)
    interval = who[place - 1] if place else Utterance()
    return interval.text if interval.span and middle < interval.span[1] else ""


def _read_chat(text: str) -> list[Utterance]:
    """Read the audible words: with repetitions and fillers, but without corrections and omitted words."""
    pylangacq = import_extra("pylangacq", "vosk")
    with _parsing("CHAT file"):
        chat = pylangacq.CHAT.from_strs([text], parallel=False, strict=False, mor_tier=None, gra_tier=None)
        participants = {participant.code: participant for participant in chat.participants()}
        spoken = [entry for entry in chat.utterances() if entry.participant]
    if not spoken:
        raise FormatError("it has no lines of speech, such as *CHI:.")
    utterances = []
    for entry in spoken:
        code = entry.participant
        participant = participants.get(code)
        name, role = (participant.name, participant.role) if participant else ("", "")
        line = entry.tiers[code]
        words = _CHAT_CODES.sub(" ", entry.audible or "")
        if not re.search(r"\w", words) and re.search(r"\b(xxx|yyy|www)\b", line):
            words = ""
        bullets = _BULLET.findall(line)  # `time_marks` has only the first
        span = (int(bullets[0][0]) / 1000, int(bullets[-1][1]) / 1000) if bullets else None
        age = participant.age if participant else None
        is_adult = age.years >= _ADULT_YEARS if age else is_adult_role(role or name or code)
        utterances.append(
            Utterance(" ".join(words.split()), name or code, span, labels=(code, role), is_adult=is_adult)
        )
    return utterances
