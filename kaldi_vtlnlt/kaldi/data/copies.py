"""Copying a data directory under prefixed ids, and its alignments or lattices to match, for VTLN perturbation."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...support.atomic import SCRATCH, PathLike, existing_output, naming, refuse_foreign, remove, staged_directory
from ...support.errors import abbreviate_keys, log, require, warn_about
from ...support.spool import ArrayLocation, append_array, read_array
from ...support.textfile import c_sorted, fields, to_bytes, write_lines, write_map, write_record
from ..model.expdir import SYSTEM_FILES, copy_system, numbered_files
from ..tables.lattices import read_lattice_bytes
from ..tables.reader import BINARY_MARK, Reader
from ..tables.reading import read_table
from ..tables.streams import open_output
from ..tables.values import encode_array, read_integers
from .datadir import DataDir, Speaker
from .writing import Row, copy_tables, read_rows, split_like_kaldi, write_rows

RECORD = "copied_labels.json"  # marks the directory as our output, so that a later run may replace it
VERSION = 1  # of the format of RECORD

_FURTHER_FILES = ("frame_subsampling_factor",)  # copied in addition to the files of `copy_system`
_STALE = ("ali.*.gz", "lat.*.gz", "final.*", *SYSTEM_FILES, *_FURTHER_FILES)

_WITHOUT_IDS = ("frame_shift", "glm")
_SCORING_REFERENCES = ("stm", "ctm")  # these refer to the original recordings, and not to prefixed copies


def _read_alignment_bytes(reader: Reader) -> bytes:
    return BINARY_MARK + encode_array(read_integers(reader))


_READERS: dict[str, Callable[[Reader], bytes]] = {"ali": _read_alignment_bytes, "lat": read_lattice_bytes}


@dataclass(frozen=True)
class LabelCopier:
    """Copies the alignments and lattices of the directory `source` to `out`, under new utterance ids.

    The originals are held in the temporary file `spool`, so that they can be read in any order.
    """

    source: Path
    out: Path
    num_jobs: int
    spool: Path
    locations: dict[str, dict[str, ArrayLocation]]  # for "ali", "lat" or both: each utterance's offset in `spool`

    def write(self, utt2spk: Mapping[str, str], original_of: Mapping[str, str]) -> None:
        """Write an alignment or lattice directory for the utterances in `utt2spk`, split into jobs as Kaldi does.

        Each utterance `key` gets the alignment or lattice of the source utterance `original_of[key]`.
        """
        num_jobs = min(self.num_jobs, len(set(utt2spk.values())))
        with open(self.spool, "rb") as spool:
            for job, keys in enumerate(split_like_kaldi(utt2spk, num_jobs), 1):
                for kind, locations in self.locations.items():
                    with open_output(str(self.out / f"{kind}.{job}.gz")) as archive:
                        for key in keys:
                            if original_of[key] in locations:
                                labels = read_array(spool.fileno(), locations[original_of[key]])
                                archive.write(to_bytes(f"{key} ") + labels.tobytes())

        copy_system(self.source, self.out)
        for name in _FURTHER_FILES:
            if (self.source / name).exists():
                shutil.copyfile(self.source / name, self.out / name)
        if (self.source / "trans.1").exists() or (self.source / "raw_trans.1").exists():
            log.warning("%s: its fMLLR transforms do not match warped features, and are not copied.", self.source)
        write_lines(self.out / "num_jobs", [num_jobs])
        write_record(self.out / RECORD, "copied labels", VERSION, {"source": self.source.absolute()})


@contextmanager
def staged_label_copy(source: PathLike, target: PathLike, utterances: Collection[str]) -> Iterator[LabelCopier]:
    """Read the alignments or lattices of `utterances` from the directory `source`, and yield a `LabelCopier`.

    The copier writes them under new ids to a temporary directory, whose files move to `target` on success.
    """
    source = Path(source)
    target = existing_output(target)
    kinds = [kind for kind in _READERS if any(source.glob(f"{kind}.[0-9]*.gz"))]
    require(kinds, f"{source}: found neither ali.1.gz nor lat.1.gz. Pass a directory of alignments or lattices.")
    if not (target / RECORD).exists():
        refuse_foreign(target, "perturb")

    with staged_directory(target, last=["num_jobs"], stale=_STALE) as out:
        spool_path = out / SCRATCH / "labels"
        locations: dict[str, dict[str, ArrayLocation]] = {kind: {} for kind in kinds}
        with naming(spool_path), open(spool_path, "wb") as spool:
            for kind, found in locations.items():
                files = numbered_files(source, f"{kind}.{{}}.gz", "Did one of the jobs that made them fail?")
                for file in files:
                    for key, labels in read_table(f"ark:{file}", _READERS[kind]):
                        require(key not in found, f"{file}: key {key}: it is also in an earlier archive.")
                        if key in utterances:
                            found[key] = append_array(spool, np.frombuffer(labels, np.uint8))
                require(found, f"{source}/{kind}.*.gz: none of the data's utterances is there. Is this the right one?")
                missing = [key for key in utterances if key not in found]
                warn_about(missing, f"{source}/{kind}.*.gz: utterances are missing, and so will their copies be")
        yield LabelCopier(source, out, len(files), spool_path, locations)


def prefixed_copies(data: DataDir, prefixes: Sequence[str], scratch: Path) -> DataDir:
    """Return a data directory with one copy of `data` for each prefix.

    The prefix is added to utterance, speaker and recording ids, and utt2uniq maps each copy to the unperturbed
    utterance. The tables are written under `scratch`. The features are not copied.
    """
    plain = scratch / "plain_tables"
    prefixed = scratch / "prefixed_tables"
    for directory in (plain, prefixed):
        remove(directory)  # a failed run may have left it
        directory.mkdir()
    copy_tables(data.path, plain, data.utt2spk)
    earlier_originals = data.optional_map("utt2uniq")
    write_map(plain / "utt2uniq", {key: earlier_originals.get(key) or key for key in data.utt2spk})
    cmvn_entries = {speaker.name: speaker.cmvn_entry for speaker in data.speakers if speaker.cmvn_entry}
    write_map(plain / "cmvn.scp", cmvn_entries)

    for file in plain.iterdir():
        if file.name in _WITHOUT_IDS:
            shutil.copyfile(file, prefixed / file.name)
        elif file.name in _SCORING_REFERENCES:
            log.info("%s is for scoring the original recordings, and is not copied.", data.path / file.name)
        elif file.name != "spk2utt" and not file.name.startswith("."):
            write_rows(prefixed / file.name, _prefixed_table(file, prefixes, data.path))

    speakers = {}
    for prefix in prefixes:
        for speaker in data.speakers:
            utterances = tuple(utterance._replace(key=prefix + utterance.key) for utterance in speaker.utterances)
            speakers[prefix + speaker.name] = Speaker(prefix + speaker.name, utterances, speaker.cmvn_entry)
    require(
        len(speakers) == len(prefixes) * len(data.speakers),
        f"{data.path}: a copy would take the id of one of its speakers. Choose another --prefix.",
    )
    return DataDir(prefixed, data.table, tuple(speakers[name] for name in c_sorted(speakers)))


def _prefixed_table(file: Path, prefixes: Sequence[str], source: Path) -> list[Row]:
    rows = read_rows(file)
    copies: list[Row] = []
    earlier_keys: set[str] = set()
    for prefix in prefixes:
        keys = {prefix + key for key, _ in rows}
        taken = c_sorted(keys & earlier_keys)
        earlier_keys |= keys
        require(not taken, f"{source / file.name}: it has {abbreviate_keys(taken)} already. Choose another --prefix.")
        copies += [(prefix + key, _prefixed_value(file.name, rest, prefix)) for key, rest in rows]
    return copies


def _prefixed_value(table: str, rest: str, prefix: str) -> str:
    """Add `prefix` to the ids in `rest`, the text after the key on one line of the data directory's file `table`.

    In a file such as utt2spk every field is an id. In `segments`, only the first field is: the recording id.
    """
    if table.endswith(("2utt", "2spk", "2reco")):
        return "".join(f" {prefix}{word}" for word in fields(rest))
    return f" {prefix}{rest.lstrip(' ')}" if table == "segments" else rest
