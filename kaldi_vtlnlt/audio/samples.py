"""Audio samples: decoding a whole recording, resampling, writing WAV, and detecting poor recording quality."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np

from ..support.errors import require
from ..support.spool import Bytes
from ..warping.config import FeatureConfig
from .codecs import FULL_SCALE, NO_END, Sound, open_sound
from .faults import current_faults, record_warning
from .headers import MAX_SAMPLES, Length

_FRAME_SECONDS = 0.032
_MIN_FRAMES = 10
_SPEECH_RANGE = 1e-3  # a frame within 30 dB of the loudest counts as speech

# None of the 2,120 speechocean762 utterances that the tests use comes close to these thresholds.
_QUIET_DB = -40.0  # level of the loudest 0.1 s, relative to full scale; the corpus has -32 or more
_CLIPPED_SHARE = 0.02  # fraction of the speech samples; the corpus has at most 0.0003
_TELEPHONE_DB = -33.0  # power of _ABOVE_TELEPHONE relative to _TOP_OF_TELEPHONE; the corpus has -30 or more
_TOP_OF_TELEPHONE = (3000, 3500)  # Hz
_ABOVE_TELEPHONE = (4700, 7000)
_OTHER_CHANNEL_DB = 15.0  # two microphones on one speaker differ by less, unless one is far away or switched off
_TRUNCATED = "the audio is shorter than its header says: it is truncated or damaged."


def find_flaws(samples: np.ndarray, rate: int, config: FeatureConfig) -> list[str]:
    """Return quality warnings for one channel of audio: low sample rate, low level, clipping or telephone bandwidth.

    `config` is the model's feature configuration. Each warning is worded for several recordings ("recordings are
    heavily clipped"), because it is logged once for all the recordings that have the flaw.
    """
    flaws = []
    wanted = round(config.sample_frequency)
    if rate < wanted:
        flaws.append(f"recordings have a rate below the model's {wanted} Hz, so they lack frequencies that it needs")
    frames = _frames(samples, rate)
    if frames is None:
        return flaws

    powers = frames.var(axis=1)
    loud_power = _loud_power(powers)
    if loud_power < FULL_SCALE**2 * 10 ** (_QUIET_DB / 10):
        return [*flaws, "recordings are very quiet or silent; record nearer to the microphone, or at a higher level"]

    speech = frames[powers > _SPEECH_RANGE * loud_power]
    if _clipped_share(speech) > _CLIPPED_SHARE:
        flaws.append("recordings are heavily clipped, which distorts the speech; record at a lower level")
    if rate >= wanted and config.top_freq > _ABOVE_TELEPHONE[0] and _is_telephone_band(speech, rate):
        flaws.append(
            "recordings have telephone bandwidth, with almost no energy above 4000 Hz, but the model's features go"
            f" up to {config.top_freq:g} Hz; a model for 8000 Hz audio is a better match"
        )
    return flaws


def has_far_louder_channel(samples: np.ndarray, rate: int, channel: int) -> bool:
    """Return whether the speech in (samples, channels) audio seems to be on another channel than `channel`."""
    if samples.shape[1] == 1 or (frames := _frames(samples, rate)) is None:
        return False
    powers = _loud_power(frames.var(axis=1))
    return bool(powers.max() > powers[channel] * 10 ** (_OTHER_CHANNEL_DB / 10))


def _frames(samples: np.ndarray, rate: int) -> np.ndarray | None:
    """Split the first axis of `samples` into frames. Return None if there are too few frames to judge."""
    size = round(_FRAME_SECONDS * rate)
    if not size or len(samples) < _MIN_FRAMES * size:
        return None
    return samples[: len(samples) // size * size].reshape(-1, size, *samples.shape[1:])


def _loud_power(powers: np.ndarray) -> np.ndarray:
    """Return the power of the third loudest frame, so that a click does not count."""
    return np.asarray(np.sort(powers, axis=0)[-3])


def _clipped_share(speech: np.ndarray) -> float:
    """Return the fraction of samples at full scale, or at the signal's peak if it was attenuated after clipping."""
    ceiling = min(0.999 * speech.max(), 0.98 * FULL_SCALE)
    floor = max(0.999 * speech.min(), -0.98 * FULL_SCALE)
    return float(np.mean((speech >= ceiling) | (speech <= floor)))


