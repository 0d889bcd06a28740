"""The data directory that goes with the transforms of `adapt`: the adapted speech, as Kaldi's scripts need it."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from pathlib import Path

from ..importers.corpus import Corpus
from ..kaldi.data.datadir import DataDir, FeatureReader
from ..kaldi.data.feature_config import copy_feature_config
from ..kaldi.data.writing import copy_tables
from ..kaldi.tables.writing import open_archive
from ..support.errors import log
from ..support.textfile import c_sorted, read_bytes, read_map, to_bytes, write_map
from .adapter import Workspace
from .gmm_features import NEW_DATA, Features


def export_data(features: Features, corpus: Corpus, workspace: Workspace) -> None:
    """Make the output's data directory list exactly the utterances of `corpus` that are used.

    Stored features are not copied. Nothing is written if the user's data directory can be decoded in its place.
    """
    data, out = features.data, workspace.staging / NEW_DATA
    utt2spk = {utterance.key: utterance.speaker for utterance in corpus.utterances}
    if not features.are_new:
        if _is_ready_to_decode(data.path, utt2spk):
            return
        log.info("%s lists the speech that was adapted, for Kaldi's scripts.", workspace.out_dir / NEW_DATA)
        out.mkdir()
        copy_feature_config(data, out, features.config)
    feats, cmvn = data.optional_map("feats.scp"), data.optional_map("cmvn.scp") or _write_cmvn(data, workspace)
    copy_tables(data.path, out, utt2spk)  # for new features, this filters the tables in place
    write_map(out / "feats.scp", {key: feats[key] for key in utt2spk})
    write_map(out / "cmvn.scp", {speaker: cmvn[speaker] for speaker in utt2spk.values()})
    _check_transcripts(workspace, len(utt2spk))


def can_be_scored(data_dir: Path, corpus: Corpus) -> bool:
    """Return whether steps/decode.sh can score: that needs local/score.sh, and a `text` with every utterance."""
    text = _transcripts(data_dir)
    is_complete = text.keys() == {utterance.key for utterance in corpus.utterances} and any(text.values())
    return is_complete and os.access("local/score.sh", os.X_OK)


def _transcripts(data_dir: Path) -> dict[str, str]:
    return read_map(data_dir / "text", allow_empty=True) if (data_dir / "text").exists() else {}


def _is_ready_to_decode(data_dir: Path, utt2spk: Mapping[str, str]) -> bool:
    """Return whether steps/decode.sh can split `data_dir`, and would find exactly the utterances of `utt2spk` in it."""
    keys_by_table = {"utt2spk": utt2spk.keys(), "feats.scp": utt2spk.keys(), "cmvn.scp": set(utt2spk.values())}
    return os.access(data_dir, os.W_OK) and all(
        _lists_exactly(data_dir / name, keys) for name, keys in keys_by_table.items()
    )


def _lists_exactly(table: Path, keys: Collection[str]) -> bool:
    """Return whether `table` has these keys in Kaldi's order and plain format. We read more formats than Kaldi."""
    if not table.exists():
        return False
    entries = read_map(table)
    return read_bytes(table) == to_bytes("".join(f"{key} {entries.get(key)}\n" for key in c_sorted(keys)))


def _write_cmvn(data: DataDir, workspace: Workspace) -> dict[str, str]:
    """Write the CMVN statistics that the transforms were estimated with, and return the entries for cmvn.scp."""
    name = Path(NEW_DATA, "cmvn.ark")
    _, dim = data.first_width()
    with FeatureReader(data.table, dim) as reader, open_archive(workspace.staging / name) as archive:
        for speaker in data.speakers:
            archive.write(speaker.name, reader.cmvn(speaker), double=True)
    path = os.path.abspath(workspace.out_dir / name)
    return {speaker: f"{path}:{offset}" for speaker, offset in archive.offsets.items()}


def _check_transcripts(workspace: Workspace, num_utterances: int) -> None:
    """Say so if the output's `text` lacks utterances. Empty lines would be scored and trained on as silence."""
    out = workspace.staging / NEW_DATA
    num_transcribed = len(_transcripts(out))
    if not num_transcribed:
        (out / "text").unlink(missing_ok=True)
    elif num_transcribed < num_utterances:
        log.info(
            "%s has only %d of the %d utterances. Give utils/validate_data_dir.sh --no-text, and do not run"
            " utils/fix_data_dir.sh unless you want only those utterances.",
            workspace.out_dir / NEW_DATA / "text",
            num_transcribed,
            num_utterances,
        )
