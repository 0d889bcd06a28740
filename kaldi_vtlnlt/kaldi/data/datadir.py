"""Reading Kaldi data directories."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...gmm.pipeline import cmvn_stats
from ...support.atomic import PathLike
from ...support.errors import VtlnError, abbreviate_keys, log, require, warn_about
from ...support.processes import Switches
from ...support.spool import Bytes, Spooled
from ...support.textfile import c_sorted, fields, parse_integer, parse_number, read_map, to_bytes
from ..model.expdir import read_integer_rows, read_symbols
from ..tables.reading import EntryReader, entry_file, read_text_table
from ..tables.streams import split_offset
from ..tables.values import read_matrix
from .wav_entries import file_and_channel


class StoredUtterance(NamedTuple):
    """One utterance of a Kaldi data directory: its id, and where its features or audio are stored."""

    key: str
    entry: str  # in feats.scp, or in wav.scp for a directory opened for its audio
    segment: tuple[float, float] | None = None  # start and end in seconds; an end of -1 is the end of the recording
    labels: Spooled | None = None  # its alignment or posteriors, set by `DataDir.with_labels`
    words: tuple[int, ...] | None = None  # its transcript as word ids, set by `DataDir.with_words`
    channel: int | None = None  # from the fifth column of segments, or from the entry; see wav_entries.py
    fault: str | None = None  # the error in its line of segments, which is reported when its audio is read
    audio: Bytes | None = None  # the recording's bytes, if it was read from an archive and so has no scp entry


class Speaker(NamedTuple):
    name: str
    utterances: tuple[StoredUtterance, ...]
    cmvn_entry: str | None = None  # in cmvn.scp, if there is one


@dataclass(frozen=True)
class DataDir:
    path: Path
    table: Path  # feats.scp or wav.scp
    speakers: tuple[Speaker, ...]

    @classmethod
    def read(cls, path: PathLike, audio: bool = False) -> DataDir:
        """Read a data directory's speakers and utterances, sorted, from wav.scp if `audio` and else from feats.scp."""
        path = Path(path)
        require(path.is_dir(), f"{path}: no such data directory.")
        table = path / ("wav.scp" if audio else "feats.scp")
        if audio:
            segments = path / "segments"
            utterances = read_audio_utterances(table, segments if segments.exists() else None)
        else:
            utterances = {key: StoredUtterance(key, entry) for key, entry in read_map(table).items()}
        require(utterances, f"{table}: there are no utterances.")

        utt2spk = read_utt2spk(path, utterances)
        unknown = [key for key in utterances if key not in utt2spk]
        require(not unknown, f"{path}/utt2spk: no speaker for {abbreviate_keys(unknown)}, which {table} lists.")
        missing = [key for key in utt2spk if key not in utterances]
        warn_about(missing, f"{table}: utterances of utt2spk are missing")

        has_cmvn = not audio and (path / "cmvn.scp").exists()
        cmvn = read_map(path / "cmvn.scp") if has_cmvn else {}
        speakers = []
        for name, keys in group_by_speaker(utt2spk).items():
            own = tuple(utterances[key] for key in keys if key in utterances)
            if has_cmvn and own:
                require(
                    name in cmvn,
                    f"{path}/cmvn.scp: no statistics for speaker {name}. Compute them again, or remove the file.",
                )
            speakers.append(Speaker(name, own, cmvn.get(name)))
        return cls(path, table, tuple(speakers))

    @property
    def utterances(self) -> Iterator[StoredUtterance]:
        for speaker in self.speakers:
            yield from speaker.utterances

    @property
    def utt2spk(self) -> dict[str, str]:
        utt2spk = {}
        for speaker in self.speakers:
            for utterance in speaker.utterances:
                utt2spk[utterance.key] = speaker.name
        return utt2spk

    def with_labels(self, labels: Mapping[str, Spooled]) -> DataDir:
        """Return a copy of the data directory with each utterance's alignment or posteriors attached, if it has any.

        `labels` maps utterance ids to the places in a temporary file where the alignments or posteriors are stored.
        """
        return self._map_utterances(lambda utterance: utterance._replace(labels=labels.get(utterance.key)))

    def with_words(self, transcripts: Mapping[str, tuple[int, ...]]) -> DataDir:
        """Return a copy in which each utterance has its word ids from `transcripts`, if any."""
        return self._map_utterances(lambda utterance: utterance._replace(words=transcripts.get(utterance.key)))

    def _map_utterances(self, change: Callable[[StoredUtterance], StoredUtterance]) -> DataDir:
        speakers = []
        for speaker in self.speakers:
            utterances = tuple(change(utterance) for utterance in speaker.utterances)
            speakers.append(speaker._replace(utterances=utterances))
        return replace(self, speakers=tuple(speakers))

    def optional_map(self, name: str) -> dict[str, str]:
        """Read a table such as `spk2gender`; empty if the directory lacks it."""
        return read_map(self.path / name, allow_empty=True) if (self.path / name).exists() else {}

    def first_width(self) -> tuple[str, int]:
        """Return the id and the feature dimension of the first non-empty utterance."""
        with EntryReader() as entries:
            for utterance in self.utterances:
                features = entries.read_start(utterance.entry, 1, self.table, utterance.key)
                if features.size:
                    return utterance.key, features.shape[1]
        raise VtlnError(f"{self.table}: every utterance is empty.")