def _is_telephone_band(speech: np.ndarray, rate: int) -> bool:
    """Return whether the spectrum drops sharply above the telephone band. Muffled speech drops only gradually."""
    from scipy.fft import rfft, rfftfreq

    size = speech.shape[1]
    power = np.square(np.abs(rfft(speech * np.hanning(size).astype(np.float32)))).mean(axis=0)
    hz = rfftfreq(size, 1 / rate)
    inside, above = (power[(low <= hz) & (hz < high)].mean() for low, high in (_TOP_OF_TELEPHONE, _ABOVE_TELEPHONE))
    return bool(above < inside * 10 ** (_TELEPHONE_DB / 10))


def decode_audio(data: Bytes, name: str = "") -> tuple[np.ndarray, int]:
    """Decode a whole audio file. Return a (samples, channels) array on the 16-bit integer scale, and the sample rate.

    A truncated file is an error, except within `skipping_bad_audio`, where it causes a warning about `name`.
    """
    sound = open_sound(data)
    samples = join_blocks(sound.blocks(), np.zeros((0, sound.channels), np.float32))
    check_length(sound, name)
    return samples, sound.rate


def join_blocks(blocks: Iterable[np.ndarray], empty: np.ndarray) -> np.ndarray:
    kept = []
    size = 0
    for block in blocks:
        kept.append(block)
        size += block.size
        require(size <= MAX_SAMPLES, f"the audio is too long to load into memory; the limit is {MAX_SAMPLES} samples.")
    return np.concatenate([empty, *kept])


def check_length(sound: Sound, name: str) -> None:
    if sound.length is Length.SHORT:
        require(sound.frames, _TRUNCATED)
        tolerate(name, _TRUNCATED, "recordings are shorter than their header says, and may be truncated")


def tolerate(name: str, error: str, warning: str) -> None:
    """Handle an audio fault that leaves the utterance `name` usable, such as a truncated file.

    If audio faults are being collected, as within `skipping_bad_audio`, record `warning`; utterances with the same
    `warning` are reported together. Otherwise, and always with `--strict`, raise a `VtlnError` with the text `error`.
    """
    require(current_faults(), error)
    record_warning(name, warning)


def encode_wav(samples: np.ndarray, rate: int) -> bytes:
    """Encode one channel as 16-bit WAV."""
    stream = io.BytesIO()
    write_wav(stream, [samples], len(samples), rate)
    return stream.getvalue()


def write_wav(stream: BinaryIO, blocks: Iterable[np.ndarray], num_samples: int, rate: int) -> None:
    """Write blocks of mono samples to `stream` as 16-bit WAV. `num_samples` is the total length of the blocks."""
    import wave

    require(num_samples < 2**31 - 100, "the audio is too long for a WAV file. Cut it with a segments file.")
    with wave.open(stream, "wb") as file:
        file.setparams((1, 2, rate, num_samples, "NONE", ""))
        for samples in blocks:
            file.writeframesraw(samples.round().clip(-FULL_SCALE, FULL_SCALE - 1).astype(np.int16).tobytes())


def resample(samples: np.ndarray, rate: int, wanted: int) -> np.ndarray:
    from scipy.signal import resample_poly

    common = math.gcd(rate, wanted)
    return np.asarray(resample_poly(samples, wanted // common, rate // common), np.float32)


class Resampler:
    """Resamples a recording block by block, with exactly the result of `resample` on the whole recording.

    `up / down` is the ratio of the output rate to the input rate, in lowest terms. A block can therefore start at any
    multiple of `down` input samples, provided that it has a margin on both sides for the low-pass filter.
    """

    def __init__(self, rate: int, wanted: int) -> None:
        common = math.gcd(rate, wanted)
        self.up = wanted // common
        self.down = rate // common
        reach = 10 * max(self.up, self.down) // self.up + 2  # half-length of resample_poly's filter, in input samples
        self._margin = 0 if rate == wanted else math.ceil(reach / self.down) * self.down

    def source_span(self, start: int, stop: int) -> tuple[int, int]:
        """Return the range of input samples needed to compute the output samples from `start` to `stop`."""
        first = max(start // self.up * self.down - self._margin, 0)
        return first, min((stop + self.up - 1) // self.up * self.down + self._margin, NO_END)

    def convert(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        if not self._margin:
            yield from blocks
            return
        held = np.zeros(0, np.float32)
        done = 0  # number of output samples of `held` that were already yielded
        for block in blocks:
            safe = (len(held) - self._margin) // self.down * self.down
            if safe > self._margin:
                yield resample(held, self.down, self.up)[done : safe // self.down * self.up]
                held = held[safe - self._margin :]
                done = self._margin // self.down * self.up
            held = np.concatenate([held, block])
        if len(held):
            yield resample(held, self.down, self.up)[done:]
