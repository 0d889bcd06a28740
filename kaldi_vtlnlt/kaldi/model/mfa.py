"""Montreal Forced Aligner (MFA) files: the two model layouts, downloaded models and dictionaries, and phone ids.

Up to release 3.3 a model is a zip of the acoustic model, and the dictionary is a separate file. Since 3.4 it is a
*model folder* with acoustic/, dictionary/ and g2p/, which MFA keeps in the Hugging Face cache.
"""

from __future__ import annotations

import os
import re
import shutil
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from ...support.atomic import PathLike, atomic_file
from ...support.errors import VtlnError, abbreviate_keys, log, require
from ...support.textfile import read_lines
from ...support.walking import walk
from .expdir import model_path, read_symbols
from .gmm_files import read_model
from .settings import META, OLD_META, mfa_meta_path, read_mfa_meta

ACOUSTIC = "acoustic"  # in a model folder
DICTIONARIES = "dictionary"

# Only the files named here are copied, because a model's directory may also hold the user's recordings and results.
_CREDITS = ("README.md", "LICENSE", "LICENSE.md", "LICENSE.txt")
ACOUSTIC_FILES = (
    *(META, OLD_META, "final.mdl", "final.alimdl", "final.occs", "lda.mat", "tree", "phones.txt", "graphemes.txt"),
    *("phone_pdf.counts", "phone_lm.fst", "tokenizer.fst", "rules.yaml", *_CREDITS),
)
_G2P_FILES = (META, "model.fst", "phones.txt", "phones.sym", "graphemes.txt", "graphemes.sym")

_PUBLISHER = "MontrealCorpusTools"
_HUB_NAME = re.compile(r"(?:(?P<owner>\w[\w.-]*)/)?(?P<name>\w[\w.-]*)(?:@(?P<revision>\w[\w.-]*))?")

_POSITIONS = ("_B", "_E", "_I", "_S")  # in the order of their ids
# What MFA strips from a phone to get its base phone, by the model's phone_set_type.
_PHONE_MARKS = {
    "ARPA": "012",
    "PINYIN": "12345",
    "IPA": "\u02b0\u02b1\u02b2\u02b7\u02bc\u02c0\u02c8\u02cc\u02d0\u02d1\u02e4\u02e5\u02e6\u02e7\u02e8\u02e9"
    "\u0300\u0302\u0304\u0306\u030a\u030b\u030c\u030d\u030f\u0311\u0318\u0319\u031a\u031c\u031e\u031f\u0320\u0324"
    "\u0325\u0329\u032c\u032f\u0339\u033a\u033b\u033d\u0348\u035c\u0361\u1d5d\u1dc4\u1dc5\u1dc8\u203f",
}


def is_mfa_model(directory: Path) -> bool:
    return "architecture" in read_mfa_meta(directory) or (directory / OLD_META).exists()


def is_model_folder(directory: Path) -> bool:
    return os.path.exists(directory / ACOUSTIC / "final.mdl") and os.path.exists(directory / ACOUSTIC / META)


def model_folder(model_dir: Path) -> Path | None:
    """Return the parent of `model_dir` if `model_dir` is the acoustic/ directory of an MFA model folder, else None."""
    return model_dir.parent if model_dir.name == ACOUSTIC and is_model_folder(model_dir.parent) else None


def acoustic_files(model_dir: Path) -> dict[str, Path]:
    return _existing(model_dir, ACOUSTIC_FILES)


def files_beside_acoustic(folder: Path) -> dict[str, Path]:
    """Return the dictionaries, G2P models and model card of an MFA 3.4 model folder, keyed by relative path."""
    names = [*_CREDITS, f"{DICTIONARIES}/rules.yaml"]
    names += [f"{DICTIONARIES}/{path.name}" for path in dialects(folder).values()]
    names += [f"g2p/{fst.parent.name}/{name}" for fst in sorted(folder.glob("g2p/*/model.fst")) for name in _G2P_FILES]
    return _existing(folder, names)


def _existing(directory: Path, names: Iterable[str]) -> dict[str, Path]:
    return {name: directory / name for name in names if (directory / name).is_file()}


def dialects(folder: Path) -> dict[str, Path]:
    """Return the dictionary files of an MFA 3.4 model folder, keyed by the names that MFA's --dialect takes."""
    return {path.stem: path for path in sorted(folder.glob(f"{DICTIONARIES}/[!.]*.dict"))}


