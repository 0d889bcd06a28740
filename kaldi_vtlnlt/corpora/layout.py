"""What every corpus preparer writes."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..kaldi.data.audio import decode_audio, encode_wav
from ..kaldi.data.writing import write_speakers
from ..support.atomic import PathLike, atomic_file, staged_directory
from ..support.errors import VtlnError, require
from ..support.textfile import c_sorted, read_bytes, write_lines, write_map

_MADE_HERE = "prepared"


class Recording(NamedTuple):
    key: str
    speaker: str
    text: str
    audio: str


class Output:
    """The staged output directory; `final` is where it will be, and where wav.scp must point."""

    def __init__(self, staging: Path, final: PathLike) -> None:
        self.staging, self._final = staging, Path(os.path.abspath(final))

    def add_samples(self, key: str, samples: np.ndarray, rate: int) -> str:
        with atomic_file(self.staging / f"wav/{key}.wav") as stream:
            stream.write(encode_wav(samples, rate))
        return str(self._final / f"wav/{key}.wav")

    def add_file(self, key: str, path: Path) -> str:
        """Kaldi reads plain WAV only, so any other format is converted, once."""
        data = read_bytes(path)
        if data.startswith(b"RIFF") and data[20:24] == b"\1\0\1\0" and data[34:36] == b"\x10\0":
            return os.path.abspath(path)
        try:
            samples, rate = decode_audio(data)
        except VtlnError as error:
            raise VtlnError(f"{path}: {error}") from error
        return self.add_samples(key, samples[:, 0], rate)

    def write_set(self, name: str, recordings: Sequence[Recording], **by_speaker: Mapping[str, object]) -> None:
        directory, utt2spk = self.staging / name, {each.key: each.speaker for each in recordings}
        write_map(directory / "wav.scp", {each.key: each.audio for each in recordings})
        write_map(directory / "text", {each.key: each.text for each in recordings})
        write_speakers(directory, utt2spk)
        for table, values in by_speaker.items():
            write_map(directory / table, {speaker: values[speaker] for speaker in utt2spk.values()})

    def write_list(self, name: str, recordings: Sequence[Recording]) -> None:
        write_lines(self.staging / f"{name}.list", c_sorted(each.key for each in recordings))

    def write_dictionary(self, lexicon: Sequence[tuple[str, str]]) -> None:
        directory = self.staging / "dict"
        write_lines(
            directory / "lexicon.txt", c_sorted({"<UNK> SIL", *(f"{word} {sounds}" for word, sounds in lexicon)})
        )
        write_lines(directory / "nonsilence_phones.txt", c_sorted({p for _, sounds in lexicon for p in sounds.split()}))
        write_lines(directory / "silence_phones.txt", ["SIL"])
        write_lines(directory / "optional_silence.txt", ["SIL"])
        write_lines(directory / "extra_questions.txt", [])


@contextmanager
def open_output(output_dir: PathLike) -> Iterator[Output]:
    path = Path(output_dir)
    is_free = not path.is_dir() or (path / f".{_MADE_HERE}").exists() or set(os.listdir(path)) <= {".partial"}
    require(is_free, f"{path}: it is not empty. Choose a new directory.")
    with staged_directory(path, last=["train"], stale=["wav", "dict", "test"]) as staging:
        (staging / f".{_MADE_HERE}").touch()
        yield Output(staging, path)
