"""A data directory's features and CMVN statistics, written by jobs and then merged.

A job leaves feats.ark and cmvn.ark, the byte offsets of their entries in feats.offsets and cmvn.offsets, the
number of frames of each utterance in `lengths`, and in `carried` the speakers whose statistics are not fresh.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ...gmm.pipeline import cmvn_stats, fake_columns, with_fake_columns
from ...support.atomic import PathLike
from ...support.errors import VtlnError, abbreviate_keys, log, require, warn_about
from ...support.spool import LongMatrix
from ...support.textfile import read_map, write_lines, write_map, write_record
from ...warping.config import FeatureConfig
from ...warping.matrices import apply_transform
from ..tables.options import ConfigFile
from ..tables.reading import EntryReader, entry_file, read_table
from ..tables.values import read_matrix
from ..tables.writing import ArchiveWriter, open_archive
from .datadir import DataDir, FeatureReader, Speaker, StoredUtterance
from .feature_config import MARKER, VERSION, write_feature_config
from .feature_sources import AudioSource, Extractor, WarpMap
from .speaker_jobs import concatenate, gather_lines, run_by_speaker
from .writing import copy_tables

_VARIANCE_FLOOR = 1e-20  # as in apply-cmvn
# In standard deviations. Features that were compressed after their statistics were taken stay well below it.
_SAME_MEAN = 0.01


class FeatureWriter:
    """One job's features, with CMVN statistics for each speaker."""

    def __init__(self, features: ArchiveWriter, cmvn: ArchiveWriter, dim: int) -> None:
        self._features = features
        self._cmvn = cmvn
        self._dim = dim
        self.lengths: list[str] = []  # lines of "<utterance> <frames>", of the empty utterances too
        self.carried: list[str] = []

    def write_speaker(
        self, speaker: Speaker, utterances: Iterable[LongMatrix], stored: WarpedStatistics | None = None
    ) -> None:
        """Write the (frames, dim) features of each of `speaker.utterances`. Empty ones stay out of the archive.

        The statistics are fresh, unless `stored`, once it has seen the utterances, has others to carry over.
        """
        stats = cmvn_stats([], self._dim)
        for utterance, features in zip(speaker.utterances, utterances, strict=True):
            self.lengths.append(f"{utterance.key} {features.rows}")
            if features.rows:
                self._features.write(utterance.key, features)
                stats += cmvn_stats(features.blocks(), self._dim)
        carried = stored.carried_over() if stored else None
        if carried is not None:
            stats = carried
            self.carried.append(speaker.name)
        num_frames = stats[0, -1]
        if num_frames > 0:
            self._cmvn.write(speaker.name, stats, double=True)

    def write_transformed(
        self,
        speaker: Speaker,
        reader: FeatureReader,
        transform_of: Callable[[Speaker, StoredUtterance], np.ndarray],
        stored: WarpedStatistics | None,
    ) -> None:
        """Write a speaker's stored features, each utterance times its transform."""

        def transformed() -> Iterator[LongMatrix]:
            for utterance in speaker.utterances:
                features = reader.features(utterance)
                transform = transform_of(speaker, utterance)
                if stored:
                    stored.add(features, transform)
                yield LongMatrix([apply_transform(transform, features)])

        self.write_speaker(speaker, transformed(), stored)


@contextmanager
def open_features(directory: Path, dim: int) -> Iterator[FeatureWriter]:
    """Open the writer of the job whose directory this is."""
    with open_archive(directory / "feats.ark") as features, open_archive(directory / "cmvn.ark") as cmvn:
        writer = FeatureWriter(features, cmvn, dim)
        yield writer
    write_lines(directory / "lengths", writer.lengths)
    write_lines(directory / "carried", writer.carried)
    write_map(directory / "feats.offsets", features.offsets)
    write_map(directory / "cmvn.offsets", cmvn.offsets)


@dataclass(frozen=True)
class _ExtractTask:
    """One job: compute the features of its speakers."""

    source: AudioSource
    table: Path
    warps: WarpMap
    warp_keys: dict[str, str]  # of each utterance

    def __call__(self, speakers: Iterable[Speaker], directory: Path) -> None:
        with self.source.open_extractor(self.table) as extract, open_features(directory, self.source.dim) as writer:
            for speaker in speakers:
                writer.write_speaker(speaker, self._features(extract, speaker))

    def _features(self, extract: Extractor, speaker: Speaker) -> Iterator[LongMatrix]:
        for utterance in speaker.utterances:
            yield extract(utterance, partial(self.warps.warp, self.warp_keys[utterance.key]))


