"""White noise at a given signal-to-noise ratio."""

from __future__ import annotations

import os
import zlib
from collections.abc import Iterable

import numpy as np

from ..audio.faults import skipping_bad_audio, was_skipped
from ..audio.samples import write_wav
from ..kaldi.data.datadir import DataDir
from ..kaldi.data.feature_config import config_to_make, write_feature_config
from ..kaldi.data.recordings import AudioReader
from ..kaldi.data.writing import copy_tables, drop_tables, staged_data_dir
from ..options import with_shared_options
from ..support.atomic import PathLike, naming, refuse_overwrite
from ..support.textfile import to_bytes, write_map


def with_noise(samples: np.ndarray, snr: float, random: np.random.Generator) -> np.ndarray:
    """Add white noise. `snr` is in dB, against the power of the whole utterance."""
    _, deviation = _measure([samples], snr)
    return samples + deviation * random.standard_normal(len(samples))


def _measure(blocks: Iterable[np.ndarray], snr: float) -> tuple[int, float]:
    """Count an utterance's samples, and find the deviation of its noise."""
    count, energy = 0, 0.0
    for samples in blocks:
        count += len(samples)
        energy += np.square(samples, dtype=float).sum()
    return count, np.sqrt(energy / max(count, 1) / 10 ** (snr / 10))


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
        snr: The signal-to-noise ratio in dB, against the power of the whole utterance.
        mfcc_config: The compute-mfcc-feats configuration, which gives the sample frequency (by default
            conf/mfcc.conf in `data_dir`, or else in the working directory).
        {channel}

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
                num_samples, deviation = _measure(reader.blocks(utterance), snr)
                if was_skipped(utterance.key):
                    continue
                key = to_bytes(utterance.key)
                random = np.random.default_rng(zlib.crc32(key))  # an utterance has the same noise in any subset
                archive.write(key + b" ")
                entries[utterance.key] = f"{os.path.abspath(new_data_dir)}/wav.ark:{archive.tell()}"
                noisy = (block + deviation * random.standard_normal(len(block)) for block in reader.blocks(utterance))
                write_wav(archive, noisy, num_samples, rate)
        tables = copy_tables(data.path, out, {key: speaker for key, speaker in data.utt2spk.items() if key in entries})
        write_feature_config(out, config_file, channel=0 if config_file.channel else None)  # only one is left
        if "segments" in tables:
            (out / "segments").unlink()
            by_recording = [name for name, kind in tables.items() if kind == "recording" and name != "wav.scp"]
            drop_tables(out, by_recording, "each utterance is now a recording of its own")
        write_map(out / "wav.scp", entries)
