"""Making Kaldi speaker and utterance ids from the names of folders, files and speakers."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from ..support.textfile import c_sorted, to_bytes
from .corpus import Utterance

MAX_NAME = 255  # characters of a name that go into an id; file systems allow no more

# Tried in this order. Kaldi wants utterance ids to sort like their speakers, which a prefix alone does not ensure:
# ann-take1 sorts after ann-marie-take1. The last form starts with the speaker's rank, so it always sorts.
_PREFIXES = ("{speaker}-", "{speaker}--", "{rank:06d}-{speaker}-")

_NOT_IN_IDS = re.compile(r"[\s\x00-\x1f\ud800-\udc7f\udd00-\udfff]+")  # U+DC80 to U+DCFF stand for bytes, and stay
_RESERVED_IN_TEXT = re.compile(r"#0|</?s>")  # validate_data_dir.sh refuses these anywhere in `text`


def as_id(name: str) -> str:
    """Replace what an id cannot hold: "Ann Lee" becomes Ann_Lee."""
    return _NOT_IN_IDS.sub("_", name)[:MAX_NAME]


def with_ids(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Replace speaker names and utterance names by unique ids that pass Kaldi's utils/validate_data_dir.sh."""
    taken: Counter[str] = Counter()
    names = dict.fromkeys(utterance.speaker for utterance in utterances)
    speaker_ids = {name: _unique(as_id(name) or "speaker", taken) for name in names}
    speakers = [speaker_ids[utterance.speaker] for utterance in utterances]
    ranks = {speaker: rank for rank, speaker in enumerate(c_sorted(speaker_ids.values()), 1)}
    suffixes = [_suffix(utterance) for utterance in utterances]

    for prefix in _PREFIXES:
        taken.clear()
        keys = [
            _unique(_printable(prefix.format(speaker=speaker, rank=ranks[speaker]) + suffix), taken)
            for speaker, suffix in zip(speakers, suffixes, strict=True)
        ]
        order = [ranks[speaker] for _, speaker in sorted(zip(map(to_bytes, keys), speakers, strict=True))]
        if order == sorted(order):
            break
    return [
        utterance._replace(key=key, speaker=speaker)
        for utterance, key, speaker in zip(utterances, keys, speakers, strict=True)
    ]


def _suffix(utterance: Utterance) -> str:
    """Make the part of an utterance id that follows the speaker: the recording's name and the start in centiseconds."""
    name = as_id(utterance.key.removeprefix(f"{utterance.speaker}-"))
    return f"{name}-{round(utterance.span[0] * 100):07d}" if utterance.span else name


def _printable(key: str) -> str:
    """Replace by "_" the parts of an utterance id that Kaldi refuses in a data directory's `text` file.

    These are unprintable characters, #0, <s> and </s>. Speaker ids may keep them, as `text` has no speaker column.
    """
    if not key.isprintable():
        key = "".join(character if character.isprintable() else "_" for character in key)
    return _RESERVED_IN_TEXT.sub("_", key)


def _unique(name: str, taken: Counter[str]) -> str:
    """Register an id, with a number appended if it is taken. Composed and decomposed accents count as the same."""
    stem = unicodedata.normalize("NFC", name)
    number = ""
    while taken[stem + number]:
        taken[stem] += 1
        number = f"_{taken[stem]}"
    taken[stem + number] += 1
    return name + number
