"""Reading the transcript of one recording: plain text, Praat TextGrids, subtitles or CHAT (the CHILDES format).

The file extension marks a file as a transcript, and the content identifies the format. Some lexicons have words that
look like markup, such as `fo:r`, `<a` and `b>`. Their punctuation is escaped before parsing (`Vocabulary.protect`), so
that `fo:r` is not read as a speaker label, nor `<a b>` as a tag.
"""

from __future__ import annotations

import html
import math
import re
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path

from ..kaldi.tables.reader import FormatError
from ..support.errors import VtlnError, import_extra, shorten
from ..support.textfile import wide_encoding
from .corpus import MAX_SECONDS, Utterance
from .labels import SILENCE_MARKS, TIME_STAMP, from_cues, join_words, parse_time, read_prose, with_labels
from .speakers import is_adult_role, labelled
from .words import Vocabulary, unprotected

_PLAIN_EXTENSIONS = (".lab", ".trn", ".txt")
_SUBTITLE_EXTENSIONS = (".vtt", ".ass", ".ssa", ".srt")
# In order of preference: where a recording has several transcripts, the richest format is used.
TRANSCRIPT_EXTENSIONS = (".cha", ".textgrid", *_SUBTITLE_EXTENSIONS, *_PLAIN_EXTENSIONS)

_UNWRITTEN = ("sounding", "speech", "x", "xxx", "yyy", "www")  # placeholders for untranscribed speech
_ANNOTATION = (
    r"(?:phon(?:e|em\w*|eti\w*|o\w*)?s?|syll?(?:s|ab\w*)?|segments?|ipa|mau|kan|mas|tones?|breaks?|notes?|comments?"
    r"|remarks?|transl\w*|gloss(?:es)?|pos|misc|noises?|events?|errors?)"
)
# Why a part of a transcript is not read. Only the first is certain: the others are guesses.
ANNOTATION_TIER = "its tier annotates the speech"
DOUBTFUL_TIER = "its tier seems to annotate the speech"
MARKS_TIER = "its tier seems only to mark speech and silence"
_WORDS_TIER = re.compile(
    r"(?i)(?:^|\s*[-_:@ ]\s*)(?:words?|utt(?:erance)?s?|sentences?|phrases?|text|ort(?:ho?|h?ogra[fp]\w*)?)$"
)
_TIER_TYPE = re.compile(r"^.*@(?=[^.@]*$)")  # ELAN's tx@ in tx@Ann. An e-mail address has a dot after its @.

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
    return read_prose(re.sub(rf"\A{re.escape(path.stem)}[ \t]+(?=\S)", "", text) if is_id else text, vocabulary)


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Turn any exception of a third-party parser into a `FormatError`: they raise no specific type for damage."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about layers, margins and the like
            yield
    except VtlnError:
        raise
    except Exception as error:
        raise FormatError(f"it is damaged, or not a {what} ({shorten(str(error)) or type(error).__name__}).") from error


def _read_subtitles(text: str, kind: str, vocabulary: Vocabulary) -> list[Utterance]:
    pysubs2 = import_extra("pysubs2", "vosk")
    with parsing("subtitle file"):
        events = pysubs2.SSAFile.from_string(text, kind).get_text_events()
        cues = [Utterance(event.plaintext, event.name, (event.start / 1000, event.end / 1000)) for event in events]
    return from_cues([cue._replace(text=html.unescape(cue.text)) for cue in cues if cue.text.strip()], vocabulary)


def _read_webvtt(text: str, vocabulary: Vocabulary) -> list[Utterance]:
    # pysubs2 would read comments and cue identifiers as speech.
    webvtt = import_extra("webvtt", "vosk")
    with parsing("WebVTT file"):
        captions = webvtt.from_string(text).captions
    if len(captions) < len(re.findall(r"\d\s*-->\s*\d", text)):
        raise FormatError("the times of some cues cannot be read. WebVTT writes them as 00:01:02.500.")
    rolls = re.search(rf"<{TIME_STAMP}><c>", text)  # YouTube repeats each line above the next one
    cues = []
    for caption in captions:
        span = (parse_time(caption.start), parse_time(caption.end))
        lines = [line for line in caption.lines if not rolls or "<c>" in line]
        parts = ["", *re.split(r"<v(?:\.[^\s>]+)?\s+([^>]*)>", "\n".join(lines))]
        for voice, words in zip(parts[::2], parts[1::2], strict=True):
            words = html.unescape(re.sub(r"<rt>.*?</rt>|<[^<>]*>", "", words)).strip()
            if words:
                cues.append(Utterance(words, html.unescape(voice).strip(), span))
    return from_cues(cues, vocabulary)


def is_about_speech(name: str) -> bool:
    """Tell whether the name of a tier or a column suggests annotations, such as phones or notes, and not words."""
    return bool(re.search(rf"\b{_ANNOTATION}\b", name.lower().replace("_", " ")))


