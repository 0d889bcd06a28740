"""`formant-warps`: peak alignment, where the warp is a ratio of third formants."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..estimation.formants import prediction_order, third_formants
from ..features.warp_map import mention_warp_tables
from ..frontends.mvdr import autocorrelation_matrix, levinson
from ..frontends.spectrum import Spectra, analyse_frames, cut_frames_in_runs
from ..kaldi.data.audio import AudioReader
from ..kaldi.data.datadir import DataDir, Speaker, Utterance
from ..kaldi.data.feature_config import config_to_make
from ..kaldi.data.skipping import skipping_bad_audio, was_skipped
from ..kaldi.tables.options import DEFAULT_MFCC_CONFIG, ConfigFile
from ..options import with_shared_options
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import require, warn_about
from ..support.processes import single_blas_thread
from ..support.sampling import evenly_spaced
from ..support.textfile import write_map
from ..warping.config import FeatureConfig
from ..warping.functions import MAX_WARP, MIN_WARP

_REFERENCE_SPEAKERS = 100
_ENOUGH_FRAMES = 500
_RUN_FRAMES = 2000  # of a long utterance, that are held at once
_VOWEL_RANGE = 2.3  # 10 dB below an utterance's loudest frame, in log energy
_NOISE_FLOOR = 1e-6  # white noise 60 dB down keeps linear prediction stable


@with_shared_options
def formant_warps(
    reference_dir: PathLike,
    data_dir: PathLike,
    spk2warp_out: PathLike,
    *,
    mfcc_config: PathLike | None = None,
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
        mfcc_config: The compute-mfcc-feats configuration, which gives the sampling rate and the frames (by default
            conf/mfcc.conf in each directory, or else in the working directory).
        {channel}

    Returns:
        The warp of each speaker.

    Example:
        kaldi-vtlnlt formant-warps data/train data/kids exp/spk2warp
    """
    data_config = config_to_make(data_dir, mfcc_config, None)
    reference_config = data_config
    if not mfcc_config and any((place / DEFAULT_MFCC_CONFIG).exists() for place in (Path(reference_dir), Path())):
        reference_config = config_to_make(reference_dir, None, None)
    reference = DataDir.read(reference_dir, audio=True)
    data = DataDir.read(data_dir, audio=True)
    configs = [data_config.name, reference_config.name]
    refuse_overwrite([spk2warp_out], [*configs, *reference.path.iterdir(), *data.path.iterdir()])
    for directory in dict.fromkeys([reference.path, data.path]):
        mention_warp_tables(directory, "Formants are measured in the audio as it is.")

    reference_speakers = evenly_spaced(reference.speakers, _REFERENCE_SPEAKERS)
    reference_medians = _speakers_f3(reference.table, reference_speakers, reference_config, channel)
    require(reference_medians, f"{reference.table}: no vowels were found.")
    reference_f3 = np.median(list(reference_medians.values()))
    medians = _speakers_f3(data.table, data.speakers, data_config, channel)

    warps = {speaker.name: 1.0 for speaker in data.speakers}
    for name, speaker_f3 in medians.items():
        warps[name] = round(float(np.clip(reference_f3 / speaker_f3, MIN_WARP, MAX_WARP)), 2)
    warn_about([name for name in warps if name not in medians], "speakers have no vowels, and get a warp of 1")
    write_map(spk2warp_out, warps)
    return warps


def _speakers_f3(
    table: Path, speakers: Iterable[Speaker], config_file: ConfigFile[FeatureConfig], channel: int | None
) -> dict[str, float]:
    """Measure the third formant of each speaker who has vowels, in Hz."""
    config = replace(config_file.config, use_energy=True, raw_energy=True)  # the energy picks the vowels
    reader = AudioReader(table, config, config_file.chosen_channel(channel))
    medians = {}
    with single_blas_thread(), skipping_bad_audio():
        for speaker in speakers:
            median = _median_f3(reader, speaker.utterances, config)
            if median is not None:
                medians[speaker.name] = median
    return medians


def _median_f3(reader: AudioReader, utterances: Iterable[Utterance], config: FeatureConfig) -> float | None:
    """Measure the median third formant of a speaker's first vowels, in Hz; None if there are none."""
    order = prediction_order(config.sample_frequency)
    to_autocorrelation = autocorrelation_matrix(config.fft_size, order, alpha=0)  # (FFT bins, order + 1)
    formants: list[float] = []
    for power in _loud_spectra(reader, utterances, config):
        autocorrelation = power @ to_autocorrelation  # (loud frames, order + 1)
        autocorrelation[:, 0] *= 1 + _NOISE_FLOOR
        coefficients, _ = levinson(autocorrelation.T.copy())  # (order + 1, loud frames)
        formants += third_formants(coefficients.T, config.sample_frequency).tolist()
        if len(formants) >= _ENOUGH_FRAMES:
            break
    return float(np.median(formants)) if formants else None


def _loud_spectra(reader: AudioReader, utterances: Iterable[Utterance], config: FeatureConfig) -> Iterator[np.ndarray]:
    """Yield the power spectra of the loud frames, in parts of bounded size. So each utterance is read twice."""

    def spectra_of(utterance: Utterance) -> Iterator[Spectra]:
        random = np.random.default_rng(0)
        for frames in cut_frames_in_runs(reader.blocks(utterance), config, _RUN_FRAMES):
            yield analyse_frames(frames, config, random)

    for utterance in utterances:
        loudest = max(spectra.log_energy.max(initial=0) for spectra in spectra_of(utterance))
        if not was_skipped(utterance.key):
            for spectra in spectra_of(utterance):
                yield spectra.power[spectra.log_energy > loudest - _VOWEL_RANGE]
