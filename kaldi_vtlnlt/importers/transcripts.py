"""The transcript of one recording, as utterances: plain text, Praat's TextGrids, subtitles or CHAT.

The ending makes a file a transcript, and its content tells the format.
"""

from __future__ import annotations

import html
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

from ..kaldi.tables.reader import FormatError
from ..support.errors import VtlnError, import_extra
from ..support.textfile import wide_encoding
from .corpus import TO_THE_END, Utterance
from .speakers import NUMBERED, is_adult_role, labelled
from .words import Vocabulary

_SUBTITLE_ENDINGS = (".vtt", ".ass", ".ssa", ".srt")
# Of several transcripts of a recording, the one that can say most is taken.
TRANSCRIPT_ENDINGS = (".cha", ".textgrid", *_SUBTITLE_ENDINGS, ".lab", ".trn", ".txt")

_TIME = r"\d{1,2}(?::\d\d){1,2}(?:[.,]\d{1,3})?"
_STAMP = rf"[\[(]?(?P<time>{_TIME})(?:\s*(?:-->|-|\u2013)\s*{_TIME})?[\])]?"
_NAME = r"(?P<name>[^\W_][\w.'\u2019-]*(?: [\w.'\u2019#-]+){0,3})"
# What may open a line, before its words. The first that fits is taken.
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
# What is never spoken, wherever it stands.
_UNSPOKEN = re.compile(rf"#?\b\d\d?:\d\d:\d\d(?:[.,-]\d+)?#?|\b{NUMBERED}\s*:|^Transcribed by \S+$")
_DISPLAY_NAME = re.compile(r"([^:\n]{1,60}): +(.*)")
_AUDACITY_LABEL = re.compile(r"(\d+[.,]\d+)[\t ]+(\d+[.,]\d+)(?:[\t ]+(.*))?")
_SAMPLE_COUNTS = re.compile(r"\d+\s+\d{4,}\s+(\D.*)")  # before the words, in TIMIT and HTK

_SILENCE = ("sil", "sp", "spn", "silent", "<p:>")
_UNWRITTEN = ("sounding", "speech", "x", "xxx", "yyy", "www")  # stand for speech whose words nobody wrote
_ABOUT_SPEECH = re.compile(
    r"\b(phon\w*|syll\w*|segments?|ipa|mau|kan|mas|tones?|breaks?|notes?|comments?|remarks?|transl\w*|gloss\w*|pos"
    r"|misc|noises?|events?|errors?)\b"
)
OTHER_TIER = "its tier annotates the speech"
_WORDS_TIER = re.compile(r"(?i)(?:^|\s*[-_:@ ]\s*)(?:words?|utt(?:erance)?s?|sentences?|phrases?|text|ort\w*)$")
_SAME_TIME = 0.05  # seconds
_WORD_GAP = 0.5  # seconds; a longer pause between timed words ends their utterance
_JOINED_SECONDS = 10.0

_ADULT_YEARS = 18
_BULLET = re.compile(r"[\x15\u2022][^\x15\u2022]*?(\d+)_(\d+)-?[\x15\u2022]")
# Bullets, events, the words that a listener puts in, and speech that nobody wrote down.
_CHAT_CODES = re.compile(rf"{_BULLET.pattern}|&=\S+|&?\*\S+|\b(?:xxx|yyy|www)\b")


def read_text(path: Path, vocabulary: Vocabulary) -> str:
    """Read a text file in any encoding. As everywhere here, a `FormatError` says why it cannot be."""
    if not path.is_file():
        raise FormatError("it is a broken link, or no plain file.")
    try:
        data = path.read_bytes()
        encoding = wide_encoding(data)
        if b"\0" in data and not encoding:
            raise FormatError("it is no text file.")
        text = data.decode(encoding) if encoding else vocabulary.decode(data)
    except OSError as error:
        raise FormatError(f"{error.strerror}.") from error
    except UnicodeError as error:
        raise FormatError(f"broken {encoding} text. Save it as UTF-8.") from error
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a")).strip() + "\n"


def read_transcript(path: Path, vocabulary: Vocabulary) -> list[Utterance]:
    text = read_text(path, vocabulary)
    if text.isspace():
        return []
    if text.startswith("{\\rtf"):
        raise FormatError("it is rich text. Save it as plain text.")
    if "ooTextFile" in text[:50] or path.suffix.lower() == ".textgrid":
        return _read_textgrid(text, vocabulary)
    if text.startswith(("@UTF8", "@Begin")) or path.suffix.lower() == ".cha":
        return _read_chat(text)
    if text.startswith("WEBVTT"):
        return _read_webvtt(text)
    if text.startswith("[Script Info]"):
        return _read_subtitles(text, "ass")
    if re.search(r"(?m)^\s*\d+:\d+:\d+[.,]\d+\s*-->\s*[\d:.,]+( .*)?\s*$", text):
        return _read_subtitles(text, "srt")
    if path.suffix.lower() in _SUBTITLE_ENDINGS:
        raise FormatError("it has no times as subtitles write them, such as 00:01:02,500 --> 00:01:04,000.")
    # A line as in Kaldi's text starts with the recording's id.
    is_id = len(path.stem) > 3 and re.search(r"\d", path.stem)
    return _read_prose(re.sub(rf"\A{re.escape(path.stem)}[ \t]+(?=\S)", "", text) if is_id else text)