def _matching_dialects(folder: Path, name: str) -> list[str]:
    """List the dialects that `name` may mean. Like MFA's --dialect, it may be a prefix, and may omit the language."""
    available = dialects(folder)
    starts = (name, f"{read_mfa_meta(folder / ACOUSTIC).get('language')}_{name}")
    return [name] if name in available else [dialect for dialect in available if dialect.startswith(starts)]


def or_downloaded(given: PathLike, prefers_folder: bool = False, dictionary: PathLike | None = None) -> PathLike:
    """Return `given` if it is an existing path, or else the path of the model that MFA has downloaded under that name.

    If there is no such download, `given` is returned; nothing is fetched. If both a zip from `mfa model download` and a
    model folder have the name, the zip is used unless `prefers_folder` is set. Even then it is used if `dictionary`,
    the value of --dictionary, is given and names none of the folder's dialects.
    """
    if os.path.lexists(given):
        return given
    archive, folder = _downloaded_file(given, ACOUSTIC, ".zip"), _cached_folder(os.fspath(given))
    if archive and folder and dictionary:
        is_dialect = not os.path.isfile(dictionary) and bool(_matching_dialects(folder, os.fspath(dictionary)))
        prefers_folder = prefers_folder and is_dialect
    found = [path for path in ((folder, archive) if prefers_folder else (archive, folder)) if path]
    if not found:
        return given
    log.info("Taking %s, which MFA has downloaded.", found[0])
    if len(found) > 1:
        log.warning("MFA has two models named %s. To use the other, pass its path: %s", given, found[1])
    return found[0]


def mfa_root() -> Path:
    """Return the directory in which MFA keeps its downloads and its temporary files."""
    return Path(os.environ.get("MFA_ROOT_DIR") or "~/Documents/MFA").expanduser()


def _downloaded_file(name: PathLike, kind: str, extension: str) -> Path | None:
    path = mfa_root() / "pretrained_models" / kind / f"{name}{extension}"
    return path if not os.path.dirname(name) and os.path.exists(path) else None


def _cached_folder(name: str) -> Path | None:
    """Find the snapshot of `[owner/]name[@revision]` in the Hugging Face cache."""
    parts = _HUB_NAME.fullmatch(name)
    if not parts:
        return None
    home = os.environ.get("HF_HOME") or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "huggingface")
    cache = os.environ.get("HF_HUB_CACHE") or os.environ.get("HUGGINGFACE_HUB_CACHE") or Path(home, "hub")
    repository = Path(cache).expanduser() / f"models--{parts['owner'] or _PUBLISHER}--{parts['name']}"
    if not os.path.isdir(repository):
        return None
    snapshots = {path.name: path for path in repository.glob("snapshots/*")}
    revisions = {ref.name: "".join(read_lines(ref)) for ref in sorted(repository.glob("refs/*")) if ref.is_file()}
    wanted = parts["revision"] or "main"
    if snapshot := snapshots.get(revisions.get(wanted, wanted)):
        return snapshot
    require(
        len(snapshots) == 1 and not parts["revision"],
        f"{name}: {repository} lacks the version {wanted}. Add @ and one of the versions that it has to the name:"
        f" {abbreviate_keys(list(revisions or snapshots)) or 'it has none, so let MFA download the model again'}.",
    )
    return next(iter(snapshots.values()))


def find_dictionary(model_dir: Path, given: PathLike | None) -> Path | None:
    """Return the path of the pronunciation dictionary that `given`, the value of --dictionary, refers to.

    `given` is a file, the name of a dialect whose dictionary comes with the model, or the name of a dictionary that MFA
    has downloaded. Without `given`, return the model's only dictionary, or None if the model comes with none.

    Raises:
        VtlnError: If no dictionary has that name, or several dictionaries match.
    """
    if given and os.path.isfile(given):
        return Path(given)
    folder = model_folder(model_dir)
    available = dialects(folder) if folder else {}
    name = os.fspath(given or "")
    matches = _matching_dialects(folder, name) if folder else []
    require(
        len(matches) <= 1,
        f"{folder}: it has several dictionaries. Name your speakers' dialect with --dictionary: {', '.join(matches)}.",
    )
    path = available[matches[0]] if matches else _downloaded_file(name, DICTIONARIES, ".dict")
    if path:
        log.info("Taking %s as the dictionary.", path)
    elif given:
        in_model = f" The model has {', '.join(available)}." if available else ""
        raise VtlnError(
            f"--dictionary={given}: no such file, and MFA has downloaded no dictionary of that name.{in_model}"
        )
    return path


