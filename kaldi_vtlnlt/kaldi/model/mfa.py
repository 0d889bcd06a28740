"""Montreal Forced Aligner's files: its models as zips, what it has downloaded, and its phones."""

from __future__ import annotations

import os
import shutil
import zipfile
from pathlib import Path

from ...support.atomic import PathLike, atomic_file
from ...support.errors import log, require
from ...support.walking import walk
from .expdir import read_symbols
from .settings import META, read_mfa_meta

_DOWNLOADS = {"acoustic": ".zip", "dictionary": ".dict"}


def is_mfa_model(directory: Path) -> bool:
    return "architecture" in read_mfa_meta(directory) or (directory / "meta.yaml").exists()


def or_downloaded(given: PathLike, kind: str) -> PathLike:
    """Find an acoustic model or a dictionary that `mfa model download` has stored, if `given` is no path."""
    if os.path.lexists(given) or os.path.dirname(given):
        return given
    root = Path(os.environ.get("MFA_ROOT_DIR") or "~/Documents/MFA").expanduser()
    path = root / "pretrained_models" / kind / f"{given}{_DOWNLOADS[kind]}"
    if not os.path.exists(path):
        return given
    log.info("Taking %s, which the aligner has downloaded.", path)
    return path


def read_phones(directory: Path) -> dict[str, int]:
    """Read the model's phones with their numbers, without disambiguation symbols."""
    if (directory / "phones.txt").exists():
        phones = read_symbols(directory / "phones.txt")
    else:
        phones = read_mfa_meta(directory).get("phone_mapping") or {}
    require(
        phones and all(isinstance(number, int) for number in phones.values()),
        f"{directory}: neither a phones.txt nor its {META} numbers its phones. Take a model of release 2.0 or later.",
    )
    return {name: number for name, number in phones.items() if not (name[0] == "#" and name[1:].isdigit())}


def write_zip(directory: Path, path: PathLike) -> None:
    """Pack a directory as the aligner does, in one folder of the zip's name. The same files give the same bytes."""
    with atomic_file(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for file in sorted(walk(directory)):
            entry = zipfile.ZipInfo(f"{Path(path).stem}/{file.relative_to(directory).as_posix()}")
            entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
            entry.file_size = file.stat().st_size  # by which the library knows to use 64 bits
            with open(file, "rb") as source, archive.open(entry, "w") as target:
                shutil.copyfileobj(source, target)


def zip_holds(path: Path, name: str) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(Path(entry).name == name for entry in archive.namelist())
