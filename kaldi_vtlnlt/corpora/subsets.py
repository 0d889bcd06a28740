"""Parts of a data directory: a list of utterances, or each speaker's first words. Both keep its CMVN statistics."""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..kaldi.data.datadir import DataDir
from ..kaldi.data.transcripts import read_transcripts
from ..kaldi.data.writing import copy_tables, staged_data_dir
from ..kaldi.models.expdir import alignment_files, model_path, read_integer_rows, silence_phones
from ..kaldi.models.model import read_model
from ..kaldi.tables.options import read_feature_config
from ..kaldi.tables.reading import read_table, split_range
from ..kaldi.tables.values import read_integers
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import abbreviate_keys, require, warn_about
from ..support.textfile import fields, read_map, write_lines, write_map
from ..warping.config import FeatureConfig


def _write_subset(data: DataDir, out: Path, keys: Mapping[str, object]) -> None:
    utt2spk = {key: speaker for key, speaker in data.utt2spk.items() if key in keys}
    copy_tables(data.path, out, utt2spk)
    for name, wanted in (("feats.scp", utt2spk), ("cmvn.scp", set(utt2spk.values()))):
        if entries := data.optional_map(name):
            write_map(out / name, {key: entries[key] for key in wanted})


def subset_data(data_dir: PathLike, utterance_list: PathLike, new_data_dir: PathLike) -> None:
    """Copy the listed utterances of a data directory.

    The copy keeps the CMVN statistics of the whole.

    Args:
        data_dir: The data directory to copy from.
        utterance_list: A file whose first column names the utterances.
        new_data_dir: The data directory to write.

    Example:
        kaldi-vtlnlt subset-data data/kids adapt.list data/kids_adapt
    """
    refuse_overwrite([new_data_dir], [data_dir])
    data = DataDir.read(data_dir, audio=not (Path(data_dir) / "feats.scp").exists())
    keys = read_map(utterance_list, allow_empty=True)
    unknown = sorted(keys.keys() - data.utt2spk.keys())
    require(
        keys and not unknown,
        f"{utterance_list}: it is empty, or {data_dir} lacks its utterances {abbreviate_keys(unknown)}.",
    )
    with staged_data_dir(new_data_dir) as out:
        _write_subset(data, out, keys)


def _word_ends(
    phones: list[int], words: Sequence[int], lexicon: Mapping[int, list[list[int]]], silence: np.ndarray
) -> list[int] | None:
    """How many phones lie before the end of each word, by a reading of the phones that spells the words."""
    readings: dict[int, list[int]] = {0: []}
    for word in words:
        longer = {}
        for start, ends in readings.items():
            for first in (start, start + 1) if phones[start : start + 1] and phones[start] in silence else (start,):
                for sounds in lexicon[word]:
                    if phones[first : first + len(sounds)] == sounds:
                        longer[first + len(sounds)] = [*ends, first + len(sounds)]
        readings = longer
    return next((ends for end, ends in readings.items() if np.isin(phones[end:], silence).all()), None)


def cut_words(
    data_dir: PathLike,
    lang_dir: PathLike,
    ali_dir: PathLike,
    new_data_dir: PathLike,
    *,
    num_words: int | None = None,
    mfcc_config: PathLike = "conf/mfcc.conf",
) -> None:
    """Copy each speaker's first words, cut at a word boundary.

    The copy keeps the CMVN statistics of the whole. Its file speech_seconds gives how much speech is left for the
    average speaker.

    Args:
        data_dir: A data directory with features and transcripts, and without segments.
        lang_dir: A lang directory with phones/align_lexicon.int.
        ali_dir: Alignments of `data_dir`, which give the word boundaries.
        new_data_dir: The data directory to write.

    Options:
        num_words: The number of aligned words to keep for each speaker; by default all.
        mfcc_config: The compute-mfcc-feats configuration of the features.

    Example:
        kaldi-vtlnlt cut-words --num-words=5 data/kids data/lang exp/mono_ali_kids data/kids_5
    """
    refuse_overwrite([new_data_dir], [data_dir, lang_dir, ali_dir])
    require(num_words is None or num_words >= 1, "--num-words must be at least 1.")
    data, (config, _) = DataDir.read(data_dir), read_feature_config(mfcc_config, None)
    require(not (data.path / "segments").exists(), f"{data_dir}: cut-words does not take a directory with segments.")
    transitions, silence = read_model(model_path(ali_dir)).transitions, silence_phones(lang_dir)
    alignments = {k: v for file in alignment_files(ali_dir) for k, v in read_table(f"ark:{file}", read_integers)}
    transcripts, lexicon = read_transcripts(data.path / "text", lang_dir), defaultdict(list)
    for word, _, *sounds in read_integer_rows(Path(lang_dir) / "phones/align_lexicon.int"):
        lexicon[word].append(sounds)
    kept: dict[str, tuple[int, int]] = {}  # words and frames
    unusable, speech_frames = [], 0
    for speaker in data.speakers:
        missing = num_words or sys.maxsize
        for key in (utterance.key for utterance in speaker.utterances):
            if missing <= 0:
                break
            alignment, ends = alignments.get(key), None
            if alignment is not None and transitions.is_path(alignment):
                starts = transitions.phone_starts(alignment)
                ends = _word_ends(
                    transitions.phone[alignment[starts]].tolist(), transcripts.get(key, ()), lexicon, silence
                )
            if alignment is None or not ends:
                unusable.append(key)
                continue
            frames = len(alignment) if missing >= len(ends) else int(starts[ends[missing - 1]])
            kept[key], missing = (min(missing, len(ends)), frames), missing - len(ends)
            speech_frames += int((~np.isin(transitions.phone[alignment[:frames]], silence)).sum())
    require(kept, f"{ali_dir}: it aligns no utterance of {data_dir} with its transcript.")
    warn_about(unusable, "utterances have no alignment that spells their transcript, and are left out")
    with staged_data_dir(new_data_dir) as out:
        _write_subset(data, out, kept)
        _shorten(out, kept, config)
        write_lines(out / "speech_seconds", [f"{speech_frames * config.frame_shift / 1000 / len(data.speakers):.2f}"])


def _shorten(out: Path, kept: dict[str, tuple[int, int]], config: FeatureConfig) -> None:
    texts, entries = read_map(out / "text"), read_map(out / "feats.scp")
    require(not any(split_range(entry)[1] for entry in entries.values()), "cut-words does not take scp ranges.")
    write_map(out / "text", {key: " ".join(fields(texts[key])[:words]) for key, (words, _) in kept.items()})
    write_map(out / "feats.scp", {key: f"{entries[key]}[0:{frames - 1}]" for key, (_, frames) in kept.items()})
    write_map(out / "utt2num_frames", {key: frames for key, (_, frames) in kept.items()})
    (out / "utt2dur").unlink(missing_ok=True)
    if (out / "wav.scp").exists():
        overhang = config.window_size - config.window_shift if config.snip_edges else 0
        ends = {
            key: (frames * config.window_shift + overhang) / config.sample_frequency
            for key, (_, frames) in kept.items()
        }
        write_map(out / "segments", {key: f"{key} 0 {end:.6f}" for key, end in ends.items()})
