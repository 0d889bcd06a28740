"""Synthetic speech from eSpeak NG, with a known vocal tract scale."""

from __future__ import annotations

import ctypes
import os
import tempfile
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..kaldi.data.audio import resample
from ..support.errors import import_extra, require

# Accents, not eSpeak's voice variants: those move the formants, so the scale would no longer be known.
ACCENTS = ("en-us", "en", "en-gb-x-rp", "en-us-nyc", "en-gb-x-gbclan", "en-029")

_SYNCHRONOUS, _RATE, _PITCH, _RANGE = 2, 1, 3, 4
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p)


class Voice(NamedTuple):
    accent: str
    warp: float  # every frequency is divided by it
    pitch: int  # eSpeak's 0 to 99, before that
    words_per_minute: int


class _Library:
    def __init__(self) -> None:
        loader = import_extra("espeakng_loader", "demo")
        self.calls: Any = ctypes.CDLL(loader.get_library_path())
        # eSpeak cuts off a long path to its data, so it gets a short link.
        self._link = tempfile.TemporaryDirectory()
        os.symlink(loader.get_data_path(), f"{self._link.name}/espeak-ng-data")
        self.rate = self.calls.espeak_Initialize(_SYNCHRONOUS, 0, os.fsencode(self._link.name), 0)
        require(self.rate > 0, "eSpeak NG did not start.")
        self.pieces: list[bytes] = []
        self._callback = _CALLBACK(self._receive)
        self.calls.espeak_SetSynthCallback(self._callback)

    def _receive(self, samples: Any, count: int, _: object) -> int:
        if samples and count:
            self.pieces.append(ctypes.string_at(samples, 2 * count))
        return 0


_library = cache(_Library)


def speak(text: str, voice: Voice, rate: int) -> np.ndarray:
    """Samples on the scale of 16-bit integers."""
    library, encoded = _library(), text.lower().encode()
    require(library.calls.espeak_SetVoiceByName(voice.accent.encode()) == 0, f"eSpeak NG has no voice {voice.accent}.")
    # Playing the result faster shortens the vocal tract, so it is spoken that much slower.
    for parameter, value in ((_RATE, round(voice.words_per_minute * voice.warp)), (_PITCH, voice.pitch), (_RANGE, 60)):
        library.calls.espeak_SetParameter(parameter, value, 0)
    library.calls.espeak_ng_SetRandSeed(ctypes.c_long(1))  # by default it is the time
    library.pieces.clear()
    library.calls.espeak_Synth(encoded, ctypes.c_size_t(len(encoded) + 1), 0, 1, 0, 0, None, None)
    samples = np.frombuffer(b"".join(library.pieces), np.int16).astype(np.float32)
    return resample(samples, 50 * round(library.rate / voice.warp / 50), rate)
