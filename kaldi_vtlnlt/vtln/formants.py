"""Measurement of the third formant (F3), for warps by peak alignment (Cui and Alwan; Panchapagesan 2006, section 2)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..audio.faults import skipping_bad_audio, was_skipped
from ..frontends.mvdr import autocorrelation_matrix, levinson
from ..frontends.spectrum import Spectra, analyse_frames, cut_frames_in_runs
from ..kaldi.data.datadir import Speaker, StoredUtterance
from ..kaldi.data.recordings import AudioReader
from ..kaldi.tables.options import ConfigFile
from ..support.processes import single_blas_thread
from ..warping.config import FeatureConfig

_MIN_FORMANT = 200.0  # Hz; a pole below this models the glottal slope
_MAX_BANDWIDTH = 600.0  # Hz; a broader pole is not a formant
_MAX_F1 = 1200.0  # Hz; a frame with no formant below this is not a vowel
_ENOUGH_FRAMES = 500
_RUN_FRAMES = 2000  # frames of a long utterance in memory at once
_VOWEL_RANGE = 2.3  # 10 dB below an utterance's loudest frame, in log energy
_NOISE_FLOOR = 1e-6  # white noise 60 dB down keeps linear prediction stable


def prediction_order(sample_frequency: float) -> int:
    """Return the linear prediction order: two poles per kHz of bandwidth, as an adult has one formant per kHz."""
    return max(round(sample_frequency / 2000) * 2, 8)


def third_formants(coefficients: np.ndarray, sample_frequency: float) -> np.ndarray:
    """Return F3 in Hz from (frames, order + 1) linear prediction coefficients, omitting frames that are not vowels."""
    order = coefficients.shape[1] - 1

    # The poles are the eigenvalues of each frame's (order, order) companion matrix.
    companions = np.tile(np.eye(order, k=-1), (len(coefficients), 1, 1))
    companions[:, 0] = -coefficients[:, 1:]
    poles = np.linalg.eigvals(companions)  # (frames, order)
    frequencies = np.angle(poles) * sample_frequency / (2 * np.pi)
    bandwidths = -np.log(np.abs(poles) + 1e-30) * sample_frequency / np.pi

    # Other poles sort last, which leaves F1, F2 and F3 in the first columns.
    is_formant = (frequencies > _MIN_FORMANT) & (bandwidths < _MAX_BANDWIDTH)
    formants = np.sort(np.where(is_formant, frequencies, np.inf), axis=1)
    first = formants[:, 0]
    third = formants[:, 2]
    return third[(first < _MAX_F1) & np.isfinite(third)]


def speakers_f3(
    table: Path, speakers: Iterable[Speaker], config_file: ConfigFile[FeatureConfig], channel: int | None
) -> dict[str, float]:
    """Return each speaker's median third formant in Hz, from the audio. Speakers with no vowel frames are omitted."""
    config = replace(config_file.config, use_energy=True, raw_energy=True)  # the energy picks the vowels
    reader = AudioReader(table, config, config_file.chosen_channel(channel))
    medians = {}
    with single_blas_thread(), skipping_bad_audio():
        for speaker in speakers:
            median = _median_f3(reader, speaker.utterances, config)
            if median is not None:
                medians[speaker.name] = median
    return medians


def _median_f3(reader: AudioReader, utterances: Iterable[StoredUtterance], config: FeatureConfig) -> float | None:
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


def _loud_spectra(
    reader: AudioReader, utterances: Iterable[StoredUtterance], config: FeatureConfig
) -> Iterator[np.ndarray]:
    """Yield the power spectra of the frames within 10 dB of their utterance's loudest frame, in bounded blocks.

    To bound memory, each utterance is read twice: first for its highest energy, and then for the spectra.
    """

    def spectra_of(utterance: StoredUtterance) -> Iterator[Spectra]:
        random = np.random.default_rng(0)
        for frames in cut_frames_in_runs(reader.blocks(utterance), config, _RUN_FRAMES):
            yield analyse_frames(frames, config, random)

    for utterance in utterances:
        loudest = max(spectra.log_energy.max(initial=0) for spectra in spectra_of(utterance))
        if not was_skipped(utterance.key):
            for spectra in spectra_of(utterance):
                yield spectra.power[spectra.log_energy > loudest - _VOWEL_RANGE]
