"""Audio behind `wav.scp` and `segments`. The format is told by the content, never by the name."""

from __future__ import annotations

import io
import math
import re
import struct
from pathlib import Path

import numpy as np

from ...support.errors import VtlnError, require
from ...warping.config import FeatureConfig
from ..tables.streams import check_entry_allowed, open_input, split_offset
from .datadir import Utterance

MAX_SAMPLES = 1 << 30  # over all channels: 18 hours of mono at 16 kHz
MAX_SAMPLE_RATE = 768_000
MAX_OVERSHOOT = 0.5  # seconds that a segment may run past its recording, as in extract-segments

_FULL_SCALE = 32768
_BLOCK_SAMPLES = 1 << 20
_SPHERE_HEADER_BYTES = 1024

# A WAV file is one chunk named RIFF: the word WAVE, then further chunks, of which `data` holds the samples.
_CHUNK_HEADER = struct.Struct("<4sI")  # a chunk's name, and the length of what follows
_FIRST_INNER_CHUNK = 12


def _is_unknown_length(claimed: int) -> bool:
    """Whether this is what a program that writes to a pipe puts where the length belongs."""
    return (
        claimed in (0, 0x7FFFFFFF, 0x80000000)
        or 0x7FFFEF00 < claimed <= 0x7FFFF000  # sox's, which it may round down to whole samples
        or claimed > 0xFFFFFF00
    )


def _with_true_length(data: bytes) -> bytes:
    """Mend the header of a streamed WAV, and refuse one that is really cut short."""
    position = _FIRST_INNER_CHUNK
    while position + _CHUNK_HEADER.size <= len(data):
        name, claimed = _CHUNK_HEADER.unpack_from(data, position)
        start = position + _CHUNK_HEADER.size
        if name == b"data":
            present = len(data) - start
            if _is_unknown_length(claimed):
                riff_header = _CHUNK_HEADER.pack(b"RIFF", len(data) - _CHUNK_HEADER.size)
                data_header = _CHUNK_HEADER.pack(b"data", present)
                return riff_header + data[_CHUNK_HEADER.size : position] + data_header + data[start:]
            require(
                claimed <= present, f"the WAV header claims {claimed} bytes, but there are {present}: it is truncated."
            )
            break
        position = start + claimed + claimed % 2  # chunks are padded to an even length
    return data


def _sphere_to_wav(data: bytes) -> bytes:
    import desphere

    header = data[:_SPHERE_HEADER_BYTES]
    numbers = dict(re.findall(rb"(sample_count|channel_count) -i (\d{1,18})", header))
    claimed = int(numbers.get(b"sample_count", 0)) * int(numbers.get(b"channel_count", 1))
    require(claimed <= MAX_SAMPLES, f"the SPHERE header claims {claimed} samples; the limit is {MAX_SAMPLES}.")
    try:
        return bytes(desphere.transcode_bytes(data))
    except (desphere.DesphereError, ValueError, IndexError, OverflowError, MemoryError) as error:
        raise VtlnError(f"cannot decode the SPHERE file: {error}") from error


def decode_audio(data: bytes) -> tuple[np.ndarray, int]:
    """(samples, channels) on the scale of 16-bit integers, and the sample rate."""
    import soundfile

    if data.startswith(b"NIST_1A"):
        data = _sphere_to_wav(data)
    if data.startswith(b"RIFF"):
        data = _with_true_length(data)
    try:
        with soundfile.SoundFile(io.BytesIO(data)) as sound:
            claimed = sound.frames
            rate = sound.samplerate
            require(
                claimed * sound.channels <= MAX_SAMPLES and rate <= MAX_SAMPLE_RATE,
                f"the header claims {claimed} samples at {rate} Hz;"
                f" the limits are {MAX_SAMPLES} and {MAX_SAMPLE_RATE} Hz.",
            )
            # In blocks, so that memory follows the data and not the header.
            blocks = [sound.read(min(claimed, _BLOCK_SAMPLES), "float32", always_2d=True)]
            while len(blocks[-1]) == _BLOCK_SAMPLES:
                blocks.append(sound.read(_BLOCK_SAMPLES, "float32", always_2d=True))
    except soundfile.SoundFileError as error:
        cause = getattr(error, "error_string", error)
        raise VtlnError(f"not WAV, FLAC or SPHERE audio, or damaged: {cause}") from error
    samples = np.concatenate(blocks)
    require(len(samples) == claimed, f"the audio ends after {len(samples)} of {claimed} samples: it is truncated.")
    require(np.abs(samples).max(initial=0) < 1e6, "the audio holds NaN, infinity or values far beyond full scale.")
    samples *= _FULL_SCALE
    return samples, rate