class Phones(NamedTuple):
    """The phones of an MFA model."""

    ids: dict[str, int]  # as in phones.txt, without disambiguation symbols
    has_positions: bool  # whether each phone has four variants, for its position in the word
    silence: str
    noise: str  # the phone of OOV and bracketed words
    non_speech: frozenset[str]  # these two, and any other phone of silence or noise

    def plain(self, name: str) -> str:
        """Return a phone's name without its word-position suffix, as the dictionary writes it."""
        return name[:-2] if self.has_positions and name.endswith(_POSITIONS) else name


def read_phones(directory: Path) -> Phones:
    """Read an MFA model's phone table. Models from before June 2022 have no phone ids, so MFA's numbering is rebuilt.

    Raises:
        VtlnError: If the metadata is damaged, or does not fit the acoustic model.
    """
    meta, meta_path = read_mfa_meta(directory), mfa_meta_path(directory)
    listed = meta.get("phones") or []
    require(
        isinstance(listed, list | set) and all(isinstance(phone, str) for phone in listed),
        f"{meta_path}: 'phones' is not a list of names.",
    )
    silence, noise = str(meta.get("optional_silence_phone", "sil")), str(meta.get("oov_phone", "spn"))
    other_noise = "sp" if meta_path.name == OLD_META else meta.get("other_noise_phone")
    non_speech = frozenset([silence, noise, str(other_noise or noise)])
    dictionaries = meta.get("dictionaries")
    settings = meta | (dictionaries if isinstance(dictionaries, dict) else {})
    has_positions = settings.get("position_dependent_phones")

    ids = meta.get("phone_mapping")
    if not ids and (directory / "phones.txt").exists():
        ids = read_symbols(directory / "phones.txt")
    if not ids:
        require(listed, f"{directory}: it has no phones.txt, and its {meta_path.name} lists no phones.")
        ids = _number_phones(directory, meta, set(listed) - non_speech, non_speech, has_positions)
    require(
        isinstance(ids, dict) and all(isinstance(name, str) and isinstance(ids[name], int) for name in ids),
        f"{meta_path}: 'phone_mapping' does not give each phone a number.",
    )
    require(silence in ids, f"{directory}: its phones lack the silence phone, {silence}.")
    ids = {name: number for name, number in ids.items() if not re.fullmatch(r"#\d+", name)}
    if has_positions is None:
        has_positions = all(name.endswith(_POSITIONS) for name in ids.keys() - non_speech - {"<eps>"})
    return Phones(ids, bool(has_positions), silence, noise, non_speech)


def _number_phones(
    directory: Path, meta: dict[str, Any], speech: set[str], non_speech: frozenset[str], has_positions: bool | None
) -> dict[str, int]:
    """Assign phone ids as MFA does: silence phones first and then the others, each in sorted order.

    If the metadata does not say whether phones are position-dependent, the acoustic model's number of phones decides.
    """
    marks = str.maketrans("", "", _PHONE_MARKS.get(str(meta.get("phone_set_type")), ""))
    numberings = {
        True: [phone + position for phone in sorted(non_speech) for position in ("", *_POSITIONS)]
        + [phone + position for phone in sorted(speech) for position in _POSITIONS],
        False: sorted(non_speech) + sorted((speech | {phone.translate(marks) for phone in speech}) - non_speech),
    }
    candidates = list(numberings.values()) if has_positions is None else [numberings[bool(has_positions)]]
    in_model = max(read_model(model_path(directory)).transitions.topology)
    for names in candidates:
        if len(names) == in_model:
            return {name: number for number, name in enumerate(["<eps>", *names])}
    raise VtlnError(
        f"{mfa_meta_path(directory)}: it gives {' or '.join(str(len(names)) for names in candidates)} phones, but the"
        f" acoustic model has {in_model}, and there is no phones.txt to number them. Download the model again."
    )


def write_zip(directory: Path, path: PathLike) -> None:
    """Zip a directory as MFA does, inside one top-level folder named after the zip. The output is reproducible."""
    with atomic_file(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        for file in sorted(walk(directory)):
            entry = zipfile.ZipInfo(f"{Path(path).stem}/{file.relative_to(directory).as_posix()}")
            # A model is mostly floats, which are slow to deflate and shrink by only a tenth.
            entry.compress_type = zipfile.ZIP_STORED if file.suffix.endswith("mdl") else zipfile.ZIP_DEFLATED
            entry.external_attr = 0o644 << 16
            entry.file_size = file.stat().st_size  # lets zipfile choose ZIP64 for a large file
            with open(file, "rb") as source, archive.open(entry, "w") as target:
                shutil.copyfileobj(source, target)


def zip_holds(path: Path, name: str) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(Path(entry).name == name for entry in archive.namelist())
