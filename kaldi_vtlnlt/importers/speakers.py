"""Assigning speakers, from folder names, file names or transcript labels, and selecting the speakers to adapt to."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import PurePath

from ..support.errors import abbreviate_keys, log, require, warn_about
from .corpus import Utterance

NOT_CHOSEN = "--speakers leaves the speaker out"
ADULT = "an adult speaks"

_NAMES_SHOWN = 50

# Folders that organise a corpus by something other than its speakers.
_WRAPPER = re.compile(
    r"(?i)(train(ing)?|dev(elopment)?|test(ing)?|val(id|idation)?|eval(uation)?)([-_](set|clean|other|\d+))*"
    r"|(wave?s?|flac|mp3|audios?|sounds?|clips|recordings|speech|media|videos?)[-_]?(\d\dk?|files)?|data|corpus|raw"
)
_ALSO_NAMES = {"Dev", "Val"}  # given names, unless a folder such as train or test lies beside them
_OCCASION = re.compile(
    r"(?i)(day|week|session|lesson|visit|take|part)[ _-]*\d+|\d{4}-\d\d-\d\d.*|(mon|tues|wednes|thurs|fri|satur|sun)day"
)

# Speaker labels, as `plain_label` spells them. Only roles that imply an adult belong here: a child can be a guest, a
# host, a visitor or a narrator, and speaks on "Mum's iPad".
_ROLE = (
    r"(teacher|tutor|instructor|interviewer|investigator|examiner|experimenter|researcher|therapist|clinician|adult"
    r"|parent|caretaker|caregiver|(grand)?(mother|father)|mom|mum|dad|aunt|uncle|babysitter|nurse|doctor|target adult"
    r"|lehrer(in)?|lehrkraft|enseignante?|ma[iî]tresse|professeure?|maestr[ao]|profess?ora?|учитель(ница)?|老师|先生|선생님)"
)
_NAME = r"[^\W\d]+(-[^\W\d]+)?"
# The role or title must describe the speaker. A longer label may only mention an adult: "Ms Lee group".
_ADULT_ROLE = re.compile(
    rf"{_ROLE}s?( ?\d+| \w)?|.+ \({_ROLE}\)|{_NAME} teacher|(teacher|aunt|uncle) {_NAME}"
    rf"|(mrs?|ms|miss|dr)\.? {_NAME}( (?!(group|class)$){_NAME})?"
)
_CHILD_ROLE = "child|kid|student|pupil"
_ADULT_CODES = ("MOT", "FAT", "INV", "TEA", "EXA", "EXP", "ADU")  # CHAT's codes, also used as tier names
_NAMELESS = re.compile(
    rf"|chi|target child|{_CHILD_ROLE}|participant|speaker|unknown( speaker)?|default|speech|silences"
    r"|trans(cript(ion)?)?|trn|(tier|interval)s? ?\d*|annotations?|labels?"
)
NUMBERED = r"(?i:speaker|spk|sprecher|locuteur|hablante|说话人)[ _]?(?:\d+|[A-Z]\b)"
_MERE_NUMBER = re.compile(rf"{NUMBERED}|[Ss] ?\d\d?|\w")

# Common positions of the speaker's name in a file name.
_LIKELY_PATTERNS = ("NAME_*", "NAME-*", "NAME *", "NAME#", "*_NAME_*", "*-NAME-*", "*_NAME", "*-NAME", "* NAME")


def plain_label(label: str) -> str:
    """Normalise a speaker label, so that different ways of typing one name compare equal."""
    return unicodedata.normalize("NFKC", label).replace("_", " ").casefold().strip(" .:")


def is_adult_role(label: str) -> bool:
    plain = plain_label(label)
    return label in _ADULT_CODES or bool(_ADULT_ROLE.fullmatch(plain) and not re.search(rf"\b({_CHILD_ROLE})\b", plain))


def labelled(text: str, speaker: str, span: tuple[float, float] | None) -> Utterance:
    """Make an utterance, marked as an adult's if its label is a role such as teacher or parent."""
    return Utterance(text, speaker, span, is_adult=is_adult_role(speaker))


