"""White noise at a given signal-to-noise ratio."""

from __future__ import annotations

import os
import zlib

import numpy as np

from ..kaldi.data.audio import AudioReader, encode_wav
from ..kaldi.data.datadir import DataDir
from ..kaldi.data.writing import copy_tables, staged_data_dir
from ..kaldi.tables.options import read_feature_config
from ..support.atomic import PathLike, refuse_overwrite
from ..support.textfile import to_bytes, write_map


def with_noise(samples: np.ndarray, snr: float, random: np.random.Generator) -> np.ndarray:
    """`snr` is in dB, against the power of the whole utterance."""
    power = np.square(samples, dtype=float).sum() / max(len(samples), 1)
    noise_power = power / 10 ** (snr / 10)
    return samples + np.sqrt(noise_power) * random.standard_normal(len(samples))


def add_noise(
    data_dir: PathLike, new_data_dir: PathLike, *, snr: float = 8.0, mfcc_config: PathLike = "conf/mfcc.conf"
) -> None:
    """Copy a data directory with white noise added to its audio.

    Args:
        data_dir: A data directory with wav.scp.
        new_data_dir: The data directory to write. It has the noisy audio, and no features.

    Options:
        snr: The signal-to-noise ratio in dB, against the power of the whole utterance.
        mfcc_config: The compute-mfcc-feats configuration of the features, which gives the sample frequency.

    Example:
        kaldi-vtlnlt add-noise --snr=8 data/kids data/kids_noisy
    """
    refuse_overwrite([new_data_dir], [data_dir])
    data = DataDir.read(data_dir, audio=True)
    config, _ = read_feature_config(mfcc_config, None)
    reader = AudioReader(data.table, config)
    entries = {}
    with staged_data_dir(new_data_dir) as out:
        copy_tables(data.path, out, data.utt2spk)
        with open(out / "wav.ark", "wb") as archive:
            for utterance in data.utterances:
                key = to_bytes(utterance.key)
                random = np.random.default_rng(zlib.crc32(key))  # an utterance has the same noise in any subset
                noisy = with_noise(reader.samples(utterance), snr, random)
                archive.write(key + b" ")
                entries[utterance.key] = f"{os.path.abspath(new_data_dir)}/wav.ark:{archive.tell()}"
                archive.write(encode_wav(noisy, round(config.sample_frequency)))
        # Each utterance is now a recording of its own.
        for table in (out / "segments", *out.glob("reco2*")):
            table.unlink(missing_ok=True)
        write_map(out / "wav.scp", entries)
