"""Copies of a data directory under prefixed ids, as `utils/data/perturb_data_dir_speed.sh` names them."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path

from ...support.atomic import remove
from ...support.errors import abbreviate_keys, log, require
from ...support.textfile import c_sorted, read_map, write_map
from .datadir import DataDir, Speaker
from .writing import copy_tables

_WITHOUT_IDS = ("frame_shift", "glm")
_SCORING_REFERENCES = ("stm", "ctm")  # they name files, which a prefixed copy is not


def prefixed_copies(data: DataDir, prefixes: Sequence[str], scratch: Path) -> DataDir:
    """One copy of `data` for each prefix. Its tables are written below `scratch`; its features stay where they are.

    Utterances, speakers and recordings all take the prefix, and utt2uniq leads back to the first original.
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
        elif file.is_file() and file.name != "spk2utt" and not file.name.startswith("."):
            write_map(prefixed / file.name, _prefixed_table(file, prefixes, data.path))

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


def _prefixed_table(file: Path, prefixes: Sequence[str], source: Path) -> dict[str, str]:
    table = read_map(file, allow_empty=True)
    value_starts_with_id = file.name in ("utt2spk", "segments")
    copies: dict[str, str] = {}
    for prefix in prefixes:
        taken = [prefix + key for key in table if prefix + key in copies]
        require(not taken, f"{source / file.name}: it has {abbreviate_keys(taken)} already. Choose another --prefix.")
        for key, value in table.items():
            copies[prefix + key] = prefix + value if value_starts_with_id else value
    return copies
