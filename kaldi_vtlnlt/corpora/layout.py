"""The output layout shared by the prepare-* commands, and the pronunciations of the eleven English digit words."""

from __future__ import annotations

import os
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..audio.samples import decode_audio, encode_wav
from ..kaldi.data.writing import write_speakers
from ..kaldi.tables.streams import file_entry
from ..support.atomic import PathLike, atomic_file, existing_output, staged_directory
from ..support.errors import VtlnError, require
from ..support.publishing import LOCK, STAGING
from ..support.textfile import c_sorted, read_bytes, write_lines, write_map

_MARKER = ".prepared"  # an empty file that allows a prepare-* command to replace the directory's contents

# The start of a usual WAV file: "RIFF", and further on the format tag, the channels and the bits of a sample.
_WAV_HEADER = struct.Struct("<4s16xHH10xH")
_WAV_PCM = 1

PRONUNCIATIONS = {
    "ZERO": "Z IH R OW",
    "ONE": "W AH N",
    "TWO": "T UW",
    "THREE": "TH R IY",
    "FOUR": "F OW R",
    "FIVE": "F AY V",
    "SIX": "S IH K S",
    "SEVEN": "S EH V AH N",
    "EIGHT": "EY T",
    "NINE": "N AY N",
    "OH": "OW",
}


class CorpusUtterance(NamedTuple):
    key: str
    speaker: str
    text: str
    audio: str  # the path of its file


def group_by_speaker(recordings: Iterable[CorpusUtterance]) -> dict[str, list[CorpusUtterance]]:
    """Group utterances by speaker, keeping the order of both the speakers and the utterances."""
    groups: dict[str, list[CorpusUtterance]] = {}
    for recording in recordings:
        groups.setdefault(recording.speaker, []).append(recording)
    return groups


class CorpusWriter:
    """Writes a prepared corpus into `staging`. Paths in wav.scp point to `final`, its eventual location."""

    def __init__(self, staging: Path, final: PathLike) -> None:
        self.staging = staging
        self._final = Path(os.path.abspath(final))

    def add_samples(self, key: str, samples: np.ndarray, rate: int) -> str:
        """Write a WAV file, and return its entry for wav.scp."""
        with atomic_file(self.staging / f"wav/{key}.wav") as stream:
            stream.write(encode_wav(samples, rate))
        return str(self._final / f"wav/{key}.wav")

    def with_plain_wav(self, recording: CorpusUtterance) -> CorpusUtterance:
        """Return the utterance with the path of a 16-bit mono WAV file, converting other formats for Kaldi."""
        content = read_bytes(recording.audio)
        if _is_plain_wav(content):
            return recording._replace(audio=os.path.abspath(recording.audio))
        try:
            samples, rate = decode_audio(content)
        except VtlnError as error:
            raise VtlnError(f"{recording.audio}: {error}") from error
        return recording._replace(audio=self.add_samples(recording.key, samples[:, 0], rate))

    def write_set(
        self, name: str, recordings: Sequence[CorpusUtterance], **speaker_tables: Mapping[str, object]
    ) -> None:
        """Write the Kaldi data directory `name` for `recordings`.

        Each keyword argument, such as `spk2age`, is written as a table of that name, for the speakers of `recordings`.
        """
        directory = self.staging / name
        utt2spk = {recording.key: recording.speaker for recording in recordings}
        write_map(directory / "wav.scp", {recording.key: file_entry(recording.audio) for recording in recordings})
        write_map(directory / "text", {recording.key: recording.text for recording in recordings})
        write_speakers(directory, utt2spk)
        for table, values in speaker_tables.items():
            write_map(directory / table, {speaker: values[speaker] for speaker in utt2spk.values()})

    def write_list(self, name: str, recordings: Iterable[CorpusUtterance]) -> None:
        write_lines(self.staging / f"{name}.list", c_sorted(recording.key for recording in recordings))

    def write_dictionary(self, lexicon: Sequence[tuple[str, str]]) -> None:
        """Write Kaldi's dictionary directory from pairs like ("TWO", "T UW")."""
        lines = {"<UNK> SIL"}
        phones = set()
        for word, pronunciation in lexicon:
            lines.add(f"{word} {pronunciation}")
            phones.update(pronunciation.split())
        directory = self.staging / "dict"
        write_lines(directory / "lexicon.txt", c_sorted(lines))
        write_lines(directory / "nonsilence_phones.txt", c_sorted(phones))
        write_lines(directory / "silence_phones.txt", ["SIL"])
        write_lines(directory / "optional_silence.txt", ["SIL"])
        write_lines(directory / "extra_questions.txt", [])


def _is_plain_wav(content: bytes) -> bool:
    """Return whether `content` is a 16-bit mono PCM WAV file."""
    if len(content) < _WAV_HEADER.size:
        return False
    magic, format_tag, channels, bits = _WAV_HEADER.unpack_from(content)
    return magic == b"RIFF" and format_tag == _WAV_PCM and channels == 1 and bits == 16


@contextmanager
def open_corpus_writer(output_dir: PathLike) -> Iterator[CorpusWriter]:
    """Yield a `CorpusWriter` for `output_dir`, which must be new, empty, or the output of a prepare-* command."""
    path = existing_output(output_dir)
    if path.is_dir():
        is_empty = set(os.listdir(path)) <= {STAGING, LOCK}
        require(is_empty or (path / _MARKER).exists(), f"{path}: it is not empty. Choose a new directory.")
    with staged_directory(path, last=["train"], stale=["wav", "dict", "test"]) as staging:
        (staging / _MARKER).touch()
        yield CorpusWriter(staging, path)