def _read_textgrid(text: str, vocabulary: Vocabulary) -> list[Utterance]:
    """Read the word tiers. Each tier is a speaker, unless a tier named "speaker" says who speaks when.

    Every tier whose labels are not read gives one utterance with a reason in `left_out`, for the caller to report.
    """
    textgrid_io = import_extra("praatio.utilities.textgrid_io", "vosk")
    tiers: dict[str, list[Utterance]] = {}
    only_marking = set()
    with parsing("TextGrid in text form"):
        for tier in textgrid_io.parseTextgridStr(text)["tiers"]:
            name = tier["name"].strip().removesuffix("-MAU")  # WebMAUS adds this suffix
            intervals = list(tier["entries"]) if tier["class"] == "IntervalTier" else []
            labels = [label for _, _, label in intervals]
            words = {label for label in set(labels) if _is_mark(label) and vocabulary.is_spoken_word(label)}
            # A speech detector writes "speech" or "sounding" again and again. A single such label is the word itself.
            count = sum(label in words or label.lower() in _UNWRITTEN for label in labels)
            if words and count > 1 and all(map(_is_mark, labels)):
                only_marking.add(name)
                words = set()
            if utterances := _read_intervals(intervals, words):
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
        in_text = with_labels(cues, vocabulary)
        utterances = [
            utterance if utterance.speaker else labelled(utterance.text, next(iter(spoken)), utterance.span)
            for utterance in in_text
        ]
    speakers = dict.fromkeys(utterance.speaker for utterance in utterances)
    joined = [
        utterance
        for name in speakers
        for utterance in join_words([each for each in utterances if each.speaker == name])
    ]
    unread = {name: _why_unread(name, tiers, spoken) for name in tiers if name not in spoken.values()}
    unread |= {name: MARKS_TIER for name in spoken.values() if name in only_marking}
    return joined + [Utterance(speaker=name, left_out=reason) for name, reason in unread.items()]


def _is_mark(label: str) -> bool:
    return label.lower() in (*SILENCE_MARKS, *_UNWRITTEN)


def _read_intervals(intervals: Sequence[tuple[str, str, str]], words: Collection[str]) -> list[Utterance]:
    """Convert the (start, end, label) intervals of a TextGrid tier into utterances.

    Pause labels ("sil", "silent") are dropped, and placeholders for untranscribed speech ("xxx", "sounding") give an
    utterance without text, unless they are among the `words`.
    """
    return [
        Utterance(label if label in words or not _is_mark(label) else "", span=(float(start), float(end)))
        for start, end, label in intervals
        if label in words or label.lower() not in SILENCE_MARKS
    ]


def _why_unread(tier: str, tiers: dict[str, list[Utterance]], spoken: dict[str, str]) -> str:
    """Give the reason to report for a TextGrid tier that was not read. `spoken` maps speakers to the tiers read.

    It is `ANNOTATION_TIER` if the name gives a known speaker and an annotation, as "Ann - phones" does. Otherwise both
    the name and the times must fit an annotation. It is `DOUBTFUL_TIER` if the tier might be another speaker: "Tone"
    and "MAS" name annotations, but also people.
    """
    is_webmaus = "ORT" in spoken.values()  # which names all its tiers in capitals
    kind = re.split(r"[-_ :@]", tier)[-1]
    is_annotation = re.fullmatch(_ANNOTATION, kind.lower() if is_webmaus else kind) and "'s " not in tier
    owner = tier.removesuffix(kind).rstrip("-_ :@")
    if is_annotation and owner and owner in spoken:
        return ANNOTATION_TIER
    parent = spoken.get(_speaker_of_tier(tier))
    parents = spoken.values() if is_annotation else [] if parent is None else [parent]
    is_covered = _all_overlap(tiers[tier], [utterance for name in parents for utterance in tiers[name]])
    return ANNOTATION_TIER if is_covered else DOUBTFUL_TIER


def _all_overlap(utterances: Sequence[Utterance], others: Sequence[Utterance]) -> bool:
    """Tell whether each of the `utterances` overlaps one of the `others` in time."""
    spans = sorted(other.span for other in others if other.span)
    latest_ends = [-math.inf, *accumulate((end for _, end in spans), max)]  # of the first n spans
    return all(latest_ends[bisect_left(spans, (each.span[1],))] > each.span[0] for each in utterances if each.span)


def _speaker_of_tier(name: str) -> str:
    return _TIER_TYPE.sub("", _WORDS_TIER.sub("", name))


def _spoken_tiers(tiers: dict[str, list[Utterance]], vocabulary: Vocabulary) -> dict[str, str]:
    """Choose one tier for each speaker, and leave out dependent tiers, which code or translate another tier.

    A dependent tier has the times of its parent, or includes the parent's name: ELAN writes code@parent.
    """

    def rank(name: str) -> tuple[bool, int, int]:
        unknown, total = vocabulary.count_unknown(
            vocabulary.spell(" ".join(utterance.text for utterance in tiers[name]))
        )
        is_dependent = bool(_TIER_TYPE.match(_WORDS_TIER.sub("", name)))
        return is_dependent, unknown - total, len(tiers[name])  # sentences come before their words

    def annotates(name: str, speaker: str) -> bool:
        parents = tiers[spoken[speaker]]
        if speaker in re.split(r"[-_ .:]", name):  # "Ann B" is another speaker if her times differ from Ann's
            return _all_overlap(tiers[name], parents)
        return {each.span for each in tiers[name]} <= {each.span for each in parents}

    spoken: dict[str, str] = {}
    for name in sorted((name for name in tiers if not is_about_speech(name)), key=rank):
        speaker = _speaker_of_tier(name)
        if speaker not in spoken and not any(annotates(name, other) for other in spoken):
            spoken[speaker] = name
    return spoken


def _start_of(utterance: Utterance) -> float:
    return utterance.span[0] if utterance.span else 0.0


def _speaker_at(utterance: Utterance, who: Sequence[Utterance]) -> str:
    """Return who speaks at the utterance's midpoint, or "". `who` is a TextGrid's speaker tier, sorted by time."""
    middle = sum(utterance.span or ()) / 2
    place = bisect_right(who, middle, key=_start_of)
    interval = who[place - 1] if place else Utterance()
    return interval.text if interval.span and middle < interval.span[1] else ""


def _read_chat(text: str) -> list[Utterance]:
    """Read the audible words: with repetitions and fillers, but without corrections and omitted words."""
    pylangacq = import_extra("pylangacq", "vosk")
    with parsing("CHAT file"):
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