def speakers_by_folder(paths: Sequence[PurePath], top: str) -> list[tuple[str, bool]]:
    """Infer each recording's speaker from its path, as (speaker name, whether a folder of that speaker was found).

    `paths` are relative to the corpus folder, whose name is `top`. The speaker is the first folder below those that all
    paths share: ann for wav/ann/day1/a.wav beside wav/bob/b.wav. A recording with no such folder gets False, and the
    name of the innermost shared folder, or else `top`.

    Folders that organise the corpus, such as train and dev, are skipped only if all their siblings are of that kind
    too, and they have ordinary subfolders.
    """
    subfolders: dict[tuple[str, ...], set[str]] = {}
    for path in paths:
        for depth, name in enumerate(path.parts[:-1]):
            subfolders.setdefault(path.parts[:depth], set()).add(name)
    looked_into = {folder for folder, names in subfolders.items() if _sort_the_corpus(names)}

    def candidates(folders: tuple[str, ...], first: int) -> tuple[str, ...]:
        return tuple(folders[depth] for depth in range(first, len(folders)) if folders[:depth] not in looked_into)

    levels = zip(*(path.parts[:-1] for path in paths), strict=False)
    shared = tuple(level[0] for level in takewhile(lambda level: len(set(level)) == 1, levels))
    holders = candidates(shared, 0)
    below = [candidates(path.parts[:-1], len(shared)) for path in paths]
    if shared in looked_into:
        first_folders = sorted(subfolders[shared])
        if not (holders and all(map(_OCCASION.fullmatch, first_folders))):  # such as one child's recording days
            below = [found or path.parts[len(shared) : -1] for found, path in zip(below, paths, strict=True)]
        are_speakers = any(folders and folders[0] in first_folders for folders in below)
        log.log(
            logging.WARNING if are_speakers else logging.INFO,
            "The folders %s are taken for %s. If that is wrong, see --speaker-in-name.",
            *(abbreviate_keys(first_folders), "speakers" if are_speakers else "parts of the corpus, not speakers"),
        )
    return [(folders[0], True) if folders else ([top, *holders][-1], False) for folders in below]


def _sort_the_corpus(neighbours: set[str]) -> bool:
    is_known = all(_WRAPPER.fullmatch(name) or _OCCASION.fullmatch(name) for name in neighbours)
    return is_known and not neighbours <= _ALSO_NAMES


def speaker_in_name(pattern: str, path: PurePath) -> str | None:
    """Take the speaker from a file's name, by the value of --speaker-in-name.

    >>> [speaker_in_name(each, PurePath("2b/ann_lee_01.wav")) for each in ("3", "NAME_*", "NAME_#", "NAME/*", "NAME-*")]
    ['ann', 'ann', 'ann_lee', '2b', None]
    """
    if pattern.isdecimal():
        return path.stem[: int(pattern)] or None
    require(
        pattern.count("NAME") == 1,
        f"--speaker-in-name={pattern}: give a number of characters, or a pattern with NAME in it, such as 'NAME_*'.",
    )
    expression = re.escape(pattern).replace(r"\*", "[^/]*?").replace(r"\#", r"\d+").replace("NAME", "([^/]+?)")
    if pattern.startswith("*") and pattern.endswith("NAME"):  # the last field, and not all but the first
        expression = expression.replace("[^/]*?", "[^/]*")
    names = (path.with_suffix("").as_posix(), path.as_posix())
    match = next(filter(None, (re.search(f"(?:^|/){expression}$", name) for name in names)), None)
    return match[1] if match else None


def suggest_speakers(paths: Sequence[PurePath], speaker: str) -> None:
    """Suggest a value of --speaker-in-name for recordings that are not sorted into speaker folders."""
    for pattern in _LIKELY_PATTERNS:
        names = [speaker_in_name(pattern, path) for path in paths]
        found = sorted({name for name in names if name})
        is_numbers = not pattern.startswith("NAME") and not all(re.search(r"[^\W\d]", name) for name in found)
        is_count = pattern == "NAME#" and any(re.search(r"\d", name) for name in found)
        if names.count(None) <= len(paths) // 10 and 1 < len(found) < len(paths) and not is_numbers and not is_count:
            log.warning(
                "%d recordings are taken for one speaker, %s. If the file names say who speaks (%s), pass"
                " --speaker-in-name='%s'.",
                *(len(paths), speaker, abbreviate_keys(found), pattern),
            )
            return
    log.info(
        "%d recordings are taken for one speaker, %s. If there are several, give each a subfolder, or take them from"
        " the file names: --speaker-in-name=NAME makes each file a speaker.",
        *(len(paths), speaker),
    )


def names_in(utterances: Iterable[Utterance]) -> set[str]:
    """Collect the normalised speaker labels, except adults' ("Teacher") and generic ones ("speaker", "child")."""
    labels = {plain_label(utterance.speaker) for utterance in utterances if not utterance.is_adult}
    return {label for label in labels if not _NAMELESS.fullmatch(label)}


def labelled_speaker(
    utterance: Utterance, recording: str, voices: int, names: Collection[str], has_folder: bool
) -> str | None:
    """Make a speaker name from an utterance's label in the transcript, or return None if the label adds nothing.

    On None, the caller uses the speaker that the recording's folder or file name implies.

    Args:
        utterance: One of the recording's utterances.
        recording: The recording's name.
        voices: The number of speakers in the recording, without the adults.
        names: The labels, except adults' and generic ones, in all recordings with the same implied speaker.
        has_folder: Whether a folder or the file name identifies that speaker, who is otherwise only a default.
    """
    label = utterance.speaker
    if utterance.is_adult:
        return label
    if _NAMELESS.fullmatch(plain_label(label)):
        return None
    if _MERE_NUMBER.fullmatch(label) or label in utterance.labels:
        if voices > 1:
            return f"{recording}_{label}"  # the next recording's "Speaker 1" may be anybody
        return None if has_folder or len(names) == 1 else label
    return None if has_folder and voices == 1 and len(names) == 1 else label