def read_audio_utterances(wav_scp: PathLike, segments: PathLike | None) -> dict[str, StoredUtterance]:
    """Return the utterances by id: one for each line of `segments`, or without it, one for each wav.scp entry."""
    recordings = {key: file_and_channel(entry) for key, entry in read_text_table(wav_scp).items()}
    if not segments:
        return {key: StoredUtterance(key, entry, channel=channel) for key, (entry, channel) in recordings.items()}
    utterances = {}
    for recording, utterance in read_segments(segments):
        if recording in recordings:
            entry, channel = recordings[recording]
            utterance = utterance._replace(entry=entry, channel=utterance.channel if channel is None else channel)
        elif not utterance.fault:
            fault = f"{segments}: utterance {utterance.key}: {wav_scp} has no recording {recording}."
            utterance = utterance._replace(fault=fault)
        if utterance.fault and Switches.current().strict:
            raise VtlnError(utterance.fault)
        utterances[utterance.key] = utterance
    return utterances


def read_segments(segments: PathLike) -> Iterator[tuple[str, StoredUtterance]]:
    """Yield (recording id, utterance) for each line of a `segments` file.

    The utterance's `entry`, its recording's value in wav.scp, is left empty. A malformed line raises no error: the
    message is stored in the utterance's `fault`.
    """
    for key, line in read_text_table(segments).items():
        recording, *numbers = fields(line)
        try:
            yield recording, _parse_segment(key, numbers, f"{segments}: utterance {key}")
        except VtlnError as error:
            yield recording, StoredUtterance(key, "", fault=str(error))


def _parse_segment(key: str, numbers: list[str], where: str) -> StoredUtterance:
    require(len(numbers) in (2, 3), f"{where}: expected a recording, a start, an end and perhaps a channel.")
    start = parse_number(numbers[0], where)
    end = parse_number(numbers[1], where)
    require(start >= 0 and (end > start or end == -1), f"{where}: {start} to {end} is not a valid time range.")
    channel = parse_integer(numbers[2], f"{where}: the channel") if len(numbers) == 3 else None
    require(channel is None or channel >= 0, f"{where}: {channel} is not a valid channel. They start at 0.")
    return StoredUtterance(key, "", (start, end), channel=channel)


