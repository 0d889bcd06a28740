"""TIDIGITS (LDC93S10), in any of the layouts that copies come in."""

from __future__ import annotations

import os
import re
import zlib
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import require, warn_about
from .digits import PRONUNCIATIONS
from .layout import Recording, open_output

_ENDING = re.compile(r"/(train|test)/(man|woman|boy|girl)/([a-z0-9]+)/([1-9zo]+)([ab])\.(wav|flac|sph|nist|riff)$")
_WORDS = dict(zip("z123456789o", PRONUNCIATIONS, strict=True))
_PAPER_CHILDREN = 5  # of each sex
_ADAPTATION_WORDS = 22  # twice the paper's largest amount, for the column "all"


def _files(corpus: Path) -> Iterator[Path]:
    seen = set()
    for directory, subdirectories, names in os.walk(corpus, followlinks=True):
        if (real := os.path.realpath(directory)) in seen:
            subdirectories.clear()
            continue
        seen.add(real)
        subdirectories.sort()
        yield from (Path(directory, name) for name in sorted(names))


def _find(corpus: Path) -> dict[tuple[str, str], list[Recording]]:
    """By split and group of speakers."""
    found: dict[tuple[str, str], dict[str, Recording]] = {}
    repeated = []
    for path in _files(corpus):
        if match := _ENDING.search(path.absolute().as_posix().lower()):
            split, group, name, digits, take, _ = match.groups()
            speaker, text = f"{group}_{name}", " ".join(_WORDS[digit] for digit in digits)
            recording = Recording(f"{speaker}-{digits}{take}", speaker, text, str(path))
            if found.setdefault((split, group), {}).setdefault(recording.key, recording) is not recording:
                repeated.append(str(path))
    warn_about(repeated, "files are second copies of an utterance, and are not used")
    return {part: sorted(recordings.values()) for part, recordings in found.items()}


def prepare_tidigits(corpus_dir: PathLike, output_dir: PathLike, *, all_children: bool = False) -> None:
    """Make data directories of TIDIGITS.

    The data directory train has the men of the training set, and test has children of the test set. adapt.list and
    digits.list divide each child's utterances, so that no adaptation digit is scored.

    Args:
        corpus_dir: A copy of LDC93S10, with files like train/man/ae/12a.wav at any depth.
        output_dir: A new directory for train, test, dict and the lists.

    Options:
        all_children: Test on all children of the test set, not on five boys and five girls.

    Example:
        kaldi-vtlnlt prepare-tidigits LDC93S10 data/corpus
    """
    refuse_overwrite([output_dir], [corpus_dir])
    found = _find(Path(corpus_dir))
    for split, group in (("train", "man"), ("test", "boy"), ("test", "girl")):
        require(
            (split, group) in found, f"{corpus_dir}: no files like {split}/{group}/<id>/<digits>a.wav lie under it."
        )
    children, adapt = [], []
    for group in ("boy", "girl"):
        speakers = [list(own) for _, own in groupby(found["test", group], lambda recording: recording.speaker)]
        for own in speakers if all_children else speakers[:_PAPER_CHILDREN]:
            children += own
            words = 0
            # In file order they would all start with "one".
            for recording in sorted(own, key=lambda each: zlib.crc32(each.key.encode()))[: len(own) // 2]:
                if words < _ADAPTATION_WORDS:
                    adapt.append(recording)
                    words += len(recording.text.split())
    with open_output(output_dir) as out:
        for name, recordings in (("train", found["train", "man"]), ("test", children)):
            genders = {each.speaker: "f" if each.speaker.startswith("girl") else "m" for each in recordings}
            converted = [each._replace(audio=out.add_file(each.key, Path(each.audio))) for each in recordings]
            out.write_set(name, converted, spk2gender=genders)
        out.write_list("adapt", adapt)
        out.write_list("digits", list(set(children) - set(adapt)))
        out.write_dictionary(list(PRONUNCIATIONS.items()))
