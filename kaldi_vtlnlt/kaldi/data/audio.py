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
# What programs that write to a pipe put where the length belongs.
_UNKNOWN_LENGTHS = (0, 0xFFFFFFFF, 0x7FFFF000, 0x7FFFFFFF, 0x80000000)


def _with_true_length(data: bytes) -> bytes:
    """Mend the header of a streamed WAV, and refuse one that is really cut short."""
    position = 12
    while position + 8 <= len(data):
        name, claimed = struct.unpack_from("<4sI", data, position)
        position += 8
        if name == b"data":
            present = len(data) - position
            if claimed in _UNKNOWN_LENGTHS or 0x7FFFEF00 < claimed < 0x7FFFF000 or claimed > 0xFFFFFF00:
                sizes = struct.pack("<I", len(data) - 8), struct.pack("<I", present)
                return data[:4] + sizes[0] + data[8 : position - 4] + sizes[1] + data[position:]
            require(
                claimed <= present, f"the WAV header claims {claimed} bytes, but there are {present}: it is truncated."
            )
            break
        position += claimed + claimed % 2
    return data


def _sphere_to_wav(data: bytes) -> bytes:
    import desphere

    header = data[:1024]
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
            claimed, rate = sound.frames, sound.samplerate
            require(
                claimed * sound.channels <= MAX_SAMPLES and rate <= MAX_SAMPLE_RATE,
                f"the header claims {claimed} samples at {rate} Hz;"
                f" the limits are {MAX_SAMPLES} and {MAX_SAMPLE_RATE} Hz.",
            )
            # In blocks, so that memory follows the data and not the header.
            blocks = [sound.read(min(claimed, 1 << 20), "float32", always_2d=True)]
            while len(blocks[-1]) == 1 << 20:
                blocks.append(sound.read(1 << 20, "float32", always_2d=True))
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

    stream = io.BytesIO()
    soundfile.write(stream, samples.round().clip(-_FULL_SCALE, _FULL_SCALE - 1).astype(np.int16), rate, format="WAV")
    return stream.getvalue()


def resample(samples: np.ndarray, rate: int, wanted: int) -> np.ndarray:
    from scipy.signal import resample_poly

    common = math.gcd(rate, wanted)
    return np.asarray(resample_poly(samples, wanted // common, rate // common), np.float32)


class AudioReader:
    """The samples of utterances. It keeps the last recording, which the next segment is likely to want."""

    def __init__(self, table: Path | str, config: FeatureConfig, channel: int | None = None) -> None:
        self._table, self._config, self._channel = table, config, channel
        self._last: tuple[str, np.ndarray] | None = None

    def samples(self, utterance: Utterance) -> np.ndarray:
        try:
            if not self._last or self._last[0] != utterance.entry:
                self._last = utterance.entry, self._read(utterance.entry)
            return self._cut(self._last[1], utterance.segment)
        except VtlnError as error:
            raise VtlnError(f"{self._table}: utterance {utterance.key} ({utterance.entry}): {error}") from error

    def _read(self, entry: str) -> np.ndarray:
        check_entry_allowed(entry)
        with open_input(entry) as stream:
            data = stream.read(8)
            in_archive = split_offset(entry)[1] is not None and len(data) == 8
            data += stream.read(struct.unpack("<4sI", data)[1] if in_archive else -1)
        samples, rate = decode_audio(data)
        channels, config = samples.shape[1], self._config
        require(self._channel is not None or channels == 1, f"it has {channels} channels. Choose one with --channel=0.")
        require(0 <= (self._channel or 0) < channels, f"there is no channel {self._channel} among its {channels}.")
        samples = samples[:, self._channel or 0]
        if rate == config.sample_frequency:
            return samples
        way = "down" if rate > config.sample_frequency else "up"
        require(
            getattr(config, f"allow_{way}sample"),
            f"its sample rate is {rate} Hz, but the configuration has --sample-frequency={config.sample_frequency:g}."
            f" Correct that, or add --allow-{way}sample=true to it.",
        )
        return resample(samples, rate, round(config.sample_frequency))

    def _cut(self, samples: np.ndarray, segment: tuple[float, float] | None) -> np.ndarray:
        if not segment:
            return samples
        rate = self._config.sample_frequency
        (start, end), duration = segment, len(samples) / rate
        require(
            start < duration and end <= duration + MAX_OVERSHOOT,
            f"the segment from {start:g} to {end:g} s lies outside the recording of {duration:g} s.",
        )
        return samples[int(start * rate + 0.5) : None if end == -1 else int(end * rate + 0.5)]
