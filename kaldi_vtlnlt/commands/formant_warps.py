"""`formant-warps`: peak alignment, where the warp is a ratio of third formants."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..estimation.formants import prediction_order, third_formants
from ..frontends.mvdr import autocorrelation_matrix, levinson
from ..frontends.spectrum import analyse_frames, cut_frames
from ..kaldi.data.audio import AudioReader
from ..kaldi.data.datadir import DataDir, Utterance
from ..kaldi.tables.options import read_feature_config
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import require, warn_about
from ..support.processes import single_blas_thread
from ..support.sampling import evenly_spaced
from ..support.textfile import write_map
from ..warping.config import FeatureConfig
from ..warping.functions import MAX_WARP, MIN_WARP

_REFERENCE_SPEAKERS = 100
_ENOUGH_FRAMES = 500
_VOWEL_RANGE = 2.3  # 10 dB below an utterance's loudest frame, in log energy


def formant_warps(
    reference_dir: PathLike,
    data_dir: PathLike,
    spk2warp_out: PathLike,
    *,
    mfcc_config: PathLike = "conf/mfcc.conf",
    channel: int | None = None,
) -> dict[str, float]:
    """Find warps by aligning third formants.

    A speaker's warp is the median third formant of the reference speakers over the speaker's own. Both come from the
    audio. With adapt-means --warps --method=index-mapping, this is peak alignment.

    Args:
        reference_dir: The data directory of the reference speakers, such as those the model was trained on.
        data_dir: The data directory of the speakers whose warps are wanted.
        spk2warp_out: The file of warps to write.

    Options:
        mfcc_config: The compute-mfcc-feats configuration, which gives the sampling rate and the frames.
        channel: The channel to take of audio that has several, from 0.

    Returns:
        The warp of each speaker.

    Example:
        kaldi-vtlnlt formant-warps data/train data/kids exp/spk2warp
    """
    config = replace(read_feature_config(mfcc_config, None)[0], use_energy=True, raw_energy=True)
    reference, data = (DataDir.read(directory, audio=True) for directory in (reference_dir, data_dir))
    refuse_overwrite([spk2warp_out], [mfcc_config, *reference.path.iterdir(), *data.path.iterdir()])
    with single_blas_thread():
        reader = AudioReader(reference.table, config, channel)
        medians = [
            _median_f3(reader, one.utterances, config) for one in evenly_spaced(reference.speakers, _REFERENCE_SPEAKERS)
        ]
        require(any(medians), f"{reference.table}: no vowels were found.")
        target = np.median([median for median in medians if median])
        reader = AudioReader(data.table, config, channel)
        own = {speaker.name: _median_f3(reader, speaker.utterances, config) for speaker in data.speakers}
    warn_about([name for name, median in own.items() if not median], "speakers have no vowels, and get a warp of 1")
    warps = {name: round(float(np.clip(target / (f3 or target), MIN_WARP, MAX_WARP)), 2) for name, f3 in own.items()}
    write_map(spk2warp_out, warps)
    return warps


def _median_f3(reader: AudioReader, utterances: Iterable[Utterance], config: FeatureConfig) -> float | None:
    to_autocorrelation = autocorrelation_matrix(config.fft_size, prediction_order(config.sample_frequency), 0)
    found: list[float] = []
    for utterance in utterances:
        spectra = analyse_frames(cut_frames(reader.samples(utterance), config), config, np.random.default_rng(0))
        loud = spectra.log_energy > spectra.log_energy.max(initial=0) - _VOWEL_RANGE
        autocorrelation = spectra.power[loud] @ to_autocorrelation
        autocorrelation[:, 0] *= 1 + 1e-6
        found += third_formants(levinson(autocorrelation.T.copy())[0].T, config.sample_frequency).tolist()
        if len(found) >= _ENOUGH_FRAMES:
            break
    return float(np.median(found)) if found else None
