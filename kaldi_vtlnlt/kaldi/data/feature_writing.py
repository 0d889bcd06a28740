"""Writing the features and CMVN statistics of a data directory, which jobs compute speaker by speaker."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...gmm.pipeline import cmvn_stats, fake_columns, with_fake_columns
from ...support.atomic import PathLike
from ...support.errors import VtlnError, abbreviate_keys, log, require, warn_about
from ...support.jobs import Jobs
from ...support.spool import LongMatrix
from ...support.textfile import write_lines, write_map, write_record
from ...warping.config import FeatureConfig
from ...warping.matrices import apply_transform
from ..tables.options import ConfigFile
from ..tables.reading import EntryReader, entry_file
from ..tables.values import encode_long_matrix, read_matrix
from ..tables.writing import open_archive
from .datadir import DataDir, FeatureReader, Speaker, StoredUtterance
from .feature_config import MARKER, VERSION, write_feature_config
from .feature_sources import AudioSource, WarpMap
from .speaker_jobs import map_speakers
from .writing import copy_tables

_VARIANCE_FLOOR = 1e-20  # as in apply-cmvn
# Two means count as equal within this many standard deviations. Compressing features after their CMVN statistics were
# computed changes the mean by much less.
_SAME_MEAN = 0.01


class EncodedFeatures(NamedTuple):
    """One serialised part of an utterance's feature matrix: the matrix header, or a block of frames."""

    key: str
    num_frames: int  # of the whole utterance
    content: bytes


class SpeakerStatistics(NamedTuple):
    speaker: str
    cmvn: np.ndarray
    is_carried_over: bool  # warped from the stored statistics, and not accumulated from the new features


FeatureResult = EncodedFeatures | SpeakerStatistics


def encode_speaker(
    speaker: Speaker, utterances: Iterable[LongMatrix], dim: int, stored: WarpedStatistics | None = None
) -> Iterator[FeatureResult]:
    """Yield the serialised (frames, dim) features of each utterance of `speaker`, then the speaker's CMVN statistics.

    The statistics are accumulated from the new features. The exception is when `stored` holds statistics from the
    source's cmvn.scp that cover other frames, as in a subset: a warped version of those is then yielded.
    """
    stats = cmvn_stats([], dim)
    for utterance, features in zip(speaker.utterances, utterances, strict=True):
        for content in encode_long_matrix(features, binary=True):
            yield EncodedFeatures(utterance.key, features.rows, content)
        stats += cmvn_stats(features.blocks(), dim)
    carried = stored.carried_over() if stored else None
    yield SpeakerStatistics(speaker.name, stats if carried is None else carried, carried is not None)


def transform_speaker(
    speaker: Speaker,
    reader: FeatureReader,
    transform_of: Callable[[Speaker, StoredUtterance], np.ndarray],
    stored: WarpedStatistics | None,
) -> Iterator[FeatureResult]:
    """Transform a speaker's stored features, and yield them serialised, followed by the speaker's CMVN statistics.

    `transform_of` gives each utterance's matrix. `stored`, if given, tracks how the matrices change the statistics in
    the source's cmvn.scp. The results are for `write_features`.
    """

    def transformed() -> Iterator[LongMatrix]:
        for utterance in speaker.utterances:
            features = reader.features(utterance)
            transform = transform_of(speaker, utterance)
            if stored:
                stored.add(features, transform)
            yield LongMatrix([apply_transform(transform, features)])

    return encode_speaker(speaker, transformed(), reader.dim, stored)


def compute_features(data: DataDir, source: AudioSource, warps: WarpMap, jobs: Jobs) -> Iterable[FeatureResult]:
    """Compute the features of all utterances from their audio."""
    step = partial(_extract_speakers, source, data.table, warps, warps.keys_for(data.utt2spk))
    return map_speakers(step, data.speakers, jobs, "feats")


def _extract_speakers(
    source: AudioSource, table: Path, warps: WarpMap, warp_keys: Mapping[str, str], speakers: Iterable[Speaker]
) -> Iterator[FeatureResult]:
    with source.open_extractor(table) as extract:
        for speaker in speakers:
            features = (extract(each, partial(warps.warp, warp_keys[each.key])) for each in speaker.utterances)
            yield from encode_speaker(speaker, features, source.dim)