def read_utt2spk(path: Path, utterances: Iterable[str]) -> dict[str, str]:
    """Read the speakers from utt2spk or spk2utt. Where both exist, they must not contradict each other."""
    has_utt2spk = (path / "utt2spk").exists()
    has_spk2utt = (path / "spk2utt").exists()
    if not has_utt2spk and not has_spk2utt:
        log.warning("%s: there is no utt2spk, so each utterance is its own speaker.", path)
        return {key: key for key in utterances}
    utt2spk = read_map(path / "utt2spk") if has_utt2spk else {}
    for speaker in set(utt2spk.values()):
        require(len(fields(speaker)) == 1, f"{path}/utt2spk: '{speaker}' is more than one speaker.")
    spk2utt = read_map(path / "spk2utt") if has_spk2utt else {}
    speaker_of = dict(utt2spk)  # merged from both files
    for speaker, keys in spk2utt.items():
        for key in fields(keys):
            other = speaker_of.setdefault(key, speaker)
            if other != speaker:
                raise VtlnError(f"{path}/spk2utt: utterance {key} is under two speakers, {other} and {speaker}.")
    return utt2spk if has_utt2spk else speaker_of


def group_by_speaker(utt2spk: dict[str, str]) -> dict[str, list[str]]:
    """Make spk2utt, with speakers and utterances in Kaldi's order."""
    groups: dict[str, list[str]] = {speaker: [] for speaker in c_sorted(set(utt2spk.values()))}
    for key in c_sorted(utt2spk):
        groups[utt2spk[key]].append(key)
    return groups


def group_utterances(spoken: Iterable[tuple[str, StoredUtterance]]) -> tuple[Speaker, ...]:
    """Group (speaker name, utterance) pairs into `Speaker`s, with speakers and utterances sorted as in Kaldi."""
    groups: dict[str, list[StoredUtterance]] = {}
    for name, utterance in sorted(spoken, key=lambda pair: to_bytes(pair[1].key)):
        groups.setdefault(name, []).append(utterance)
    return tuple(Speaker(name, tuple(groups[name])) for name in c_sorted(groups))


def archives_of(speakers: Iterable[Speaker]) -> set[str]:
    """List the files that hold these speakers' features, CMVN statistics or audio."""
    entries = []
    for speaker in speakers:
        if speaker.cmvn_entry:
            entries.append(speaker.cmvn_entry)
        entries += [utterance.entry for utterance in speaker.utterances]
    # Many entries differ only in their offset, so removing it first saves most of the work.
    distinct = {split_offset(entry)[0] for entry in entries}
    files = [entry_file(entry) for entry in distinct]
    return {file for file in files if file}


class FeatureReader(EntryReader):
    """Reads the features and CMVN statistics of a data directory, and checks that their dimension is `dim`."""

    def __init__(self, table: Path, dim: int, expected_by: str = "others have") -> None:
        super().__init__()
        self.table = table
        self.dim = dim
        self._expected_by = expected_by  # for messages: the words before `dim`, which say where it comes from

    def __enter__(self) -> FeatureReader:
        return self

    def features(self, utterance: StoredUtterance, max_frames: int | None = None) -> np.ndarray:
        """Read an utterance's (frames, dim) features, or only the first `max_frames` frames."""
        features = self.read_start(utterance.entry, max_frames, self.table, utterance.key)
        if len(features) and features.shape[1] != self.dim:
            raise VtlnError(
                f"{self.table}: utterance {utterance.key} has {features.shape[1]} columns,"
                f" but {self._expected_by} {self.dim}."
            )
        return features.astype(np.float32, copy=False)

    def cmvn(self, speaker: Speaker) -> np.ndarray:
        """Return a speaker's (2, dim + 1) CMVN statistics, from cmvn.scp or else computed from the features."""
        if not speaker.cmvn_entry:
            return cmvn_stats(map(self.features, speaker.utterances), self.dim)
        table = self.table.with_name("cmvn.scp")
        stats = self.read(speaker.cmvn_entry, read_matrix, table, speaker.name)
        require(
            stats.shape == (2, self.dim + 1),
            f"{table}: speaker {speaker.name} has statistics for {stats.shape[1] - 1} columns, but the features have"
            f" {self.dim}. Compute them again.",
        )
        return stats


