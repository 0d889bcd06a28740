"""Features for adapting a GMM system: opening stored ones or computing them, and cutting them into segments."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..frontends import make_frontend
from ..importers.corpus import Corpus, Utterance
from ..kaldi.data.datadir import DataDir, FeatureReader, Speaker, StoredUtterance, group_utterances
from ..kaldi.data.feature_config import config_to_make, is_plp, stored_config, warn_if_warped
from ..kaldi.data.feature_sources import NO_WARP, AudioSource, mention_warp_tables
from ..kaldi.data.feature_writing import compute_features, describe_features, write_features
from ..kaldi.data.mfa_audio import MfaAudioSource
from ..kaldi.data.pitch import PITCH_CONF, PitchConfig, compute_features_with_pitch, find_pitch_config
from ..kaldi.data.recordings import LOUDEST_CHANNEL, AudioReader
from ..kaldi.data.wav_entries import wav_entry
from ..kaldi.data.writing import copy_tables, write_speakers
from ..kaldi.model.mfa import is_mfa_model
from ..kaldi.model.settings import find_model_config
from ..kaldi.tables.options import ConfigFile
from ..kaldi.tables.streams import file_entry
from ..kaldi.tables.writing import open_archive
from ..support.atomic import PathLike
from ..support.errors import VtlnError, log
from ..support.textfile import read_map, write_lines, write_map
from ..vtln.fast import summary_matrix
from ..warping.config import FeatureConfig
from ..warping.matrices import WarpFamily
from .adapter import Workspace
from .gmm_system import GmmSystem
from .sampling import Segment, cut_at_pauses, longest_segment

NEW_DATA = "data"  # the data directory in the output, which holds any newly computed features
_SHORTEST_TO_SPLIT = 1.0  # seconds
_SPLIT_SHARE = 0.75  # capping segments at this fraction of a recording gives two, each at least a quarter of it


class Features(NamedTuple):
    data: DataDir
    config_file: ConfigFile[FeatureConfig]
    are_new: bool
    corpus: Corpus  # whose utterances are those of `data`
    pitch: PitchConfig | None = None  # of new features

    @property
    def config(self) -> FeatureConfig:
        return self.config_file.config


def find_or_make_features(
    corpus: Corpus,
    system: GmmSystem,
    workspace: Workspace,
    *,
    mfcc_config: PathLike | None,
    fbank_config: PathLike | None,
) -> Features:
    """Open the features of a data directory, or else compute them into the output."""
    is_given = bool(mfcc_config or fbank_config)
    if corpus.data and corpus.has_features:
        data = corpus.data
        warn_if_warped(data)
        try:
            stored = stored_config(data, mfcc_config, fbank_config)
        except VtlnError:
            of_model = None if is_given or is_plp(data) else find_model_config(system.model_dir)
            if of_model is None:
                raise
            stored = of_model
        return Features(data, stored, are_new=False, corpus=corpus)

    config_file = None if is_given else find_model_config(system.model_dir)
    config_file = config_file or config_to_make(workspace.speech, mfcc_config, fbank_config)
    config_file = replace(
        config_file,
        config=replace(config_file.config, allow_downsample=True, allow_upsample=True),
        lines=(*config_file.lines, "--allow-downsample=true", "--allow-upsample=true"),
    )
    frontend = make_frontend("kaldi", config_file.config, warp_function=None, order=None)
    channel = config_file.channel if corpus.data else None
    if is_mfa_model(system.model_dir):
        source: AudioSource = MfaAudioSource(frontend, channel or 0, as_recorded=True)
        if not corpus.data:  # wav.scp must name the channel that MFA reads
            corpus = replace(corpus, rows=[row._replace(channel=row.channel or 0) for row in corpus.rows])
    else:
        source = AudioSource(frontend, LOUDEST_CHANNEL if channel is None else channel, as_recorded=True)
    pitch = find_pitch_config(system.model_dir, config_file)
    data = _make_features(corpus, source, config_file, pitch, workspace)
    return Features(data, config_file, are_new=True, corpus=corpus.with_features(data), pitch=pitch)


def _make_features(
    corpus: Corpus,
    source: AudioSource,
    config_file: ConfigFile[FeatureConfig],
    pitch: PitchConfig | None,
    workspace: Workspace,
) -> DataDir:
    """Write a data directory of the speech, with features, into the output."""
    audio = corpus.data or _as_data_dir(corpus)
    if corpus.data:
        mention_warp_tables(audio.path, "The warps are estimated again from the unwarped audio.")

    log.info("Computing features.")
    out = workspace.staging / NEW_DATA
    if pitch:
        features = compute_features_with_pitch(audio, source, pitch, workspace.jobs)
        write_lines(out / "conf" / PITCH_CONF, pitch.options)
    else:
        features = compute_features(audio, source, NO_WARP, workspace.jobs)
    written = write_features(features, audio, out, final=workspace.out_dir / NEW_DATA)
    if corpus.data:
        copy_tables(audio.path, out, written.utt2spk, same_features=False)
    else:
        _write_tables(corpus, written, config_file.config)
    describe_features(out, config_file)
    return written


def _as_data_dir(folder: Corpus) -> DataDir:
    """Convert a folder or manifest corpus to a `DataDir`, refusing file names that wav.scp cannot hold."""
    if folder.table.is_dir():  # its entries are file names, whereas a manifest can hold commands
        for utterance in folder.utterances:
            file_entry(utterance.file)
    speakers = group_utterances((utterance.speaker, utterance.as_stored) for utterance in folder.utterances)
    return DataDir(folder.table, folder.table, speakers)


def _write_tables(corpus: Corpus, written: DataDir, config: FeatureConfig) -> None:
    """Write wav.scp, segments, text and the speaker tables into `written`, the data directory of new features.

    This is for a corpus read from a folder or a manifest (a transcript table), which has no Kaldi tables to copy.
    """
    utt2spk = written.utt2spk
    utterances = [utterance for utterance in corpus.utterances if utterance.key in utt2spk]
    reader = AudioReader(corpus.table, config, as_recorded=True)
    stored = [_with_kaldi_entry(utterance.as_stored, reader) for utterance in utterances]
    if any(each.segment for each in stored):
        _write_segments(stored, written.path, config)
    else:
        write_map(written.path / "wav.scp", {each.key: each.entry for each in stored})
    text = {utterance.key: utterance.transcript for utterance in utterances if utterance.transcript}
    if text:
        write_map(written.path / "text", text)
    write_speakers(written.path, utt2spk)


def _with_kaldi_entry(utterance: StoredUtterance, reader: AudioReader) -> StoredUtterance:
    """Return the utterance with a wav.scp entry that selects the channel its features were computed from."""
    if not os.path.isfile(utterance.entry):
        return utterance  # a manifest's command
    channel = reader.loudest_channel(utterance) if utterance.channel is None else utterance.channel
    return utterance._replace(entry=wav_entry(utterance.entry, channel), channel=None)


def _write_segments(utterances: Sequence[StoredUtterance], out: Path, config: FeatureConfig) -> None:
    """Write segments and wav.scp. An end time of -1 becomes the end of the last frame, as Kaldi's scripts need."""
    num_frames = read_map(out / "utt2num_frames")
    recording_ids: dict[str, str] = {}  # by the entry
    segments = {}
    for utterance in utterances:
        recording = recording_ids.setdefault(utterance.entry, f"recording{len(recording_ids) + 1:05d}")
        start, end = utterance.segment or (0, -1)
        length = ((int(num_frames[utterance.key]) - 1) * config.frame_shift + config.frame_length) / 1000
        if end == -1 or end > start + length + config.frame_shift / 1000:
            end = start + length
        segments[utterance.key] = f"{recording} {round(start, 4)} {round(end, 4)}"
    write_map(out / "segments", segments)
    write_map(out / "wav.scp", {recording: entry for entry, recording in recording_ids.items()})


