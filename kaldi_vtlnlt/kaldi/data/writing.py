"""Writing a data directory in the form that Kaldi's `validate_data_dir.sh` requires."""

from __future__ import annotations

import glob
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Literal

from ...support.atomic import PathLike, existing_output, staged_directory
from ...support.errors import VtlnError, abbreviate_keys, log, require
from ...support.textfile import (
    c_sorted,
    fields,
    read_lines,
    read_map,
    read_record,
    to_bytes,
    wide_encoding,
    write_lines,
    write_map,
    write_record,
)
from .datadir import group_by_speaker
from .feature_config import CONFIG_FILES, MARKER, WARP_TABLES

KeyKind = Literal["utterance", "speaker", "recording"]
Row = tuple[str, str]  # a line's key, and the rest of it with the white space between them

# A file that marks a data directory as our output. It is empty, or lists the tables that are not in `_KALDI_TABLES`.
_MADE_HERE = ".kaldi-vtlnlt"
_RECORD_KIND = "data directory"
_RECORD_VERSION = 1

_KALDI_TABLES: dict[str, KeyKind] = {
    "text": "utterance",
    "segments": "utterance",
    "vad.scp": "utterance",
    "utt2*": "utterance",
    "spk2*": "speaker",
    "wav.scp": "recording",
    "reco2*": "recording",
}
_COPIED_UNFILTERED = ("stm", "glm", "ctm", "frame_shift")
# Files that each command regenerates, or that stay in the source directory and are read from there.
_NEVER_COPIED = ("utt2spk", "spk2utt", "feats.scp", "cmvn.scp", "feats.ark", "cmvn.ark", "wav.ark", MARKER)
_NOT_TABLES = ("*.ark", "*.csv", "*.tsv", "*.bak", "*~")  # though their lines may start with ids
_ROW = re.compile(r"(\S*)(.*)", re.ASCII | re.DOTALL)


def staged_data_dir(path: PathLike) -> AbstractContextManager[Path]:
    """Return a context manager that gives a temporary directory, whose files move to `path` on success.

    An existing data directory at `path` is replaced only if this package wrote it.
    """
    path = existing_output(path)
    marker = path / _MADE_HERE
    if marker.exists():
        stale = ["feats.ark", "cmvn.ark", MARKER, *_KALDI_TABLES, *_COPIED_UNFILTERED]
        stale += [f"conf/{name}" for name in CONFIG_FILES]
        if marker.stat().st_size:
            tables = read_record(marker, _RECORD_KIND, _RECORD_VERSION, ["tables"])["tables"]
            stale += [glob.escape(file.name) for file in path.iterdir() if file.name in tables]
    else:
        is_data_dir = any((path / name).exists() for name in ("utt2spk", "feats.scp", "wav.scp"))
        require(not is_data_dir, f"{path}: there is a data directory here already. Remove it, or choose another path.")
        stale = []
    return staged_directory(path, last=["cmvn.scp", "feats.scp", "utt2spk"], stale=stale)


def write_speakers(out: Path, utt2spk: dict[str, str]) -> None:
    """Write utt2spk and spk2utt, and the marker file that lets a later run replace the directory."""
    groups = group_by_speaker(utt2spk)
    in_speaker_order = []
    for keys in groups.values():
        in_speaker_order += keys
    if in_speaker_order != c_sorted(utt2spk):
        log.warning("the utterance ids do not sort like their speakers; Kaldi's scripts want the speaker as a prefix.")
    write_map(out / "utt2spk", utt2spk)
    write_map(out / "spk2utt", {speaker: " ".join(keys) for speaker, keys in groups.items()})
    (out / _MADE_HERE).touch()


def read_rows(path: Path) -> list[Row]:
    """Read a text table as (key, rest of line) rows. A key may occur on several lines."""
    return [row for line in read_lines(path) for row in _ROW.findall(line)[:1]]


def write_rows(path: Path, rows: Iterable[Row]) -> None:
    """Write rows sorted by key in Kaldi's C order. Rows with the same key keep their relative order."""
    write_lines(path, [key + rest for key, rest in sorted(rows, key=lambda row: to_bytes(row[0]))])


def copy_tables(source: Path, out: Path, utt2spk: dict[str, str], same_features: bool = True) -> dict[str, KeyKind]:
    """Copy a data directory's tables except the features, filtered to `utt2spk`, sorted and in plain UTF-8.

    Standard Kaldi tables are recognised by name, and other tables by their keys. Unrecognised files are listed in a
    warning. spk2warp, utt2warp and utt2num_frames describe the features, so they are copied only if `same_features`.

    Returns:
        The kind of key (utterance, speaker or recording) of each copied table, by file name.
    """
    left_out = _NEVER_COPIED if same_features else (*_NEVER_COPIED, *WARP_TABLES, "utt2num_frames")
    kept_ids = _ids_by_kind(source, utt2spk)
    all_ids = _ids_by_kind(source, read_map(source / "utt2spk")) if (source / "utt2spk").exists() else kept_ids
    copied = {}
    not_copied = []
    for file in sorted(source.iterdir()):
        if not file.is_file() or file.name in left_out or file.name.startswith("."):
            continue
        if file.name in _COPIED_UNFILTERED:
            write_lines(out / file.name, read_lines(file))
            continue
        kind = kind_by_name(file.name)
        if kind:
            rows = [(key, f" {value}".rstrip(" ")) for key, value in read_map(file, allow_empty=True).items()]
        else:
            rows = _rows_if_text(file)
            kind = _kind_by_keys({key for key, _ in rows}, all_ids)
        if kind:
            rows = [row for row in rows if row[0] in kept_ids[kind]]
            if file.name.endswith("2utt"):
                rows = [(key, _only_ids(rest, utt2spk)) for key, rest in rows]
            write_rows(out / file.name, rows)
            copied[file.name] = kind
        elif file.stat().st_size:
            not_copied.append(file.name)
    if not_copied:
        names = abbreviate_keys(not_copied, limit=20)
        log.warning(
            "%s: not copied, as they are not tables keyed by utterance, speaker or recording: %s", source, names
        )

    write_speakers(out, utt2spk)
    further_tables = [name for name in copied if not kind_by_name(name)]
    if further_tables:
        write_record(out / _MADE_HERE, _RECORD_KIND, _RECORD_VERSION, {"tables": further_tables})
    return copied


