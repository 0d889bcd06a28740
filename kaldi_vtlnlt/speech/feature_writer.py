"""A data directory's features and CMVN statistics, written by jobs and then merged."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..estimation.pipeline import cmvn_stats
from ..kaldi.data.datadir import DataDir, Speaker
from ..kaldi.data.speaker_jobs import concatenate, gather_lines
from ..kaldi.data.warped import MARKER, VERSION
from ..kaldi.data.writing import copy_tables
from ..kaldi.tables.writing import ArchiveWriter, open_archive
from ..support.atomic import PathLike
from ..support.errors import log, require, warn_about
from ..support.textfile import read_map, write_lines, write_map, write_record


class FeatureWriter:
    """One job's features, with fresh CMVN statistics for each speaker."""

    def __init__(self, features: ArchiveWriter, cmvn: ArchiveWriter, dim: int) -> None:
        self._features, self._cmvn, self._dim = features, cmvn, dim
        self.lengths: list[str] = []

    def write_speaker(self, speaker: Speaker, utterances: Iterable[np.ndarray]) -> None:
        def written() -> Iterator[np.ndarray]:
            for utterance, features in zip(speaker.utterances, utterances, strict=True):
                self.lengths.append(f"{utterance.key} {len(features)}")
                if len(features):
                    self._features.write(utterance.key, features)
                    yield features

        stats = cmvn_stats(written(), self._dim)
        if stats[0, -1]:
            self._cmvn.write(speaker.name, stats, double=True)


@contextmanager
def open_features(directory: Path, dim: int) -> Iterator[FeatureWriter]:
    with open_archive(directory / "feats.ark") as features, open_archive(directory / "cmvn.ark") as cmvn:
        writer = FeatureWriter(features, cmvn, dim)
        yield writer
    write_lines(directory / "lengths", writer.lengths)
    for name, archive in (("feats", features), ("cmvn", cmvn)):
        write_map(directory / f"{name}.offsets", archive.offsets)


def merge_features(
    jobs: Sequence[Path], data: DataDir, out: Path, final: PathLike, warping: Mapping[str, object] | None
) -> None:
    """Complete the staged data directory `out`, whose scp files must point to where it will be: `final`."""
    lengths = {key: int(length) for key, length in (line.split(" ") for line in gather_lines(jobs, "lengths"))}
    kept = {key: speaker for key, speaker in data.utt2spk.items() if lengths[key]}
    require(kept, f"{data.table}: no utterance is as long as one frame.")
    warn_about([key for key in lengths if key not in kept], "utterances have no frames, and are left out")
    copy_tables(data.path, out, kept)
    write_map(out / "utt2num_frames", {key: lengths[key] for key in kept})
    for name in ("feats", "cmvn"):
        archive, entries, base = os.path.abspath(Path(final) / f"{name}.ark"), dict[str, str](), 0
        for job in jobs:
            entries |= {key: f"{archive}:{base + int(at)}" for key, at in read_map(job / f"{name}.offsets").items()}
            base += (job / f"{name}.ark").stat().st_size
        concatenate(jobs, f"{name}.ark", out / f"{name}.ark")
        write_map(out / f"{name}.scp", entries)
    if warping:
        write_record(out / MARKER, "warped data", VERSION, warping)
    log.info("Wrote %d utterances of %d speakers to %s.", len(kept), len(set(kept.values())), final)
