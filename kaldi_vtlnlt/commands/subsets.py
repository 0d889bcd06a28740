"""`subset-data`, `cut-words` and `add-noise`: data directories that are derived from another."""

from __future__ import annotations

import os
import zlib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..audio.faults import skipping_bad_audio, was_skipped
from ..audio.samples import write_wav
from ..corpora.synthetic import noise_deviation
from ..kaldi.data.datadir import DataDir, read_transcripts
from ..kaldi.data.feature_config import config_to_make, copy_feature_config, is_plp, stored_config, write_feature_config
from ..kaldi.data.recordings import AudioReader
from ..kaldi.data.writing import KeyKind, copy_tables, drop_tables, kind_by_name, staged_data_dir
from ..kaldi.model.expdir import model_path, read_alignments, read_integer_rows, silence_phones
from ..kaldi.model.gmm_files import read_model
from ..kaldi.model.transitions import Transitions
from ..kaldi.tables.options import DEFAULT_MFCC_CONFIG
from ..kaldi.tables.reading import split_range
from ..options import with_shared_options
from ..support.atomic import PathLike, naming, refuse_overwrite
from ..support.errors import abbreviate_keys, require, warn_about
from ..support.textfile import fields, read_map, to_bytes, write_lines, write_map
from ..warping.comparison import FRAMING, LAYOUT
from ..warping.config import FeatureConfig


@with_shared_options
def add_noise(
    data_dir: PathLike,
    new_data_dir: PathLike,
    *,
    snr: float = 8.0,
    mfcc_config: PathLike | None = None,
    channel: int | None = None,
) -> None:
    """Copy a data directory with white noise added to its audio.

    Args:
        data_dir: A data directory with wav.scp.
        new_data_dir: The data directory to write. It has the noisy audio, and no features.

    Options:
        snr: The signal-to-noise ratio in dB, relative to the power of the whole utterance.
        mfcc_config: The compute-mfcc-feats configuration, which gives the sample frequency (by default
            conf/mfcc.conf in `data_dir`, or else in the working directory).
        {channel}

    Raises:
        VtlnError: An input is missing or malformed, or the output would overwrite an input.

    Example:
        kaldi-vtlnlt add-noise --snr=8 data/kids data/kids_noisy
    """
    refuse_overwrite([new_data_dir], [data_dir])
    data = DataDir.read(data_dir, audio=True)
    config_file = config_to_make(data_dir, mfcc_config, None)
    reader = AudioReader(data.table, config_file.config, config_file.chosen_channel(channel))
    rate = round(config_file.config.sample_frequency)
    entries = {}
    with staged_data_dir(new_data_dir) as out:
        with naming(out / "wav.ark"), open(out / "wav.ark", "wb") as archive, skipping_bad_audio():
            for utterance in data.utterances:
                num_samples, deviation = noise_deviation(reader.blocks(utterance), snr)
                if was_skipped(utterance.key):
                    continue
                key = to_bytes(utterance.key)
                random = np.random.default_rng(zlib.crc32(key))  # an utterance has the same noise in any subset
                archive.write(key + b" ")
                entries[utterance.key] = f"{os.path.abspath(new_data_dir)}/wav.ark:{archive.tell()}"
                noisy = (block + deviation * random.standard_normal(len(block)) for block in reader.blocks(utterance))
                write_wav(archive, noisy, num_samples, rate)
        tables = copy_tables(data.path, out, {key: speaker for key, speaker in data.utt2spk.items() if key in entries})
        write_feature_config(out, config_file, channel=0 if config_file.channel else None)  # the new audio is mono
        if "segments" in tables:
            (out / "segments").unlink()
            by_recording = [name for name, kind in tables.items() if kind == "recording" and name != "wav.scp"]
            drop_tables(out, by_recording, "each utterance is now a recording of its own")
        write_map(out / "wav.scp", entries)


class _Cut(NamedTuple):
    """The number of words and frames to keep from the start of an utterance."""

    num_words: int
    num_frames: int


