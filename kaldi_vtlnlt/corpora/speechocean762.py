"""speechocean762 (Zhang et al., Interspeech 2021; OpenSLR 101): English read by Mandarin speakers of all ages."""

from __future__ import annotations

import re
import shutil
import tarfile
import urllib.request
import zlib
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..support.atomic import staged_directory
from ..support.errors import VtlnError, log, require
from ..support.progress import Progress
from ..support.textfile import fields, parse_integer, read_lines, read_map
from .layout import PRONUNCIATIONS, CorpusUtterance, CorpusWriter, group_by_speaker

URL = "https://www.openslr.org/resources/101/speechocean762.tar.gz"
ARCHIVE_BYTES = 520_810_923

_OLDEST_CHILD = 10
_YOUNGEST_ADULT = 18
SPLITS = {"train": ["train"], "test": ["test"], "both": ["train", "test"]}
TRAINING_GROUPS = {"men": ["men"], "adults": ["men", "women"]}
_DIGITS = set(PRONUNCIATIONS) - {"OH"}
_LIST_LENGTH = 5  # utterances of each speaker in adapt.list, and in sentences.list

_MEGABYTE = 1 << 20
_BLOCK_BYTES = 1 << 16
_TIMEOUT_SECONDS = 60


class _Speechocean(NamedTuple):
    groups: dict[str, list[CorpusUtterance]]  # "children", "women" and "men"
    spk2gender: dict[str, str]
    spk2age: dict[str, int]
    prompts: dict[str, str]  # the text of every utterance, in a group or not


def read_corpus(root: Path, children_splits: list[str]) -> _Speechocean:
    """Read the adults of both splits, and the children of `children_splits`."""
    corpus = _Speechocean(groups={"children": [], "women": [], "men": []}, spk2gender={}, spk2age={}, prompts={})
    for split in ("train", "test"):
        directory = root / split
        corpus.spk2gender.update(read_map(directory / "spk2gender"))
        for speaker, age in read_map(directory / "spk2age").items():
            corpus.spk2age[speaker] = parse_integer(age, f"{directory}/spk2age")
        for recording in _read_split(root, split):
            speaker = recording.speaker
            require(
                speaker in corpus.spk2gender and speaker in corpus.spk2age,
                f"{directory}: speaker {speaker} has no gender or age.",
            )
            corpus.prompts[recording.key] = recording.text
            if corpus.spk2age[speaker] >= _YOUNGEST_ADULT:
                group = "men" if corpus.spk2gender[speaker] == "m" else "women"
                corpus.groups[group].append(recording)
            elif corpus.spk2age[speaker] <= _OLDEST_CHILD and split in children_splits:
                corpus.groups["children"].append(recording)
    return corpus


def _read_split(root: Path, split: str) -> list[CorpusUtterance]:
    """Read the "train" or "test" split. Keys are prefixed with the speaker id, so that they sort as Kaldi requires."""
    directory = root / split
    utt2spk = read_map(directory / "utt2spk")
    texts = read_map(directory / "text")
    audio_files = read_map(directory / "wav.scp")
    recordings = []
    for key, speaker in utt2spk.items():
        require(key in texts and key in audio_files, f"{directory}: utterance {key} has no text or no audio.")
        require("/" not in speaker + key, f"{directory}/utt2spk: {key} is not an id of this corpus.")
        text = " ".join(fields(texts[key]))
        recordings.append(CorpusUtterance(f"{speaker}-{key}", speaker, text, str(root / audio_files[key])))
    return recordings


def read_lexicon(path: Path) -> list[tuple[str, str]]:
    """Read words with their pronunciations, without the digits that mark stress."""
    lexicon = []
    for line in read_lines(path):
        word, *phones = fields(line)
        lexicon.append((word, re.sub(r"\d", "", " ".join(phones))))
    return lexicon


def write_lists(out: CorpusWriter, test: list[CorpusUtterance]) -> None:
    lists: dict[str, list[CorpusUtterance]] = {"digits": [], "adapt": [], "sentences": [], "dev": []}
    for recordings in group_by_speaker(sorted(test)).values():
        others = []
        for recording in recordings:
            if _DIGITS.issuperset(recording.text.split()):
                lists["digits"].append(recording)
            else:
                others.append(recording)
        lists["adapt"] += others[:_LIST_LENGTH]
        lists["sentences"] += others[_LIST_LENGTH : 2 * _LIST_LENGTH]
        lists["dev"] += others[2 * _LIST_LENGTH :]
    lists["sentences_all"] = lists["sentences"] + lists["dev"]
    for name, recordings in lists.items():
        out.write_list(name, recordings)


def download(url: str, target: Path, size: int) -> Path:
    """Fetch a file of `size` bytes. An incomplete download is kept as `<target>.part`, and a second call resumes it."""
    if target.exists():
        require(target.stat().st_size == size, f"{target}: expected {size} bytes. Remove it and run again.")
        return target
    partial = target.with_name(f"{target.name}.part")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial.touch()
    start = partial.stat().st_size
    if start < size:
        log.info("Downloading %s from byte %d of %d.", url, start, size)
        _fetch_rest(url, partial, start, size)
    end = partial.stat().st_size
    require(end >= size, f"{url}: the download broke off at byte {end} of {size}. Run again to resume.")
    require(end == size, f"{url}: it has more than the expected {size} bytes. Check the URL, and remove {partial}.")
    return partial.rename(target)


def _fetch_rest(url: str, partial: Path, start: int, size: int) -> None:
    try:
        request = urllib.request.Request(url, headers={"Range": f"bytes={start}-"})
        with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as reply:
            # A server that ignores the range sends everything again.
            mode = "ab" if reply.status == HTTPStatus.PARTIAL_CONTENT else "wb"
            with open(partial, mode) as stream, Progress(size // _MEGABYTE, "MB") as progress:
                while stream.tell() <= size:  # stop just past the expected size, since a wrong file may be endless
                    block = reply.read(_BLOCK_BYTES)
                    if not block:
                        break
                    stream.write(block)
                    progress.show(stream.tell() // _MEGABYTE)
    except (OSError, HTTPException, ValueError) as error:
        raise VtlnError(f"{url}: the download failed: {error}. Run again to resume.") from error


def extract(archive: Path, folder: str, target: Path) -> None:
    """Unpack the archive's regular files under `folder` into `target`. Links and paths outside `folder` are skipped."""
    try:
        with staged_directory(target / folder, last=["train"]) as out, tarfile.open(archive) as tar:
            for member in tar:
                parts = PurePosixPath(member.name).parts
                is_inside = len(parts) > 1 and parts[0] == folder and ".." not in parts
                if member.isfile() and is_inside:
                    _extract_file(tar, member, out.joinpath(*parts[1:]))
    except (tarfile.TarError, EOFError, zlib.error) as error:
        raise VtlnError(f"{archive}: it is damaged: {error}. Remove it and run again.") from error


def _extract_file(tar: tarfile.TarFile, member: tarfile.TarInfo, path: Path) -> None:
    """Write one archive member's content to `path`. The owner and mode in the archive are untrusted, and ignored."""
    content = tar.extractfile(member)
    assert content is not None  # always true for a regular file
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as stream:
        shutil.copyfileobj(content, stream)