@contextmanager
def _parsing(what: str) -> Iterator[None]:
    """Word a library's failure. These parsers meet a damaged file with whatever exception comes first."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of layers, margins and the like
            yield
    except VtlnError:
        raise
    except Exception as error:
        raise FormatError(f"it is damaged, or no {what} ({str(error)[:80] or type(error).__name__}).") from error


def _read_prose(text: str) -> list[Utterance]:
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if len(lines) > 1 and all(re.match(rf"{number}[.)]\s+[^\d\s]", line) for number, line in enumerate(lines, 1)):
        lines = [line.split(maxsplit=1)[1] for line in lines]
    labels = [match for line in lines if (match := _AUDACITY_LABEL.fullmatch(line))]
    if len(labels) == len(lines) and all(parse_time(label[1]) <= parse_time(label[2]) for label in labels):
        cues = [Utterance(label[3] or "", span=(parse_time(label[1]), parse_time(label[2]))) for label in labels]
        return _from_cues([cue for cue in cues if cue.text not in _SILENCE])
    counted = [match[1] for line in lines if (match := _SAMPLE_COUNTS.fullmatch(line))]
    if len(counted) == len(lines):
        return [Utterance(" ".join(words for words in counted if words not in _SILENCE))]

    utterances: list[Utterance] = []
    starts: list[float | None] = []
    for speaker, start, words in _split_labels(lines):
        if utterances and start is None and speaker in ("", utterances[-1].speaker):
            utterances[-1] = utterances[-1]._replace(text=f"{utterances[-1].text} {words}")
        elif (
            utterances and not utterances[-1].text.strip() and None in (start, starts[-1])
        ):  # name and time have a line each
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
        del utterances[0], starts[0]  # a title
    utterances = [_guessed(utterance.text, utterance.speaker, None) for utterance in utterances]

    # Such times are rough, so they serve only to tell speakers apart. An utterance lasts until the next.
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
    # A bare name is a label only if every time has one, above it or after it, and the words follow below.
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
    """Tell "Mrs Lee" and "child 2" from "He said"."""
    first, *others = text.split() or [""]
    if not first.isascii() and first.lower() == first.upper():  # a script without capitals
        return len(text) <= 8 and not text.endswith(("说", "道", "问"))
    return not any(word[0].islower() for word in others)


def parse_time(time: str) -> float:
    """Read seconds, or `1:02:03.5`."""
    parts = time.replace(",", ".").split(":")
    return sum(float(part) * 60**place for place, part in enumerate(reversed(parts)))


def _from_cues(cues: Sequence[Utterance]) -> list[Utterance]:
    return _join_words(_with_labels(_without_highlights(cues)))


def _without_highlights(cues: Sequence[Utterance]) -> list[Utterance]:
    """Join the cues in which a sentence stays on the screen, while one word after another is highlighted."""
    joined: list[Utterance] = []
    for cue in cues:
        last = joined[-1] if joined else Utterance()
        is_same = (last.text, last.speaker) == (cue.text, cue.speaker) and len(cue.text.split()) > 1
        if is_same and last.span and cue.span and cue.span[0] - last.span[1] < _SAME_TIME:
            joined[-1] = last._replace(span=(last.span[0], cue.span[1]))
        else:
            joined.append(cue)
    return joined


def _with_labels(cues: Sequence[Utterance]) -> list[Utterance]:
    """Take the speakers of timed text from labels in it. A label holds until the next."""
    lines = [(number, line) for number, cue in enumerate(cues) for line in cue.text.split("\n")]
    parts = _split_labels([line for _, line in lines])
    # A video call starts every cue with a display name, which need not look like a person's.
    if sum(bool(_DISPLAY_NAME.match(cue.text)) for cue in cues) > max(0.7 * len(cues), 1):
        matches = [_DISPLAY_NAME.match(line) for _, line in lines]
        parts = [
            (match[1], None, match[2]) if match and not part[0] else part
            for match, part in zip(matches, parts, strict=True)
        ]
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
    """Join words that are timed singly into utterances."""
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


def _read_subtitles(text: str, kind: str) -> list[Utterance]:
    pysubs2 = import_extra("pysubs2", "vosk")
    with _parsing("file of subtitles"):
        events = pysubs2.SSAFile.from_string(text, kind).get_text_events()
        cues = [Utterance(event.plaintext, event.name, (event.start / 1000, event.end / 1000)) for event in events]
    return _from_cues([cue._replace(text=html.unescape(cue.text)) for cue in cues if cue.text.strip()])


def _read_webvtt(text: str) -> list[Utterance]:
    # pysubs2 would take notes and the names of cues for speech.
    webvtt = import_extra("webvtt", "vosk")
    with _parsing("WebVTT file"):
        captions = webvtt.from_string(text).captions
    if len(captions) < len(re.findall(r"\d\s*-->\s*\d", text)):
        raise FormatError("the times of some cues cannot be read. WebVTT writes them as 00:01:02.500.")
    rolls = re.search(rf"<{_TIME}><c>", text)  # YouTube shows each line again above the next
    cues = []
    for caption in captions:
        span = (parse_time(caption.start), parse_time(caption.end))
        lines = [line for line in caption.lines if not rolls or "<c>" in line]
        parts = ["", *re.split(r"<v(?:\.[^\s>]+)?\s+([^>]*)>", "\n".join(lines))]
        for voice, words in zip(parts[::2], parts[1::2], strict=True):
            words = html.unescape(re.sub(r"<rt>.*?</rt>|<[^<>]*>", "", words)).strip()
            if words:
                cues.append(Utterance(words, html.unescape(voice).strip(), span))
    return _from_cues(cues)


def is_about_speech(title: str) -> bool:
    """Tell whether the title of a tier or a column says that it has something else than the words."""
    return bool(_ABOUT_SPEECH.search(title.lower().replace("_", " ")))


def _read_textgrid(text: str, vocabulary: Vocabulary) -> list[Utterance]:
    """Read the tiers of words. Each is a speaker's, unless a tier named "speaker" says who speaks when.

    Every other tier gives one utterance that is left out, so that it can be named.
    """
    textgrid_io = import_extra("praatio.utilities.textgrid_io", "vosk")
    tiers: dict[str, list[Utterance]] = {}
    with _parsing("TextGrid in text form"):
        for tier in textgrid_io.parseTextgridStr(text)["tiers"]:
            utterances = [
                Utterance("" if label.lower() in _UNWRITTEN else label, span=(float(start), float(end)))
                for start, end, label in (tier["entries"] if tier["class"] == "IntervalTier" else [])
                if label.lower() not in _SILENCE
            ]
            if utterances:
                tiers[tier["name"].strip().removesuffix("-MAU")] = utterances  # WebMAUS adds that

    who_tiers = [name for name in tiers if name.lower() in ("speaker", "speakers")]
    who = tiers.pop(who_tiers[0]) if who_tiers and len(tiers) > 1 else []
    spoken = _spoken_tiers(tiers, vocabulary)
    if not spoken:
        raise FormatError("it has no interval tier with words.")
    utterances = [
        labelled(utterance.text, _speaker_at(utterance, who) or speaker, utterance.span)
        for speaker, name in spoken.items()
        for utterance in tiers[name]
    ]
    if len(spoken) == 1 and not who:  # the names may stand before the words
        in_text = _with_labels([utterance._replace(speaker="") for utterance in utterances])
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
    return joined + [Utterance(speaker=name, left_out=OTHER_TIER) for name in tiers if name not in spoken.values()]


def _spoken_tiers(tiers: dict[str, list[Utterance]], vocabulary: Vocabulary) -> dict[str, str]:
    """Choose one tier for each speaker, and leave out those that code or translate the utterances of another.

    Such a tier has the times of its parent, or the parent's name in its own: ELAN writes code@parent.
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
        if speaker in re.split(r"[-_ .:]", name):  # or it is another Ann, who speaks at other times
            return all(any(start < stop and begin < end for begin, stop in parents) for start, end in spans)
        return spans <= parents

    spoken: dict[str, str] = {}
    for name in sorted((name for name in tiers if not is_about_speech(name)), key=rank):
        speaker = _WORDS_TIER.sub("", name).rpartition("@")[2]
        if speaker not in spoken and not any(annotates(name, other) for other in spoken):
            spoken[speaker] = name
    return spoken


def _speaker_at(utterance: Utterance, who: Sequence[Utterance]) -> str:
    middle = sum(utterance.span or ()) / 2
    return next((each.text for each in who if each.span and each.span[0] <= middle < each.span[1]), "")


def _read_chat(text: str) -> list[Utterance]:
    """Read what is heard: with repetitions and fillers, and without corrections and omitted words."""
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