def encode_wav(samples: np.ndarray, rate: int) -> bytes:
    """One channel as 16-bit WAV."""
    import soundfile

    integers = samples.round().clip(-_FULL_SCALE, _FULL_SCALE - 1).astype(np.int16)
    stream = io.BytesIO()
    soundfile.write(stream, integers, rate, format="WAV")
    return stream.getvalue()


def resample(samples: np.ndarray, rate: int, wanted: int) -> np.ndarray:
    from scipy.signal import resample_poly

    common = math.gcd(rate, wanted)
    return np.asarray(resample_poly(samples, wanted // common, rate // common), np.float32)


def _read_audio_bytes(entry: str) -> bytes:
    check_entry_allowed(entry)
    _, offset = split_offset(entry)
    with open_input(entry) as stream:
        header = stream.read(_CHUNK_HEADER.size)
        if offset is None or len(header) < _CHUNK_HEADER.size:
            return header + stream.read()
        # In an archive the next recording follows, so read only what the RIFF header claims.
        _, length = _CHUNK_HEADER.unpack(header)
        return header + stream.read(length)


class AudioReader:
    """The samples of utterances. It keeps the last recording, which the next segment is likely to want."""

    def __init__(self, table: Path | str, config: FeatureConfig, channel: int | None = None) -> None:
        self._table = table
        self._config = config
        self._channel = channel
        self._last_entry: str | None = None
        self._last_recording = np.zeros(0, np.float32)

    def samples(self, utterance: Utterance) -> np.ndarray:
        try:
            if utterance.entry != self._last_entry:
                self._last_recording = self._read(utterance.entry)
                self._last_entry = utterance.entry
            return self._cut(self._last_recording, utterance.segment)
        except VtlnError as error:
            raise VtlnError(f"{self._table}: utterance {utterance.key} ({utterance.entry}): {error}") from error

    def _read(self, entry: str) -> np.ndarray:
        samples, rate = decode_audio(_read_audio_bytes(entry))
        return self._at_configured_rate(self._choose_channel(samples), rate)

    def _choose_channel(self, samples: np.ndarray) -> np.ndarray:
        channels = samples.shape[1]
        if self._channel is None:
            require(channels == 1, f"it has {channels} channels. Choose one with --channel=0.")
            return samples[:, 0]
        require(0 <= self._channel < channels, f"there is no channel {self._channel} among its {channels}.")
        return samples[:, self._channel]

    def _at_configured_rate(self, samples: np.ndarray, rate: int) -> np.ndarray:
        wanted = self._config.sample_frequency
        if rate == wanted:
            return samples
        if rate > wanted:
            option = "--allow-downsample"
            is_allowed = self._config.allow_downsample
        else:
            option = "--allow-upsample"
            is_allowed = self._config.allow_upsample
        require(
            is_allowed,
            f"its sample rate is {rate} Hz, but the configuration has --sample-frequency={wanted:g}."
            f" Correct that, or add {option}=true to it.",
        )
        return resample(samples, rate, round(wanted))

    def _cut(self, samples: np.ndarray, segment: tuple[float, float] | None) -> np.ndarray:
        if not segment:
            return samples
        rate = self._config.sample_frequency
        start, end = segment
        duration = len(samples) / rate
        require(
            start < duration and end <= duration + MAX_OVERSHOOT,
            f"the segment from {start:g} to {end:g} s lies outside the recording of {duration:g} s.",
        )
        first = int(start * rate + 0.5)
        stop = len(samples) if end == -1 else int(end * rate + 0.5)
        return samples[first:stop]