class FeatureSegments:
    """Cuts the features of a data directory into segments, and presents segments as a `DataDir`.

    Each segment uses the CMVN statistics of its whole speaker, so that transforms estimated on segments are valid for
    the original data directory.
    """

    def __init__(self, data: DataDir, corpus: Corpus, family: WarpFamily, scratch: Path) -> None:
        config, dim = family.config, family.dim
        self._data = data
        self.table = data.table
        self._corpus = corpus
        self.family = family
        self._scratch = scratch.absolute()
        self.frame_seconds = config.frame_shift / 1000
        self._to_cepstra = summary_matrix(config, dim).T
        self._numbers = count()
        self.seconds_cut: dict[str, float] = {}  # how much of each long recording has been cut into segments
        path = self._scratch / "cmvn.ark"
        with FeatureReader(data.table, dim) as reader, open_archive(path) as archive:
            for speaker in data.speakers:
                if speaker.utterances:
                    archive.write(speaker.name, reader.cmvn(speaker), double=True)
        self._cmvn = {speaker: f"{path}:{offset}" for speaker, offset in archive.offsets.items()}

    def _read(self, utterance: Utterance, seconds: float) -> np.ndarray:
        with FeatureReader(self._data.table, self.family.dim) as reader:
            return reader.features(utterance.as_stored, round(seconds / self.frame_seconds))

    def cepstra(self, utterance: Utterance, seconds: float) -> np.ndarray:
        return self._read(utterance, seconds).reshape(-1, self.family.dim) @ self._to_cepstra

    def cut(self, utterance: Utterance, seconds: float, for_cross_validation: bool = False) -> list[Segment]:
        """Cut the first `seconds` of an utterance into segments at pauses.

        With `for_cross_validation`, a speaker's only utterance is split even if it is short, because at least two folds
        need some of that speaker's speech.
        """
        max_frames = round(seconds / self.frame_seconds)
        features = self._read(utterance, seconds)
        if not len(features):
            return []
        must_split = for_cross_validation and len(self._corpus.speakers[utterance.speaker]) == 1
        longest = longest_segment(utterance, must_split)
        duration = len(features) * self.frame_seconds
        if must_split and duration >= _SHORTEST_TO_SPLIT:
            longest = min(longest, _SPLIT_SHARE * duration)
        longest_frames = round(longest / self.frame_seconds)
        if len(features) <= longest_frames:
            return [Segment(utterance.key, utterance, utterance.as_stored.entry, duration, is_first=True, is_last=True)]

        self.seconds_cut[utterance.key] = max(duration, self.seconds_cut.get(utterance.key, 0))
        spans = cut_at_pauses(features @ self._to_cepstra[:, 0], longest_frames)
        path = self._scratch / f"pieces.{next(self._numbers)}.ark"
        segments = []
        with open_archive(path) as archive:
            for span in spans:
                start, end = span
                key = f"{utterance.key}-frames-{start:07d}-{end:07d}"
                archive.write(key, features[start:end])
                segment = Segment(
                    key=key,
                    utterance=utterance,
                    entry=f"{path}:{archive.offsets[key]}",
                    seconds=(end - start) * self.frame_seconds,
                    is_first=span == spans[0],
                    is_last=span == spans[-1] and len(features) < max_frames,
                    start=start * self.frame_seconds,
                )
                segments.append(segment)
        return segments

    def data_of(self, segments: Sequence[Segment]) -> DataDir:
        """Return a `DataDir` whose utterances are `segments`. Speakers with no segment are kept, to get a transform."""
        grouped = group_utterances(
            (segment.speaker, StoredUtterance(segment.key, segment.entry)) for segment in segments
        )
        utterances = {speaker.name: speaker.utterances for speaker in grouped}
        speakers = tuple(Speaker(name, utterances.get(name, ()), cmvn) for name, cmvn in self._cmvn.items())
        return replace(self._data, speakers=speakers)
