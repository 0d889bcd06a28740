"""Reading TIDIGITS (LDC93S10), in any of the directory layouts in which it is distributed."""

from __future__ import annotations

import re
import zlib
from pathlib import Path

from ..support.errors import warn_about
from ..support.walking import corpus_files
from .layout import PRONUNCIATIONS, CorpusUtterance

# Such as /train/man/ae/12za.wav: speaker ae says "one two zero", in take a.
_PATH_SUFFIX = re.compile(
    r"/(?P<split>train|test)/(?P<group>man|woman|boy|girl)/(?P<name>[a-z0-9]+)"
    r"/(?P<digits>[1-9zo]+)(?P<take>[ab])\.(wav|flac|sph|nist|riff)$"
)
_WORD_OF_CHARACTER = dict(zip("z123456789o", PRONUNCIATIONS, strict=True))
PAPER_CHILDREN = 5  # of each sex
_ADAPTATION_WORDS = 22  # twice the paper's largest amount, for the column "all"


def find_recordings(root: Path) -> dict[str, list[CorpusUtterance]]:
    """Find the utterances of each part of the corpus, such as "test/boy", sorted by key."""
    parts: dict[str, dict[str, CorpusUtterance]] = {}
    second_copies = []
    for path in corpus_files(root):
        match = _PATH_SUFFIX.search(path.absolute().as_posix().lower())
        if match is None:
            continue
        speaker = f"{match['group']}_{match['name']}"
        key = f"{speaker}-{match['digits']}{match['take']}"
        text = " ".join(_WORD_OF_CHARACTER[character] for character in match["digits"])
        recordings = parts.setdefault(f"{match['split']}/{match['group']}", {})
        if key in recordings:
            second_copies.append(str(path))
        else:
            recordings[key] = CorpusUtterance(key, speaker, text, str(path))
    warn_about(second_copies, "files are second copies of an utterance, and are not used")
    return {part: sorted(recordings.values()) for part, recordings in parts.items()}


def choose_for_adaptation(recordings: list[CorpusUtterance]) -> list[CorpusUtterance]:
    """Choose a child's utterances to adapt on: `_ADAPTATION_WORDS` words' worth, but at most half the utterances."""
    # In file order they would all start with "one".
    shuffled = sorted(recordings, key=lambda recording: zlib.crc32(recording.key.encode()))
    chosen = []
    num_words = 0
    for recording in shuffled[: len(recordings) // 2]:
        if num_words >= _ADAPTATION_WORDS:
            break
        chosen.append(recording)
        num_words += len(recording.text.split())
    return chosen


def gender(speaker: str) -> str:
    """Return "f" for a girl's speaker id, and "m" for a man's or a boy's. The corpus's women are not used."""
    return "f" if speaker.startswith("girl") else "m"
