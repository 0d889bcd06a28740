"""CMU's Census database, AN4 (Acero 1993): spelled words, numbers and commands, by native speakers of English."""

from __future__ import annotations

import re
from pathlib import Path, PurePosixPath

from ..support.errors import VtlnError, require
from ..support.textfile import fields, read_lines
from .layout import CorpusUtterance, group_by_speaker

_AUDIO_EXTENSIONS = ("wav", "flac")
_ADAPTATION_UTTERANCES = 3  # per speaker

# For example "<s> YES </s> (an251-fash-b)", in which an251 is the prompt and fash the speaker.
_TRANSCRIPT_LINE = re.compile(r"(?P<text>.*)\((?P<name>(?P<prompt>\w+)-(?P<speaker>[fm]\w+)-\w+)\)\s*")
_SENTENCE_MARKS = ("<s>", "</s>")
_VARIANT_NUMBER = re.compile(r"\(\d+\)$")  # of an alternative pronunciation, as in "ZERO(2)"


def gender(speaker: str) -> str:
    """Return "f" or "m", which is the first letter of a speaker id."""
    return speaker[0]


def read_split(root: Path, split: str) -> list[CorpusUtterance]:
    """Read the "train" or "test" split, sorted by key. Keys start with the speaker id, as Kaldi requires."""
    file_list = root / f"etc/an4_{split}.fileids"
    transcripts = root / f"etc/an4_{split}.transcription"
    file_ids = {PurePosixPath(line.strip()).name: line.strip() for line in read_lines(file_list)}
    utterances = []
    for line in read_lines(transcripts):
        match = _TRANSCRIPT_LINE.fullmatch(line)
        if match is None:
            raise VtlnError(f"{transcripts}: '{line}' does not end with an utterance id such as (an251-fash-b).")
        name = match["name"]
        require(name in file_ids, f"{transcripts}: utterance {name} is repeated, or is missing from {file_list}.")
        text = " ".join(word for word in fields(match["text"]) if word not in _SENTENCE_MARKS)
        audio = _find_audio(root / "wav" / file_ids.pop(name))
        utterances.append(CorpusUtterance(f"{match['speaker']}-{match['prompt']}", match["speaker"], text, audio))
    require(not file_ids, f"{transcripts}: utterance {next(iter(file_ids), '')} has no transcript.")
    return sorted(utterances)


def _find_audio(stem: Path) -> str:
    for extension in _AUDIO_EXTENSIONS:
        path = f"{stem}.{extension}"
        if Path(path).is_file():
            return path
    raise VtlnError(f"{stem}: there is no audio file of this name with the extension .wav or .flac.")


def read_dictionary(root: Path) -> list[tuple[str, str]]:
    """Read the lexicon as pairs of a word and one of its pronunciations."""
    lexicon = []
    for line in read_lines(root / "etc/an4.dic"):
        word, *phones = fields(line)
        lexicon.append((_VARIANT_NUMBER.sub("", word), " ".join(phones)))
    return lexicon


def divide_test_set(test: list[CorpusUtterance]) -> dict[str, list[CorpusUtterance]]:
    """Divide the test set into three disjoint subsets: "adapt" to adapt on, and "women" and "men" to score.

    The adaptation utterances are each speaker's first three answers to the census questions (`cen1` to `cen8`).
    """
    lists: dict[str, list[CorpusUtterance]] = {"adapt": [], "women": [], "men": []}
    for speaker, utterances in group_by_speaker(sorted(test)).items():
        census = [utterance for utterance in utterances if utterance.key.startswith(f"{speaker}-cen")]
        adaptation = census[:_ADAPTATION_UTTERANCES]
        lists["adapt"] += adaptation
        task = "women" if gender(speaker) == "f" else "men"
        lists[task] += [utterance for utterance in utterances if utterance not in adaptation]
    return lists
