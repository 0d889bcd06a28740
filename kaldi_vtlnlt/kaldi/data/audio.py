"""Audio behind `wav.scp` and `segments`. The format is told by the content, never by the name."""

from __future__ import annotations

import io
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...support.errors import RefusedError, VtlnError, require
from ...warping.config import FeatureConfig
from .audio_headers import MAX_SAMPLES, Length, mend_header
from .datadir import Utterance
from .recordings import RawRecording, load_recording
from .skipping import current_faults

MAX_SAMPLE_RATE = 768_000
# In seconds, as in extract-segments.
MAX_OVERSHOOT = 0.5  # how far a segment may run past its recording
MIN_SEGMENT = 0.1

_FULL_SCALE = 32768
_BLOCK_SAMPLES = 1 << 20
_UNKNOWN_FRAMES = 1 << 62  # libsndfile reports at least this for a stream of unknown length
_MAX_ARRAY_CHANNELS = 8  # a wider array is more likely a matrix of features
_TRUNCATED = "the audio is shorter than its header says: it is truncated."


class _Recording(NamedTuple):
    samples: np.ndarray  # (samples, channels), on the scale of 16-bit integers
    rate: int
    length: Length


def decode_audio(data: bytes, name: str = "") -> tuple[np.ndarray, int]:
    """(samples, channels) on the scale of 16-bit integers, and the sample rate.

    A truncated file is an error, but within `skipping_bad_audio` a warning about `name`.
    """
    recording = _decode(data)
    _check_length(recording, name)
    return recording.samples, recording.rate


def _check_length(recording: _Recording, name: str) -> None:
    if recording.length is Length.SHORT:
        require(len(recording.samples), _TRUNCATED)
        _tolerate(name, _TRUNCATED, "recordings are shorter than their header says, and may be truncated")


def _decode(data: bytes) -> _Recording:
    import soundfile

    class Stream(soundfile.SoundFile):  # type: ignore[misc]
        def seekable(self) -> bool:
            return False  # else soundfile seeks after each read, which fails in FLAC that lacks its true length

    data, length = mend_header(data)
    try:
        with Stream(io.BytesIO(data)) as sound:
            rate, claimed, is_flac = sound.samplerate, sound.frames, sound.format == "FLAC"
            require(rate <= MAX_SAMPLE_RATE, f"the header claims {rate} Hz; the limit is {MAX_SAMPLE_RATE} Hz.")
            samples, broke_off = _read_samples(sound)
    except soundfile.SoundFileError as error:
        cause = getattr(error, "error_string", error)
        raise VtlnError(f"not WAV, FLAC or SPHERE audio, or damaged: {cause}") from error
    if broke_off or len(samples) < claimed < _UNKNOWN_FRAMES:
        length = Length.SHORT
    elif length is None:
        # For other formats, such as Ogg, libsndfile takes the length from the data that is there.
        length = Length.WHOLE if is_flac and len(samples) == claimed else Length.UNKNOWN
    return _Recording(_on_integer_scale(samples), rate, length)


def _read_samples(sound: Any) -> tuple[np.ndarray, bool]:
    """All that can be decoded, and whether an error ended it. In blocks, so that memory follows the data."""
    import soundfile

    blocks = [np.zeros((0, sound.channels), np.float32)]
    count = 0
    while count < sound.frames:
        wanted = min(sound.frames - count, _BLOCK_SAMPLES // sound.channels)
        block = np.full((wanted, sound.channels), np.nan, np.float32)
        try:
            blocks.append(sound.read(out=block))
        except soundfile.SoundFileError:
            decoded = block[~np.isnan(block[:, 0])]
            if len(decoded) == wanted or count + len(decoded) == 0:
                raise  # the damage is not at the end
            return np.concatenate([*blocks, decoded]), True
        count += len(blocks[-1])
        require(count * sound.channels <= MAX_SAMPLES, f"the audio is too long; the limit is {MAX_SAMPLES} samples.")
        if len(blocks[-1]) < wanted:
            break
    return np.concatenate(blocks), False


def _on_integer_scale(samples: np.ndarray) -> np.ndarray:
    require(np.abs(samples).max(initial=0) < 1e6, "the audio holds NaN, infinity or values far beyond full scale.")
    samples *= _FULL_SCALE
    return samples


def _decode_array(data: bytes) -> np.ndarray:
    """(samples, channels) from a NumPy file of 16-bit integers, or of floats with a full scale of 1."""
    from tokenize import TokenError

    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError, SyntaxError, TokenError) as error:
        raise VtlnError(f"cannot read the NumPy array: {error}") from error
    if array.ndim == 1:
        array = array[:, None]
    is_audio = array.ndim == 2 and array.shape[1] <= _MAX_ARRAY_CHANNELS
    if is_audio and array.dtype.kind == "f":
        return _on_integer_scale(array.astype(np.float32))
    require(is_audio and array.dtype == np.int16, f"an array of {array.dtype} and shape {array.shape} is no audio.")
    return np.asarray(array, np.float32)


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