def subset_data(data_dir: PathLike, utterance_list: PathLike, new_data_dir: PathLike) -> None:
    """Copy the listed utterances of a data directory.

    The copy keeps the CMVN statistics of the full data, the feature configuration, and any spk2warp or utt2warp.

    Args:
        data_dir: The data directory to copy from.
        utterance_list: A file whose first column names the utterances.
        new_data_dir: The data directory to write.

    Raises:
        VtlnError: An input is missing or malformed, the list is empty or names an utterance that `data_dir` lacks, or
            the output would overwrite an input.

    Example:
        kaldi-vtlnlt subset-data data/kids adapt.list data/kids_adapt
    """
    refuse_overwrite([new_data_dir], [data_dir])
    has_features = (Path(data_dir) / "feats.scp").exists()
    data = DataDir.read(data_dir, audio=not has_features)
    keys = read_map(utterance_list, allow_empty=True).keys()
    unknown = sorted(keys - data.utt2spk.keys())
    require(
        keys and not unknown,
        f"{utterance_list}: the list is empty, or {data_dir} lacks the utterances {abbreviate_keys(unknown)}.",
    )
    with staged_data_dir(new_data_dir) as out:
        _write_subset(data, out, keys)
        copy_feature_config(data, out)


def cut_words(
    data_dir: PathLike,
    lang_dir: PathLike,
    ali_dir: PathLike,
    new_data_dir: PathLike,
    *,
    num_words: int | None = None,
    mfcc_config: PathLike | None = None,
) -> None:
    """Copy each speaker's first words, cut at a word boundary.

    The copy keeps the CMVN statistics of the full data. Its file speech_seconds holds the average duration of speech
    per speaker after the cut.

    Args:
        data_dir: A data directory with features and transcripts, and without segments.
        lang_dir: A lang directory with phones/align_lexicon.int.
        ali_dir: Alignments of `data_dir`, which give the word boundaries.
        new_data_dir: The data directory to write.

    Options:
        num_words: The number of aligned words to keep for each speaker; by default all.
        mfcc_config: The compute-mfcc-feats configuration of the features. By default the configuration in
            `data_dir`/conf, or else conf/mfcc.conf.

    Raises:
        VtlnError: An input is missing or malformed, the data has segments or scp ranges, no alignment matches its
            transcript, `num_words` is below 1, or the output would overwrite an input.

    Example:
        kaldi-vtlnlt cut-words --num-words=5 data/kids data/lang exp/mono_ali_kids data/kids_5
    """
    refuse_overwrite([new_data_dir], [data_dir, lang_dir, ali_dir])
    require(num_words is None or num_words >= 1, "--num-words must be at least 1.")
    data = DataDir.read(data_dir)
    # Only the framing is needed, which PLP features share with MFCCs.
    option = mfcc_config or (DEFAULT_MFCC_CONFIG if is_plp(data) else None)
    config_file = stored_config(data, option, None, compared=(*LAYOUT, *FRAMING))
    config = config_file.config
    require(not (data.path / "segments").exists(), f"{data_dir}: cut-words does not take a directory with segments.")
    boundaries = WordBoundaries(read_model(model_path(ali_dir)).transitions, lang_dir)
    alignments = dict(read_alignments(ali_dir))
    transcripts = read_transcripts(data.path / "text", lang_dir)

    cuts: dict[str, _Cut] = {}
    unusable = []
    speech_frames = 0
    for speaker in data.speakers:
        words_kept = 0
        for utterance in speaker.utterances:
            if words_kept == num_words:
                break
            key = utterance.key
            end_frames = boundaries.end_frames(alignments[key], transcripts.get(key, ())) if key in alignments else []
            if not end_frames:
                unusable.append(key)
                continue
            if num_words is None or words_kept + len(end_frames) <= num_words:
                cut = _Cut(len(end_frames), len(alignments[key]))  # the whole utterance, with its final silence
            else:
                words_missing = num_words - words_kept
                cut = _Cut(words_missing, end_frames[words_missing - 1])
            cuts[key] = cut
            words_kept += cut.num_words
            speech_frames += boundaries.count_speech_frames(alignments[key][: cut.num_frames])
    require(cuts, f"{ali_dir}: no alignment matches the transcript of an utterance of {data_dir}.")
    warn_about(unusable, "utterances have no alignment that matches their transcript, and are left out")

    speech_seconds = speech_frames * config.frame_shift / 1000
    with staged_data_dir(new_data_dir) as out:
        tables = _write_subset(data, out, cuts.keys())
        uncut = [name for name, kind in tables.items() if kind == "utterance" and not kind_by_name(name)]
        drop_tables(out, uncut, "they may describe words that are cut off")
        copy_feature_config(data, out)
        if mfcc_config and not (out / "conf").exists():
            write_feature_config(out, config_file)
        _shorten_utterances(out, cuts, config)
        write_lines(out / "speech_seconds", [f"{speech_seconds / len(data.speakers):.2f}"])