def write_features(results: Iterable[FeatureResult], data: DataDir, out: Path, *, final: PathLike) -> DataDir:
    """Write feats.ark, cmvn.ark, their scp files and utt2num_frames.

    Args:
        results: What `compute_features` or `transform_speaker` yielded for all speakers.
        data: The data directory that the features were made from.
        out: The staged directory to write into.
        final: Where `out` will be moved to. The scp files point there.

    Returns:
        The utterances that have frames, with entries that can be read while the directory is still staged.
    """
    num_frames: dict[str, int] = {}
    statistics = []
    with open_archive(out / "feats.ark") as features:
        for result in results:
            if isinstance(result, SpeakerStatistics):
                statistics.append(result)
                continue
            num_frames[result.key] = result.num_frames
            if result.num_frames:
                features.write_encoded(result.key, result.content)
    require(features.offsets, f"{data.table}: no utterance is as long as one frame.")
    warn_about([key for key in num_frames if not num_frames[key]], "utterances have no frames, and are left out")
    write_map(out / "utt2num_frames", {key: length for key, length in num_frames.items() if length})

    fresh = {each.speaker: each.cmvn for each in statistics if each.cmvn[0, -1] > 0}
    with open_archive(out / "cmvn.ark") as cmvn:
        for name, stats in _keep_fake_statistics(data, fresh).items():
            cmvn.write(name, stats, double=True)
    write_map(out / "feats.scp", _entries(Path(final) / "feats.ark", features.offsets))
    write_map(out / "cmvn.scp", _entries(Path(final) / "cmvn.ark", cmvn.offsets))
    if carried := [each.speaker for each in statistics if each.is_carried_over]:
        log.info(
            "The CMVN statistics of %s are not those of their frames in %s, as in a subset or after --two-channel."
            " The statistics are warped instead of being recomputed.",
            abbreviate_keys(carried),
            data.table.parent,
        )

    feats_entries = _entries(out / "feats.ark", features.offsets)
    cmvn_entries = _entries(out / "cmvn.ark", cmvn.offsets)
    speakers = []
    for speaker in data.speakers:
        if keys := [utterance.key for utterance in speaker.utterances if utterance.key in feats_entries]:
            utterances = tuple(StoredUtterance(key, feats_entries[key]) for key in keys)
            speakers.append(Speaker(speaker.name, utterances, cmvn_entries.get(speaker.name)))
    return DataDir(out, Path(final) / "feats.scp", tuple(speakers))


def complete_data_dir(written: DataDir, source: DataDir, warping: Mapping[str, object] | None) -> None:
    """Copy text, utt2spk and the other tables of `source` into `written`, which `write_features` has just filled.

    `warping` describes how the features were warped. If given, it is saved as warped.json, which marks them as warped.
    """
    utt2spk = written.utt2spk
    copy_tables(source.path, written.path, utt2spk, same_features=False)
    if warping:
        write_record(written.path / MARKER, "warped data", VERSION, warping)
    log.info("Wrote %d utterances of %d speakers to %s.", len(utt2spk), len(written.speakers), written.table.parent)


def describe_features(out: Path, config_file: ConfigFile[FeatureConfig], channel: int | None = None) -> None:
    """Write `frame_shift` and the feature configuration into the staged data directory `out`."""
    write_lines(out / "frame_shift", [f"{config_file.config.frame_shift / 1000:g}"])  # in seconds
    write_feature_config(out, config_file, channel)


def _entries(archive: Path, offsets: Mapping[str, int]) -> dict[str, str]:
    path = os.path.abspath(archive)
    return {key: f"{path}:{offset}" for key, offset in offsets.items()}


def _source_statistics(data: DataDir) -> dict[str, np.ndarray]:
    """Return the CMVN statistics in the directory's cmvn.scp by speaker, or an empty dict if they cannot be read.

    If `data` was read from wav.scp and not feats.scp, any piped commands in cmvn.scp are skipped instead of being run.
    """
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


def _keep_fake_statistics(data: DataDir, statistics: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the new CMVN `statistics`, made fake in the dimensions in which the statistics of `data` are fake.

    Fake statistics (`compute_cmvn_stats.sh --fake` or `--fake-dims`) make CMVN leave those dimensions unchanged.
    """
    fake = {speaker: fake_columns(stats) for speaker, stats in _source_statistics(data).items()}
    if not any(columns.any() for columns in fake.values()):
        return statistics
    faked, lost = {}, []
    for speaker, stats in statistics.items():
        dim = stats.shape[1] - 1
        columns = fake.get(speaker, np.zeros(dim, bool))
        if len(columns) != dim:
            if columns.any() and not columns.all():
                lost.append(speaker)
            columns = np.full(dim, columns.all())
        faked[speaker] = with_fake_columns(stats, columns)
    if lost:
        log.warning(
            "%s/cmvn.scp is fake in some columns. The new features have different columns, and get true statistics.",
            data.table.parent,
        )
    else:
        log.info("%s/cmvn.scp holds fake statistics, which stay fake.", data.table.parent)
    return faked


def _mean_and_deviation(stats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, mean_square = stats[:, :-1] / stats[0, -1]
    return mean, np.sqrt(np.maximum(mean_square - mean**2, _VARIANCE_FLOOR))


class WarpedStatistics:
    """Computes how one speaker's stored CMVN statistics change when transforms are applied to the features."""

    def __init__(self, stored: np.ndarray) -> None:
        dim = stored.shape[1] - 1
        self._stored = stored.astype(float)
        self._count = 0
        self._sums = np.zeros(dim)
        self._products = np.zeros((dim, dim))
        self._transform_sum = np.zeros((dim, dim + 1))  # weighted by frames

    def add(self, features: np.ndarray, transform: np.ndarray) -> None:
        """Accumulate an utterance's unwarped features, and the square or affine transform that is applied to them."""
        if len(features):
            features = features.astype(float)
            self._count += len(features)
            self._sums += np.ones(len(features)) @ features
            self._products += features.T @ features
            self._transform_sum[:, : transform.shape[1]] += len(features) * transform

    def carried_over(self) -> np.ndarray | None:
        """Return the speaker's statistics from cmvn.scp, converted to describe the transformed features.

        Return None if the caller should accumulate statistics from the transformed features instead. That is exact if
        cmvn.scp was computed from the very frames passed to `add`, which is not so in a subset, for example.

        With one transform per speaker, the converted mean is exact. The variances need correlations between dimensions,
        which Kaldi does not store, so the correlations of the frames passed to `add` are used.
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