def lookup_keys(
    keys: Collection[str], utt2spk: Mapping[str, str], table: str, by_utterance: bool | None = None
) -> dict[str, str]:
    """Map each utterance to its key in a table that may be per speaker or per utterance, such as a table of warps.

    The kind of key is decided for the table as a whole. Otherwise an utterance could get the entry of a speaker that
    has the same id. A `VtlnError` is raised if the kind is ambiguous and affects the result.

    Args:
        keys: The table's keys. They may include ids that are not in `utt2spk`.
        utt2spk: The utterances to look up, with their speakers.
        table: The table's name, for messages.
        by_utterance: Whether the keys are utterances, if the file name shows that; None to infer it from the keys.
    """
    own_ids = {utterance: utterance for utterance in utt2spk}
    if by_utterance is not None:
        return own_ids if by_utterance else dict(utt2spk)

    speakers = set(utt2spk.values())
    has_all_utterances = all(utterance in keys for utterance in utt2spk)
    has_all_speakers = all(speaker in keys for speaker in speakers)
    if has_all_utterances:
        # If every speaker id is also an utterance id, the table could equally be per speaker.
        in_doubt = [utterance for utterance, speaker in utt2spk.items() if utterance != speaker]
        fits_utterances_better = len(keys) == len(utt2spk) > len(speakers)
        if in_doubt and speakers <= utt2spk.keys() and not fits_utterances_better:
            raise VtlnError(
                f"{table}: its keys may be speakers or utterances, which matters for {abbreviate_keys(in_doubt)}."
                " Name it spk2warp or utt2warp; transforms are keyed like such a file in their directory."
            )
        return own_ids

    listed = [utterance for utterance in utt2spk if utterance in keys and utterance not in speakers]
    if has_all_speakers:
        warn_about(listed, f"{table}: its keys are treated as speakers, even those that are also utterance ids")
        return dict(utt2spk)
    # It is incomplete, or has entries of both kinds.
    return dict(utt2spk) | {utterance: utterance for utterance in listed}


def word_ids(
    transcripts: Mapping[str, Sequence[str]], lang: Path, name: PathLike
) -> tuple[dict[str, tuple[int, ...]], list[str]]:
    """Convert transcripts to word ids with `lang/words.txt`. Return the ids by utterance, and the sorted OOV words.

    OOV words are mapped to the id in `oov.int`. A word with no exact match is matched case-insensitively. `name`
    identifies the transcripts in error messages.
    """
    ids = read_symbols(lang / "words.txt")
    ids_in_any_case = {word.casefold(): number for word, number in ids.items()}
    vocabulary = {word for words in transcripts.values() for word in words}
    unknown = sorted(word for word in vocabulary if word.casefold() not in ids_in_any_case)
    oov = 0
    if unknown:
        require(
            (lang / "oov.int").exists(),
            f"{name}: {lang}/words.txt lacks {abbreviate_keys(unknown)}, and there is no oov.int.",
        )
        oov = read_integer_rows(lang / "oov.int")[0][0]
    id_of = {word: ids.get(word) or ids_in_any_case.get(word.casefold(), oov) for word in vocabulary}
    return {key: tuple(id_of[word] for word in words) for key, words in transcripts.items()}, unknown


def read_transcripts(text: PathLike, lang_dir: PathLike) -> dict[str, tuple[int, ...]]:
    """Read Kaldi's `text` file as word ids by utterance, and warn about OOV words."""
    lang = Path(lang_dir)
    transcripts = {key: fields(line) for key, line in read_map(text, allow_empty=True).items()}
    numbered, unknown = word_ids(transcripts, lang, name=text)
    warn_about(unknown, f"{text}: words that are not in {lang}/words.txt become the OOV word")
    return numbered


def with_transcripts(data: DataDir, lang_dir: PathLike) -> DataDir:
    transcribed = data.with_words(read_transcripts(data.path / "text", lang_dir))
    missing = [utterance.key for utterance in transcribed.utterances if utterance.words is None]
    warn_about(missing, f"{data.path}/text: utterances have no transcript")
    return transcribed