def compute_features(
    data: DataDir, source: AudioSource, warps: WarpMap, out: Path, *, final: PathLike, nj: int | None, cmd: str | None
) -> DataDir:
    """Compute the features of all utterances, and write and return them as `merge_features` does."""
    task = _ExtractTask(source, data.table, warps, warps.keys_for(data.utt2spk))
    jobs = run_by_speaker(task, data.speakers, out, name="feats", nj=nj, cmd=cmd)
    return merge_features(jobs, data, out, final=final)


def merge_features(jobs: Sequence[Path], data: DataDir, out: Path, *, final: PathLike) -> DataDir:
    """Join the jobs' features and statistics, and write feats.scp, cmvn.scp and utt2num_frames.

    Args:
        jobs: The jobs' directories, in the order of their speakers.
        data: The data directory that the features were made from.
        out: The staged directory to write into.
        final: Where `out` will be moved to. The scp files point there.

    Returns:
        The utterances that have frames, with entries that can be read while the directory is still staged.
    """
    num_frames = {}
    for line in gather_lines(jobs, "lengths"):
        key, length = line.split(" ")
        num_frames[key] = int(length)
    require(any(num_frames.values()), f"{data.table}: no utterance is as long as one frame.")
    warn_about([key for key in num_frames if not num_frames[key]], "utterances have no frames, and are left out")
    write_map(out / "utt2num_frames", {key: length for key, length in num_frames.items() if length})

    feats_offsets = _join_archives(jobs, "feats", out)
    cmvn_offsets = _join_archives(jobs, "cmvn", out)
    cmvn_offsets = _keep_fake_statistics(data, out) or cmvn_offsets
    write_map(out / "feats.scp", _entries(Path(final) / "feats.ark", feats_offsets))
    write_map(out / "cmvn.scp", _entries(Path(final) / "cmvn.ark", cmvn_offsets))
    carried = gather_lines(jobs, "carried")
    if carried:
        log.info(
            "The CMVN statistics of %s are not those of their frames in %s, as in a subset or after --two-channel."
            " They are warped, and not computed afresh.",
            abbreviate_keys(carried),
            data.table.parent,
        )

    feats = _entries(out / "feats.ark", feats_offsets)
    cmvn = _entries(out / "cmvn.ark", cmvn_offsets)
    speakers = []
    for speaker in data.speakers:
        keys = [utterance.key for utterance in speaker.utterances if utterance.key in feats]
        if keys:
            utterances = tuple(StoredUtterance(key, feats[key]) for key in keys)
            speakers.append(Speaker(speaker.name, utterances, cmvn.get(speaker.name)))
    return DataDir(out, Path(final) / "feats.scp", tuple(speakers))


def complete_data_dir(written: DataDir, source: DataDir, warping: Mapping[str, object] | None) -> None:
    """Give what `merge_features` wrote the other tables of its source, and as warped.json any `warping`."""
    utt2spk = written.utt2spk
    copy_tables(source.path, written.path, utt2spk, same_features=False)
    if warping:
        write_record(written.path / MARKER, "warped data", VERSION, warping)
    log.info("Wrote %d utterances of %d speakers to %s.", len(utt2spk), len(written.speakers), written.table.parent)


def describe_features(out: Path, config_file: ConfigFile[FeatureConfig], channel: int | None = None) -> None:
    """Record in a staged data directory how its new features were made."""
    write_lines(out / "frame_shift", [f"{config_file.config.frame_shift / 1000:g}"])  # in seconds
    write_feature_config(out, config_file, channel)


def _join_archives(jobs: Sequence[Path], name: str, out: Path) -> dict[str, int]:
    """Join the jobs' `<name>.ark`, and return where each entry lies in the result."""
    offsets = {}
    job_start = 0  # the byte at which a job's part begins
    for job in jobs:
        for key, offset in read_map(job / f"{name}.offsets").items():
            offsets[key] = job_start + int(offset)
        job_start += (job / f"{name}.ark").stat().st_size
    concatenate(jobs, f"{name}.ark", out / f"{name}.ark")
    return offsets


