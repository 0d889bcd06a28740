"""A data directory's features and CMVN statistics, written by jobs and then merged.

A job leaves feats.ark and cmvn.ark, the byte offsets of their entries in feats.offsets and cmvn.offsets, and the
number of frames of each utterance in `lengths`.
"""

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
        self._features = features
        self._cmvn = cmvn
        self._dim = dim
        self.lengths: list[str] = []  # lines of "<utterance> <frames>", of the empty utterances too

    def write_speaker(self, speaker: Speaker, utterances: Iterable[np.ndarray]) -> None:
        """Write the (frames, dim) features of each of `speaker.utterances`. Empty ones stay out of the archive."""
        stats = cmvn_stats([], self._dim)
        for utterance, features in zip(speaker.utterances, utterances, strict=True):
            self.lengths.append(f"{utterance.key} {len(features)}")
            if len(features):
                self._features.write(utterance.key, features)
                stats += cmvn_stats([features], self._dim)
        num_frames = stats[0, -1]
        if num_frames > 0:
            self._cmvn.write(speaker.name, stats, double=True)


@contextmanager
def open_features(directory: Path, dim: int) -> Iterator[FeatureWriter]:
    """The writer of the job whose directory this is."""
    with open_archive(directory / "feats.ark") as features, open_archive(directory / "cmvn.ark") as cmvn:
        writer = FeatureWriter(features, cmvn, dim)
        yield writer
    write_lines(directory / "lengths", writer.lengths)
    write_map(directory / "feats.offsets", features.offsets)
    write_map(directory / "cmvn.offsets", cmvn.offsets)


def merge_features(
    jobs: Sequence[Path], data: DataDir, out: Path, *, final: PathLike, warping: Mapping[str, object] | None
) -> None:
    """Complete a data directory from the jobs' features and the other tables of `data`.

    Args:
        jobs: The jobs' directories, in the order of their speakers.
        data: The data directory that the features were made from.
        out: The staged directory to write into.
        final: Where `out` will be moved to. The scp files point there.
        warping: What to record in warped.json; None if the features are not warped.
    """
    num_frames = {}
    for line in gather_lines(jobs, "lengths"):
        key, length = line.split(" ")
        num_frames[key] = int(length)
    utt2spk = {key: speaker for key, speaker in data.utt2spk.items() if num_frames[key] > 0}
    require(utt2spk, f"{data.table}: no utterance is as long as one frame.")
    warn_about([key for key in num_frames if key not in utt2spk], "utterances have no frames, and are left out")

    copy_tables(data.path, out, utt2spk)
    write_map(out / "utt2num_frames", {key: num_frames[key] for key in utt2spk})
    _merge_archives(jobs, "feats", out, final)
    _merge_archives(jobs, "cmvn", out, final)
    if warping:
        write_record(out / MARKER, "warped data", VERSION, warping)
    log.info("Wrote %d utterances of %d speakers to %s.", len(utt2spk), len(set(utt2spk.values())), final)


def _merge_archives(jobs: Sequence[Path], name: str, out: Path, final: PathLike) -> None:
    """Join the jobs' `<name>.ark`, and write the `<name>.scp` that points into the result."""
    final_archive = os.path.abspath(Path(final) / f"{name}.ark")
    entries = {}
    job_start = 0  # the byte at which a job's part begins
    for job in jobs:
        for key, offset in read_map(job / f"{name}.offsets").items():
            entries[key] = f"{final_archive}:{job_start + int(offset)}"
        job_start += (job / f"{name}.ark").stat().st_size
    concatenate(jobs, f"{name}.ark", out / f"{name}.ark")
    write_map(out / f"{name}.scp", entries)