def is_surely_a_speaker(utterance: Utterance, folder: str) -> bool:
    """Tell whether a label guessed from text such as "Ann: hello" must be a speaker, and not a word before a colon.

    It must be if it is the name of the speaker's `folder`, an adult's role, a numbered label such as "Speaker 1", or a
    name of several words.
    """
    is_full_name = sum(not word.isdecimal() for word in utterance.speaker.split()) > 1
    is_folder = plain_label(utterance.speaker) == plain_label(folder)
    return is_folder or is_full_name or utterance.is_adult or bool(_MERE_NUMBER.fullmatch(utterance.speaker))


def with_adults_apart(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Rename each adult who has the name of another speaker, so that the two are neither pooled nor both left out."""
    others = {utterance.speaker for utterance in utterances if not utterance.is_adult}
    adults = {utterance.speaker for utterance in utterances if utterance.is_adult}
    shared = {name for name in adults & others if not is_adult_role(name)}  # the folder "teacher" is the Teacher's
    warn_about(sorted(shared), "names belong to an adult and to another speaker, so the adult is renamed NAME_adult")

    def renamed(adult: Utterance) -> Utterance:
        labels = tuple(label for label in adult.labels if plain_label(label) != plain_label(adult.speaker))
        return adult._replace(speaker=f"{adult.speaker}_adult", labels=labels)

    return [renamed(each) if each.is_adult and each.speaker in shared else each for each in utterances]


def choose_speakers(utterances: Sequence[Utterance], wanted: str | None) -> list[Utterance]:
    """Keep the speakers that --speakers selects, or by default all but the adults, and log the selection.

    Raises:
        VtlnError: If --speakers names an unknown speaker, or leaves nobody.
    """
    found = [utterance for utterance in utterances if not utterance.left_out]
    labels: dict[str, set[str]] = {}
    for utterance in found:
        labels.setdefault(utterance.speaker, set()).update(map(plain_label, (utterance.speaker, *utterance.labels)))

    def named(pattern: str) -> set[str]:
        plain = "*" if pattern == "all" else plain_label(pattern)
        names = {name for name, aliases in labels.items() if any(_matches(alias, plain) for alias in aliases)}
        require(names, f"--speakers: there is no {pattern}. There are {_list(found, labels)}.")
        return names

    patterns = [pattern.strip() for pattern in (wanted or "").split(",") if pattern.strip()]
    chosen = {name for pattern in patterns if not pattern.startswith("-") for name in named(pattern)}
    adults = set() if chosen else {utterance.speaker for utterance in found if utterance.is_adult}
    if adults == labels.keys():
        adults = set()
    chosen = chosen or labels.keys() - adults
    chosen -= {name for pattern in patterns if pattern.startswith("-") for name in named(pattern[1:])}
    require(chosen or not found, f"--speakers={wanted} leaves nobody of {_list(found, labels)}.")

    log.info("Speakers used: %s.", _list(found, chosen))
    if adults:
        log.warning(
            "speakers are left out as adults, by their label or age: %s. --speakers=all includes them.",
            _list(found, adults),
        )
    if others := labels.keys() - chosen - adults:
        log.info("Left out by --speakers: %s.", _list(found, others))
    if not wanted:
        _warn_of_shared_recordings([utterance for utterance in found if utterance.speaker in chosen])
    reasons = dict.fromkeys(others, NOT_CHOSEN) | dict.fromkeys(adults, ADULT)
    return [
        utterance._replace(left_out=utterance.left_out or reasons.get(utterance.speaker, ""))
        for utterance in utterances
    ]


def _matches(label: str, pattern: str) -> bool:
    return label == pattern or fnmatchcase(label, pattern)


def _warn_of_shared_recordings(utterances: Sequence[Utterance]) -> None:
    """Warn if a recording has several selected speakers, since one of them may be an adult.

    The warning does not guess which one: the speaker who talks most is as often the child as the adult.
    """
    voices: dict[str, set[str]] = {}
    for utterance in utterances:
        if any(utterance.labels) and utterance.span:
            voices.setdefault(utterance.file, set()).add(utterance.speaker)
    if any(len(speakers) > 1 for speakers in voices.values()):
        log.warning(
            "several speakers share a recording, and all are used. --dry-run shows who says what, and"
            " --speakers=-NAME leaves out a teacher or another adult."
        )


def _list(utterances: Sequence[Utterance], speakers: Collection[str]) -> str:
    """List speakers with the number of their utterances."""
    counts = Counter(utterance.speaker for utterance in utterances)
    return abbreviate_keys([f"{speaker} ({counts[speaker]})" for speaker in sorted(speakers)], _NAMES_SHOWN)