def _entries(archive: Path, offsets: Mapping[str, int]) -> dict[str, str]:
    path = os.path.abspath(archive)
    return {key: f"{path}:{offset}" for key, offset in offsets.items()}


def _source_statistics(data: DataDir) -> dict[str, np.ndarray]:
    """Read the source's CMVN statistics, if it still has them. For a source of audio, run no command to get them."""
    table = data.path / "cmvn.scp"
    try:
        entries = data.optional_map(table.name)
        if data.table.name != "feats.scp":
            entries = {speaker: entry for speaker, entry in entries.items() if entry_file(entry)}
        with EntryReader() as reader:
            found = {speaker: reader.read(entry, read_matrix, table, speaker) for speaker, entry in entries.items()}
    except VtlnError:
        return {}
    return {speaker: stats for speaker, stats in found.items() if len(stats) == 2 and stats.shape[1] > 1}


def _keep_fake_statistics(data: DataDir, out: Path) -> dict[str, int] | None:
    """Fake the new statistics where those of `data` are fake, so that CMVN leaves the same columns alone.

    Returns the offsets in cmvn.ark, if that had to be written again.
    """
    fake = {speaker: fake_columns(stats) for speaker, stats in _source_statistics(data).items()}
    if not any(columns.any() for columns in fake.values()):
        return None
    table = dict(read_table(f"ark:{out / 'cmvn.ark'}", read_matrix))
    lost = []
    with open_archive(out / "cmvn.ark") as archive:
        for speaker, stats in table.items():
            dim = stats.shape[1] - 1
            columns = fake.get(speaker, np.zeros(dim, bool))
            if len(columns) != dim:
                if columns.any() and not columns.all():
                    lost.append(speaker)
                columns = np.full(dim, columns.all())
            archive.write(speaker, with_fake_columns(stats, columns), double=True)
    if lost:
        log.warning(
            "%s/cmvn.scp is fake in some columns. The new features have others, and true statistics.", data.table.parent
        )
    else:
        log.info("%s/cmvn.scp holds fake statistics, which stay fake.", data.table.parent)
    return archive.offsets


def _mean_and_deviation(stats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, mean_square = stats[:, :-1] / stats[0, -1]
    return mean, np.sqrt(np.maximum(mean_square - mean**2, _VARIANCE_FLOOR))


class WarpedStatistics:
    """What one speaker's stored statistics become when the features are multiplied by matrices."""

    def __init__(self, stored: np.ndarray) -> None:
        dim = stored.shape[1] - 1
        self._stored = stored.astype(float)
        self._count = 0
        self._sums = np.zeros(dim)
        self._products = np.zeros((dim, dim))
        self._transform_sum = np.zeros((dim, dim + 1))  # weighted by frames

    def add(self, features: np.ndarray, transform: np.ndarray) -> None:
        """Take note of an utterance's unwarped features, and of their square or affine transform."""
        if len(features):
            features = features.astype(float)
            self._count += len(features)
            self._sums += np.ones(len(features)) @ features
            self._products += features.T @ features
            self._transform_sum[:, : transform.shape[1]] += len(features) * transform

    def carried_over(self) -> np.ndarray | None:
        """Warp the stored statistics. Return None if they are those of the features, as fresh ones are then exact.

        With one matrix for the speaker the mean is exact. The variances need correlations, which Kaldi does not
        store, so those of the features stand in.
        """
        count = self._stored[0, -1]
        is_real = ~fake_columns(self._stored)
        if count <= 0 or self._count == 0 or not is_real.any():
            return None
        own_mean = self._sums / self._count
        own_covariance = self._products / self._count - np.outer(own_mean, own_mean)
        own_deviation = np.sqrt(np.maximum(own_covariance.diagonal(), _VARIANCE_FLOOR))
        mean, deviation = _mean_and_deviation(self._stored)
        mean = np.where(is_real, mean, own_mean)
        deviation = np.where(is_real, deviation, own_deviation)
        if count == self._count and (np.abs(mean - own_mean) <= _SAME_MEAN * own_deviation + 1e-6).all():
            return None

        transform = self._transform_sum / self._count
        warped_mean = transform @ np.append(mean, 1)
        rescaled = transform[:, :-1] * (deviation / own_deviation)
        warped_variance = np.diag(rescaled @ own_covariance @ rescaled.T)
        sums = np.append(warped_mean, 1)
        squares = np.append(warped_variance + warped_mean**2, 0)
        return count * np.array([sums, squares])
