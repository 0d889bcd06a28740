"""Synthetic speech for the demo: connected digits by eSpeak NG at known warps, with white noise."""

from __future__ import annotations

import ctypes
import os
import tempfile
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..audio.samples import resample
from ..support.errors import import_extra, require
from .layout import PRONUNCIATIONS, CorpusUtterance, CorpusWriter

RATE = 16000
ADAPTATION_UTTERANCES = 5  # of each child; the rest are scored

# The true warps of a group's voices are evenly spaced in these ranges.
ADULT_WARPS = (0.97, 1.03)
CHILD_WARPS = (0.73, 0.89)

# Accents, not eSpeak's voice variants: those move the formants, so the scale would no longer be known.
ACCENTS = ("en-us", "en", "en-gb-x-rp", "en-us-nyc", "en-gb-x-gbclan", "en-029")

_PITCH_RANGE = 60  # from 0, a monotone, to 100
_RATE_STEP = 50  # Hz; a round sample rate keeps the resampling filter short

# From eSpeak's speak_lib.h.
_AUDIO_OUTPUT_SYNCHRONOUS = 2
_PARAMETER_RATE = 1
_PARAMETER_PITCH = 3
_PARAMETER_RANGE = 4
_POS_CHARACTER = 1
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p)


def true_warps(prefix: str, warp_range: tuple[float, float], num_speakers: int) -> dict[str, float]:
    """Return evenly spaced warps in `warp_range`, keyed by speaker ids such as child001 for the prefix "child"."""
    lowest, highest = warp_range
    warps = np.linspace(lowest, highest, num_speakers)
    return {f"{prefix}{number:03}": round(float(warp), 3) for number, warp in enumerate(warps, 1)}


def record_set(
    out: CorpusWriter, name: str, spk2warp: dict[str, float], num_utterances: int, random: np.random.Generator
) -> list[CorpusUtterance]:
    """Synthesise and write the data directory `name`, and return its utterances. Speakers cycle through `ACCENTS`."""
    recordings = []
    for index, (speaker, warp) in enumerate(spk2warp.items()):
        accent = ACCENTS[index % len(ACCENTS)]
        recordings += _record_speaker(out, speaker, accent, warp, num_utterances, random)
    out.write_set(name, recordings, spk2true_warp=spk2warp)
    return recordings


def _record_speaker(
    out: CorpusWriter, speaker: str, accent: str, warp: float, num_utterances: int, random: np.random.Generator
) -> list[CorpusUtterance]:
    """Synthesise strings of three to six digits. Pitch and speed vary a little around the speaker's means."""
    mean_pitch = random.integers(30, 70)
    mean_speed = random.integers(140, 190)
    snr = random.uniform(18, 30)
    recordings = []
    for number in range(1, num_utterances + 1):
        key = f"{speaker}-{number:03}"
        num_words = random.integers(3, 7)
        text = " ".join(random.choice(list(PRONUNCIATIONS), num_words))
        pitch = int(mean_pitch + random.integers(-8, 9))
        speed = int(mean_speed + random.integers(-15, 16))
        voice = SyntheticVoice(accent, warp, pitch, speed)
        speech = speak(text, voice, RATE) / 2  # halved, to leave room for the noise
        silence_before_and_after = random.integers(RATE // 8, RATE // 3, size=2)
        samples = with_noise(np.pad(speech, silence_before_and_after), snr, random)
        recordings.append(CorpusUtterance(key, speaker, text, out.add_samples(key, samples, RATE)))
    return recordings


class SyntheticVoice(NamedTuple):
    accent: str
    warp: float  # every frequency is divided by it
    pitch: int  # on eSpeak's scale of 0 to 99, before the warp
    words_per_minute: int


class _Espeak:
    """A wrapper of the eSpeak NG C library. The library has global state, so only one instance may be used."""

    def __init__(self) -> None:
        loader = import_extra("espeakng_loader", "demo")
        self._library = ctypes.CDLL(loader.get_library_path())
        # eSpeak truncates a long data path, so pass it a short symbolic link.
        self._link_dir = tempfile.TemporaryDirectory()
        os.symlink(loader.get_data_path(), f"{self._link_dir.name}/espeak-ng-data")
        # Arguments: output mode, buffer length (the default), data path, options (none).
        self.rate = self._library.espeak_Initialize(_AUDIO_OUTPUT_SYNCHRONOUS, 0, os.fsencode(self._link_dir.name), 0)
        require(self.rate > 0, "eSpeak NG did not start.")
        self._blocks: list[bytes] = []
        self._callback = _CALLBACK(self._receive)  # it must live as long as the library may call it
        self._library.espeak_SetSynthCallback(self._callback)

    def synthesise(self, text: str, accent: str, pitch: int, words_per_minute: int) -> np.ndarray:
        """Synthesise 16-bit samples at `self.rate`."""
        require(self._library.espeak_SetVoiceByName(accent.encode()) == 0, f"eSpeak NG has no voice {accent}.")
        self._set_parameter(_PARAMETER_RATE, words_per_minute)
        self._set_parameter(_PARAMETER_PITCH, pitch)
        self._set_parameter(_PARAMETER_RANGE, _PITCH_RANGE)
        self._library.espeak_ng_SetRandSeed(ctypes.c_long(1))  # by default it is the time
        self._blocks.clear()
        encoded = text.lower().encode()
        size = ctypes.c_size_t(len(encoded) + 1)
        # After the text and its size: start, unit of the start, end (none), flags, identifier, user data.
        self._library.espeak_Synth(encoded, size, 0, _POS_CHARACTER, 0, 0, None, None)
        return np.frombuffer(b"".join(self._blocks), np.int16)

    def _set_parameter(self, parameter: int, value: int) -> None:
        is_relative = 0
        self._library.espeak_SetParameter(parameter, value, is_relative)

    def _receive(self, samples: Any, count: int, _events: object) -> int:
        if samples and count:
            self._blocks.append(ctypes.string_at(samples, count * ctypes.sizeof(ctypes.c_short)))
        return 0  # tells eSpeak to continue


@cache
def _espeak() -> _Espeak:
    return _Espeak()


def speak(text: str, voice: SyntheticVoice, rate: int) -> np.ndarray:
    """Synthesise `text`, and return its samples at the sample rate `rate`, on the scale of 16-bit integers."""
    espeak = _espeak()
    # Faster playback simulates a shorter vocal tract. Synthesise more slowly to keep the speaking rate.
    samples = espeak.synthesise(text, voice.accent, voice.pitch, round(voice.words_per_minute * voice.warp))
    playback_rate = _RATE_STEP * round(espeak.rate / voice.warp / _RATE_STEP)
    return resample(samples.astype(np.float32), playback_rate, rate)


def with_noise(samples: np.ndarray, snr: float, random: np.random.Generator) -> np.ndarray:
    """Add white noise. `snr` is in dB, against the power of the whole utterance."""
    _, deviation = noise_deviation([samples], snr)
    return samples + deviation * random.standard_normal(len(samples))


def noise_deviation(blocks: Iterable[np.ndarray], snr: float) -> tuple[int, float]:
    """Return an utterance's length in samples, and the standard deviation of noise that gives an SNR of `snr` dB.

    `blocks` are consecutive chunks of the utterance's samples.
    """
    count, energy = 0, 0.0
    for samples in blocks:
        count += len(samples)
        energy += np.square(samples, dtype=float).sum()
    return count, np.sqrt(energy / max(count, 1) / 10 ** (snr / 10))