class AudioReader:
    """The samples of utterances. It keeps the last recording, which the next segment is likely to want."""

    def __init__(self, table: Path | str, config: FeatureConfig, channel: int | None = None) -> None:
        require(channel is None or channel >= -1, f"--channel={channel} is no channel. They count from 0.")
        self._table = table
        self._config = config
        self._channel = None if channel == -1 else channel  # -1 is Kaldi's word for none
        self._last_entry: str | None = None
        self._last_recording: np.ndarray | VtlnError = np.zeros((0, 1), np.float32)

    def samples(self, utterance: Utterance) -> np.ndarray:
        """One channel at the configuration's rate. Within `skipping_bad_audio`, a bad utterance has no samples."""
        faults = current_faults()
        if faults:
            faults.tried.add(utterance.key)
        try:
            if utterance.fault:
                raise VtlnError(utterance.fault)
            return self._cut(self._choose_channel(self._recording(utterance), utterance), utterance)
        except VtlnError as error:
            message = utterance.fault or f"{self._table}: utterance {utterance.key} ({utterance.entry}): {error}"
            if not faults or isinstance(error, RefusedError):
                raise VtlnError(message) from error
            faults.skipped[utterance.key] = message
            return np.zeros(0, np.float32)

    def _recording(self, utterance: Utterance) -> np.ndarray:
        """(samples, channels). An error is kept too, so that a bad recording is not read again for each segment."""
        if utterance.entry != self._last_entry:
            try:
                self._last_recording = self._read(utterance)
            except RefusedError:
                raise
            except VtlnError as error:
                faults = current_faults()
                if faults and faults.needs_every_recording:
                    raise RefusedError(f"{error} To skip such recordings, write scp,p: or ark,p:.") from error
                self._last_recording = error
            self._last_entry = utterance.entry
        if isinstance(self._last_recording, VtlnError):
            raise self._last_recording.with_traceback(None)
        return self._last_recording

    def _read(self, utterance: Utterance) -> np.ndarray:
        raw = load_recording(utterance.entry) if utterance.audio is None else RawRecording(utterance.audio)
        failure = f"its command failed with status {raw.failure}."
        try:
            recording = self._decode(raw.data, utterance)
        except VtlnError as error:
            if raw.failure:
                raise VtlnError(failure) from error  # which explains it better
            raise

        if raw.failure:
            # Kaldi uses whatever such a command wrote. That is safe only if the header vouches for it.
            require(recording.length is Length.WHOLE, f"{failure} The audio may be cut short.")
            _tolerate(utterance.key, failure, "a stage of the command failed, but the audio seems whole and is used")
        _check_length(recording, utterance.key)
        return self._at_configured_rate(recording.samples, recording.rate)

    def _decode(self, data: bytes, utterance: Utterance) -> _Recording:
        if not data.startswith(np.lib.format.MAGIC_PREFIX):
            return _decode(data)
        samples = _decode_array(data)
        rate = round(self._config.sample_frequency)
        _tolerate(
            utterance.key,
            "a NumPy array has no sample rate.",
            f"arrays have no sample rate, and are taken as {rate} Hz",
        )
        return _Recording(samples, rate, Length.WHOLE)

    def _choose_channel(self, samples: np.ndarray, utterance: Utterance) -> np.ndarray:
        channels = samples.shape[1]
        channel = self._channel if utterance.channel is None else utterance.channel
        if channel is None and channels > 1:
            problem = f"it has {channels} channels. Choose one with --channel=0"
            if utterance.segment:  # as in extract-segments: in a call, each side is another speaker
                raise RefusedError(f"{problem}, or in a fifth column of segments.")
            _tolerate(
                utterance.key, f"{problem}.", "recordings have several channels; with no --channel the first is taken"
            )
        channel = channel or 0
        require(channel < channels, f"there is no channel {channel} among its {channels}.")
        return samples[:, channel]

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

    def _cut(self, samples: np.ndarray, utterance: Utterance) -> np.ndarray:
        if not utterance.segment:
            return samples
        rate = self._config.sample_frequency
        start, end = utterance.segment
        duration = len(samples) / rate
        require(
            start < duration and end <= duration + MAX_OVERSHOOT,
            f"the segment from {start:g} to {end:g} s lies outside the recording of {duration:g} s.",
        )
        first = int(start * rate + 0.5)
        stop = len(samples) if end == -1 else int(end * rate + 0.5)
        segment = samples[first:stop]
        # Nothing is wrong with such audio, so where nothing may be skipped it is kept.
        if current_faults() and len(segment) < int(MIN_SEGMENT * rate):
            raise VtlnError(f"the segment is shorter than {MIN_SEGMENT} s. Only --strict keeps such segments.")
        return segment


def _tolerate(name: str, error: str, warning: str) -> None:
    """A lesser problem: a warning for all the utterances that share it, or under `--strict` an error."""
    faults = current_faults()
    if not faults:
        raise VtlnError(error)
    faults.doubts.setdefault(warning, []).append(name)