def drop_tables(out: Path, names: Collection[str], reason: str) -> None:
    """Remove the copied tables `names` from `out`, where they are no longer valid, and log `reason` as a warning."""
    for name in names:
        (out / name).unlink()
    if names:
        log.warning("not copied, as %s: %s", reason, ", ".join(names))


def kind_by_name(name: str) -> KeyKind | None:
    """Return the kind of key (utterance, speaker or recording) of a standard Kaldi table, or None for other names."""
    path = Path(name)
    if path.suffix not in ("", ".scp") or name.endswith("~"):  # such as the backup utt2dur.bak
        return None
    return next((kind for pattern, kind in _KALDI_TABLES.items() if path.match(pattern)), None)


def _ids_by_kind(source: Path, utt2spk: Mapping[str, str]) -> dict[KeyKind, set[str]]:
    recordings = set(utt2spk)
    if (source / "segments").exists():
        recordings = {fields(line)[0] for key, line in read_map(source / "segments").items() if key in utt2spk}
    return {"utterance": set(utt2spk), "speaker": set(utt2spk.values()), "recording": recordings}


def _rows_if_text(file: Path) -> list[Row]:
    """Return the rows of an unrecognised file if it could be a text table, and otherwise an empty list."""
    if any(file.match(pattern) for pattern in _NOT_TABLES):
        return []
    try:
        with open(file, "rb") as stream:
            start = stream.read(4096)
        rows = [] if b"\0" in start and not wide_encoding(start) else read_rows(file)
    except (OSError, VtlnError):
        return []
    has_matrices = any(rest.strip() == "[" for _, rest in rows)  # the rows of a text matrix have no key
    return [] if has_matrices else rows


def _kind_by_keys(keys: set[str], ids: dict[KeyKind, set[str]]) -> KeyKind | None:
    """Infer whether a table's keys are utterances, speakers or recordings. Return None if too few are in `ids`.

    The table may lack some ids, or have extra ids if the data directory was filtered after it was written.
    """
    kind = max(ids, key=lambda kind: len(keys & ids[kind]))
    num_shared = len(keys & ids[kind])
    return kind if 2 * num_shared > min(len(keys), len(ids[kind])) else None


def _only_ids(rest: str, ids: Collection[str]) -> str:
    return "".join(f" {word}" for word in fields(rest) if word in ids)


def split_like_kaldi(utt2spk: Mapping[str, str], num_jobs: int) -> list[list[str]]:
    """Split the utterances into jobs as Kaldi's `utils/split_data.sh` does, and return each job's sorted utterances.

    `num_jobs` must not exceed the number of speakers.
    """
    by_speaker: dict[str, list[str]] = {}
    for key in c_sorted(utt2spk):
        by_speaker.setdefault(utt2spk[key], []).append(key)
    speakers = list(by_speaker.values())
    before = [0]  # the number of utterances before each speaker; the last element is the total
    for keys in speakers:
        before.append(before[-1] + len(keys))

    # Job j has the speakers from starts[j] up to starts[j + 1]. At first, all have about equally many.
    starts = [(job * len(speakers) + num_jobs - 1) // num_jobs for job in range(num_jobs + 1)]

    def move_start(job: int, step: int) -> bool:
        """Move the start of `job` by `step` speakers if that improves the balance. Return whether it moved."""
        twice_the_middle = before[starts[job - 1]] + before[starts[job + 1]]
        moved = starts[job] + step
        is_fairer = abs(2 * before[moved] - twice_the_middle) < abs(2 * before[starts[job]] - twice_the_middle)
        if is_fairer:
            starts[job] = moved
        return is_fairer

    # The moves are tried in the same order as in Kaldi, which breaks ties between equally balanced splits.
    has_moved = True
    while has_moved:
        has_moved = False
        for job in range(num_jobs):
            if job + 1 < num_jobs:
                has_moved |= move_start(job + 1, -1)  # its last speaker goes to the next job
            if job > 0:
                has_moved |= move_start(job, +1)  # its first speaker goes to the job before

    jobs = []
    for job in range(num_jobs):
        jobs.append(c_sorted(key for keys in speakers[starts[job] : starts[job + 1]] for key in keys))
    return jobs