def _write_subset(data: DataDir, out: Path, keys: Collection[str]) -> dict[str, KeyKind]:
    utt2spk = {key: speaker for key, speaker in data.utt2spk.items() if key in keys}
    tables = copy_tables(data.path, out, utt2spk)
    feats = data.optional_map("feats.scp")
    if feats:
        write_map(out / "feats.scp", {key: feats[key] for key in utt2spk})
    cmvn = data.optional_map("cmvn.scp")
    if cmvn:
        write_map(out / "cmvn.scp", {speaker: cmvn[speaker] for speaker in utt2spk.values()})
    return tables


def _shorten_utterances(out: Path, cuts: Mapping[str, _Cut], config: FeatureConfig) -> None:
    """Truncate each utterance of the data directory `out` to the number of words and frames given in `cuts`.

    Only the tables change: text loses words, feats.scp gets row ranges such as [0:99], and a segments file cuts the
    audio.
    """
    texts = read_map(out / "text")
    feats = read_map(out / "feats.scp")
    for key, cut in cuts.items():
        _, scp_range = split_range(feats[key])
        require(not scp_range, "cut-words does not take scp ranges.")
        texts[key] = " ".join(fields(texts[key])[: cut.num_words])
        feats[key] += f"[0:{cut.num_frames - 1}]"
    write_map(out / "text", texts)
    write_map(out / "feats.scp", feats)
    write_map(out / "utt2num_frames", {key: cut.num_frames for key, cut in cuts.items()})
    (out / "utt2dur").unlink(missing_ok=True)
    if (out / "wav.scp").exists():
        segments = {key: f"{key} 0 {_seconds_of_audio(cut.num_frames, config):.6f}" for key, cut in cuts.items()}
        write_map(out / "segments", segments)


def _seconds_of_audio(num_frames: int, config: FeatureConfig) -> float:
    """Return the duration of audio, in seconds, from which Kaldi extracts exactly `num_frames` frames."""
    num_samples = num_frames * config.window_shift
    if config.snip_edges:
        num_samples += config.window_size - config.window_shift  # the last window must fit whole
    return num_samples / config.sample_frequency


class WordBoundaries:
    """Finds word boundaries in alignments, by matching the aligned phones to the words' pronunciations.

    The pronunciations come from phones/align_lexicon.int, so the phones need not be position-dependent.
    """

    def __init__(self, transitions: Transitions, lang_dir: PathLike) -> None:
        self._transitions = transitions
        self._silence = silence_phones(lang_dir)
        self._pronunciations: dict[int, list[list[int]]] = {}
        for word, _, *phones in read_integer_rows(Path(lang_dir) / "phones/align_lexicon.int"):
            self._pronunciations.setdefault(word, []).append(phones)

    def end_frames(self, alignment: np.ndarray, words: Sequence[int]) -> list[int]:
        """Return the end frame (exclusive) of each word, or [] if the alignment's phones do not match the words."""
        if not self._transitions.is_path(alignment):
            return []
        phone_starts = self._transitions.phone_starts(alignment)
        phones = self._transitions.phone[alignment[phone_starts]].tolist()
        phone_boundaries = [*phone_starts.tolist(), len(alignment)]
        return [phone_boundaries[end] for end in self._end_phones(phones, words)]

    def count_speech_frames(self, alignment: np.ndarray) -> int:
        is_silence = np.isin(self._transitions.phone[alignment], self._silence)
        return int((~is_silence).sum())

    def _end_phones(self, phones: list[int], words: Sequence[int]) -> list[int]:
        """Return the index in `phones` just after each word, or [] if the phones do not match the words."""
        # A word can have several pronunciations, so the words so far can be matched in several ways. `matches` maps the
        # phone index that a partial match has reached to the word ends of that match.
        matches: dict[int, list[int]] = {0: []}
        for word in words:
            extended = {}
            for position, word_ends in matches.items():
                for end in self._possible_ends(word, phones, position):
                    extended[end] = [*word_ends, end]
            matches = extended
        for position, word_ends in matches.items():
            if np.isin(phones[position:], self._silence).all():
                return word_ends
        return []

    def _possible_ends(self, word: int, phones: list[int], position: int) -> list[int]:
        """Return the possible end indices in `phones` of a word that starts at `position`, after optional silence."""
        starts = [position]
        if position < len(phones) and phones[position] in self._silence:
            starts.append(position + 1)
        ends = []
        for start in starts:
            for pronunciation in self._pronunciations.get(word, []):
                end = start + len(pronunciation)
                if phones[start:end] == pronunciation:
                    ends.append(end)
        return ends
