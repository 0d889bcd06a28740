"""Writing a data directory in the form that Kaldi's `validate_data_dir.sh` wants."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path

from ...support.atomic import PathLike, staged_directory
from ...support.errors import log, require
from ...support.textfile import c_sorted, fields, read_lines, read_map, write_lines, write_map
from .datadir import group_by_speaker
from .warped import MARKER

_MADE_HERE = ".kaldi-vtlnlt"
_BY_UTTERANCE = ("text", "segments", "vad.scp", "utt2*")
_BY_SPEAKER = ("spk2*",)
_BY_RECORDING = ("wav.scp", "reco2*")
_AS_THEY_ARE = ("stm", "glm", "ctm", "frame_shift")
_NEVER_COPIED = ("utt2spk", "spk2utt", "spk2warp", "utt2warp")


def staged_data_dir(path: PathLike) -> AbstractContextManager[Path]:
    """Only a data directory that we made is ever replaced."""
    path = Path(path)
    require(
        (path / _MADE_HERE).exists() or not any((path / name).exists() for name in ("utt2spk", "feats.scp", "wav.scp")),
        f"{path}: there is a data directory here already. Remove it, or choose another path.",
    )
    stale = ["feats.ark", "cmvn.ark", MARKER, *_BY_UTTERANCE, *_BY_SPEAKER, *_BY_RECORDING, *_AS_THEY_ARE]
    return staged_directory(path, last=["cmvn.scp", "feats.scp", "utt2spk"], stale=stale * (path / _MADE_HERE).exists())


def write_speakers(out: Path, utt2spk: dict[str, str]) -> None:
    groups = group_by_speaker(utt2spk)
    if [key for keys in groups.values() for key in keys] != c_sorted(utt2spk):
        log.warning("the utterance ids do not sort like their speakers; Kaldi's scripts want the speaker as a prefix.")
    write_map(out / "utt2spk", utt2spk)
    write_map(out / "spk2utt", {speaker: " ".join(keys) for speaker, keys in groups.items()})
    (out / _MADE_HERE).touch()


def copy_tables(source: Path, out: Path, utt2spk: dict[str, str]) -> None:
    """All of a data directory but its features, for these utterances only, sorted and in plain UTF-8."""
    recordings: Iterable[str] = utt2spk
    if (source / "segments").exists():
        recordings = [fields(line)[0] for key, line in read_map(source / "segments").items() if key in utt2spk]
    for patterns, keys in ((_BY_UTTERANCE, utt2spk), (_BY_SPEAKER, utt2spk.values()), (_BY_RECORDING, recordings)):
        wanted = set(keys)
        for file in (file for pattern in patterns for file in source.glob(pattern)):
            if file.name not in _NEVER_COPIED and file.is_file() and (file.suffix == ".scp" or not file.suffix):
                write_map(out / file.name, {k: v for k, v in read_map(file, allow_empty=True).items() if k in wanted})
    for name in _AS_THEY_ARE:
        if (source / name).exists():
            write_lines(out / name, read_lines(source / name))
    write_speakers(out, utt2spk)
