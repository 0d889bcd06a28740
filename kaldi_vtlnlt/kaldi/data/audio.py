"""The one reader of audio, behind `wav.scp` and `segments` or in a folder. The content tells the format.

entry -> bytes (`recordings.py`) -> blocks of samples (`decoding.py`) -> one channel -> the model's rate
"""

from __future__ import annotations

import io
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import BinaryIO, Final, Literal, NamedTuple

import numpy as np

from ...support.errors import RefusedError, VtlnError, require
from ...support.large_bytes import Bytes, hold
from ...warping.config import FeatureConfig
from ..tables.streams import open_file
from .audio_headers import MAX_SAMPLES, SIGNATURE_BYTES, Length, container_of
from .audio_quality import find_flaws
from .datadir import Utterance
from .decoding import FULL_SCALE, NO_END, ArraySound, Sound, open_sound
from .recordings import RawRecording, load_recording
from .skipping import current_faults, point_out

LOUDEST_CHANNEL: Final = "loudest"  # one side of a recording is often dead
ChannelChoice = int | Literal["loudest"] | None

# In seconds, as in extract-segments.
MAX_OVERSHOOT = 0.5  # how far a segment may run past its recording
MIN_SEGMENT = 0.1

# The loudest channel and the quality are judged on an utterance's opening.
_OPENING_SECONDS = 60
_OPENING_SAMPLES = 1 << 23  # over all channels
_TRUNCATED = "the audio is shorter than its header says: it is truncated or damaged."
_USUAL_ENDINGS = re.compile(
    r"\.(wave?|w64|rf64|bwf|flac|sph|nist|wv[12]?|aif[fc]?|au|snd|caf|og[agvx]|opus|spx|mp[234ag]|mpeg|mpga|m4[abrv]|aac"
    r"|3g[2ap]|3gpp|mov|web[am]|mk[av]|amr|awb|wm[av]|asf|avi|flv|m2?ts|ac3|ape|ds[s2]|gsm|pcm|raw|[au]law)",
    re.IGNORECASE,
)


def looks_like_audio(path: Path) -> bool:
    """Tell whether a file is audio or video by its first bytes, or is meant to be by its ending."""
    if _USUAL_ENDINGS.fullmatch(path.suffix):
        return True  # if it is damaged, reading it will say so
    try:
        if not path.is_file():
            return False  # opening a named pipe would wait
        with open(path, "rb") as stream:
            return container_of(stream.read(SIGNATURE_BYTES)) is not None
    except OSError:
        return False


def recording_seconds(path: str, may_decode: bool) -> float | None:
    """Give the length of a plain file by its header, or else by decoding its start. None stands for unknown."""
    import soundfile

    if not os.path.isfile(path):
        return None
    with suppress(soundfile.SoundFileError, OSError, VtlnError), open_file(path) as stream:
        if container_of(stream.read(SIGNATURE_BYTES)) in ("WAV", "FLAC"):
            with suppress(soundfile.SoundFileError):
                header = soundfile.info(os.fsencode(path))
                return header.duration if 0 < header.frames < NO_END else None
        if may_decode:
            stream.seek(0)
            sound = open_sound(hold(stream))
            return sound.frames / sound.rate if 0 < sound.frames < NO_END else None
    return None


def decode_audio(data: Bytes, name: str = "") -> tuple[np.ndarray, int]:
    """Decode a whole file to (samples, channels) on the scale of 16-bit integers, and give its sample rate.

    A truncated file is an error, but within `skipping_bad_audio` a warning about `name`.
    """
    sound = open_sound(data)
    samples = _join(sound.blocks(), np.zeros((0, sound.channels), np.float32))
    _check_length(sound, name)
    return samples, sound.rate


def _join(blocks: Iterable[np.ndarray], empty: np.ndarray) -> np.ndarray:
    kept = []
    size = 0
    for block in blocks:
        kept.append(block)
        size += block.size
        require(size <= MAX_SAMPLES, f"the audio is too long to be held whole; the limit is {MAX_SAMPLES} samples.")
    return np.concatenate([empty, *kept])


def _check_length(sound: Sound, name: str) -> None:
    if sound.length is Length.SHORT:
        require(sound.frames, _TRUNCATED)
        _tolerate(name, _TRUNCATED, "recordings are shorter than their header says, and may be truncated")


def _tolerate(name: str, error: str, warning: str) -> None:
    """Note a lesser problem, for one warning about all the utterances that share it. Under `--strict`, raise it."""
    require(current_faults(), error)
    point_out(name, warning)


def encode_wav(samples: np.ndarray, rate: int) -> bytes:
    """Encode one channel as 16-bit WAV."""
    stream = io.BytesIO()
    write_wav(stream, [samples], len(samples), rate)
    return stream.getvalue()


def write_wav(stream: BinaryIO, blocks: Iterable[np.ndarray], num_samples: int, rate: int) -> None:
    """Write the same from blocks, which have so many samples in all."""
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


class _Resampler:
    """Gives in blocks exactly the samples that `resample` gives for a whole recording.

    `down` samples make `up` new ones. So a block may start at any multiple of `down`, if it has a margin on both sides.
    """

    def __init__(self, rate: int, wanted: int) -> None:
        common = math.gcd(rate, wanted)
        self.up = wanted // common
        self.down = rate // common
        reach = 10 * max(self.up, self.down) // self.up + 2  # of resample_poly's filter
        self._margin = 0 if rate == wanted else math.ceil(reach / self.down) * self.down

    def source_span(self, start: int, stop: int) -> tuple[int, int]:
        """Find the samples that the new ones from `start` to `stop` are made from."""
        first = max(start // self.up * self.down - self._margin, 0)
        return first, min((stop + self.up - 1) // self.up * self.down + self._margin, NO_END)

    def convert(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        if not self._margin:
            yield from blocks
            return
        held = np.zeros(0, np.float32)
        done = 0  # so many new samples of `held` were given already
        for block in blocks:
            safe = (len(held) - self._margin) // self.down * self.down
            if safe > self._margin:
                yield resample(held, self.down, self.up)[done : safe // self.down * self.up]
                held = held[safe - self._margin :]
                done = self._margin // self.down * self.up
            held = np.concatenate([held, block])
        if len(held):
            yield resample(held, self.down, self.up)[done:]


class Excerpt(NamedTuple):
    """An utterance's samples, or the first of them."""

    samples: np.ndarray  # one channel, on the scale of 16-bit integers; none if the utterance is skipped
    is_whole: bool


class AudioReader:
    """Reads the samples of utterances. It keeps the last recording open, which the next segment is likely to want.

    Within `skipping_bad_audio` a bad utterance is noted, and has no samples.

    Args:
        table: The wav.scp, for messages. If it is a folder, entries are plain paths, and `as_recorded` holds.
        config: Gives the sample rate, and whether another may be converted to it.
        channel: A number or `LOUDEST_CHANNEL`, for utterances that name no channel of their own.
        as_recorded: Nobody prepared the audio for the model. Convert any rate, and point out poor quality.
    """

    def __init__(
        self, table: Path | str, config: FeatureConfig, channel: ChannelChoice = None, as_recorded: bool = False
    ) -> None:
        require(not isinstance(channel, int) or channel >= -1, f"--channel={channel} is no channel. They count from 0.")
        self.rate = round(config.sample_frequency)
        self._table = table
        self._is_folder = os.path.isdir(table)
        self._as_recorded = as_recorded or self._is_folder
        self._config = config
        self._channel = None if channel == -1 else channel  # -1 is Kaldi's word for none
        self._last_entry: str | None = None
        self._last_sound: Sound | VtlnError | None = None
        self._last_failure = 0  # the status of its command

    def samples(self, utterance: Utterance) -> np.ndarray:
        """Read one channel at the configuration's rate."""
        return self.excerpt(utterance, math.inf).samples

    def excerpt(self, utterance: Utterance, seconds: float) -> Excerpt:
        """Read as `samples` does, but at most the first `seconds`."""
        nothing = np.zeros(0, np.float32)
        wanted = round(min(seconds * self.rate, NO_END))
        with self._skipping_if_bad(utterance):
            samples = _join(self._read(utterance, wanted + 1), nothing)
            if self._as_recorded:  # whoever makes 16 bits of them need not clip
                samples *= FULL_SCALE / max(np.abs(samples).max(initial=0), FULL_SCALE)
            return Excerpt(samples[:wanted], len(samples) <= wanted)
        return Excerpt(nothing, is_whole=True)

    def blocks(self, utterance: Utterance) -> Iterator[np.ndarray]:
        """Read as `samples` does, in bounded memory. A fault may show late, so ask `was_skipped` at the end."""
        with self._skipping_if_bad(utterance):
            yield from self._read(utterance, NO_END)

    @contextmanager
    def _skipping_if_bad(self, utterance: Utterance) -> Iterator[None]:
        faults = current_faults()
        if faults:
            faults.tried.add(utterance.key)
        try:
            yield
        except VtlnError as error:
            message = utterance.fault or self._describe(error, utterance)
            if not faults or isinstance(error, RefusedError):
                raise VtlnError(message) from error
            faults.skipped[utterance.key] = message

    def _describe(self, error: VtlnError, utterance: Utterance) -> str:
        if not self._is_folder:
            return f"{self._table}: utterance {utterance.key} ({utterance.entry}): {error}"
        return str(error) if str(error).startswith(utterance.entry) else f"{utterance.entry}: {error}"

    def _name(self, utterance: Utterance) -> str:
        return utterance.entry if self._is_folder else utterance.key

    def _read(self, utterance: Utterance, limit: int) -> Iterator[np.ndarray]:
        """Choose the channel, and yield its first `limit` samples."""
        if utterance.fault:
            raise VtlnError(utterance.fault)
        with _faults_of_recording():
            sound = self._open(utterance)
            self._check(sound, utterance)
        start, stop = self._span(utterance)
        resampler = _Resampler(sound.rate, self.rate)
        first, last = resampler.source_span(start, max(stop, start + 1))
        blocks = self._decode(sound, first, last, utterance)

        opening = np.zeros((0, sound.channels), np.float32)
        if self._as_recorded or self._channel == LOUDEST_CHANNEL:
            opening, blocks = _peek(blocks, sound)
        channel = self._choose_channel(opening, utterance)
        if self._as_recorded:
            for flaw in find_flaws(opening[:, channel], sound.rate, self._config):
                point_out(self._name(utterance), flaw)

        converted = resampler.convert(block[:, channel] for block in blocks)
        position = first // resampler.down * resampler.up
        yield from self._cut(converted, position, limit, sound, utterance)

    def _open(self, utterance: Utterance) -> Sound:
        """Open the recording. An error is kept too, so that a bad one is not read again for each segment."""
        if utterance.entry != self._last_entry or self._last_sound is None:
            self._last_entry = utterance.entry
            self._last_sound = None  # which frees its memory or its scratch file first
            self._last_failure = 0
            try:
                data, self._last_failure = self._load(utterance)
                is_array = data[:6] == np.lib.format.MAGIC_PREFIX
                self._last_sound = ArraySound(data, self.rate) if is_array else open_sound(data)
            except VtlnError as error:
                # A command's failure explains it better.
                self._last_sound = VtlnError(_command_failed(self._last_failure)) if self._last_failure else error
        if isinstance(self._last_sound, VtlnError):
            raise self._last_sound.with_traceback(None)
        return self._last_sound

    def _load(self, utterance: Utterance) -> RawRecording:
        if utterance.audio is not None:
            return RawRecording(utterance.audio)
        if not self._is_folder:
            return load_recording(utterance.entry)
        require(os.path.isfile(utterance.entry) or not os.path.exists(utterance.entry), "it is no plain file.")
        with open_file(utterance.entry) as stream:
            return RawRecording(hold(stream))

    def _check(self, sound: Sound, utterance: Utterance) -> None:
        name = self._name(utterance)
        if self._last_failure:
            # Kaldi uses whatever such a command wrote. That is safe only if the header vouches for it.
            failure = _command_failed(self._last_failure)
            require(sound.length is Length.WHOLE, f"{failure} The audio may be cut short.")
            _tolerate(name, failure, "a stage of the command failed, but the audio seems whole and is used")
        _check_length(sound, name)
        require(sound.frames or not self._is_folder, "it has no samples.")
        if isinstance(sound, ArraySound):
            warning = f"arrays have no sample rate, and are taken as {self.rate} Hz"
            _tolerate(name, "a NumPy array has no sample rate.", warning)
        if sound.full_scale != 1:
            point_out(name, "recordings hold floats far beyond full scale, and are scaled down")

        wanted = self._config.sample_frequency
        if sound.rate > wanted:
            option, is_allowed = "--allow-downsample", self._config.allow_downsample
        else:
            option, is_allowed = "--allow-upsample", self._config.allow_upsample
        require(
            sound.rate == wanted or is_allowed or self._as_recorded,
            f"its sample rate is {sound.rate} Hz, but the configuration has --sample-frequency={wanted:g}."
            f" Correct that, or add {option}=true to it.",
        )

    def _decode(self, sound: Sound, start: int, stop: int, utterance: Utterance) -> Iterator[np.ndarray]:
        with _faults_of_recording():
            length = sound.length
            yield from sound.blocks(start, stop)
            if sound.length is not length:  # a long recording shows its damage only now
                self._check(sound, utterance)

    def _choose_channel(self, opening: np.ndarray, utterance: Utterance) -> int:
        channels = opening.shape[1]
        channel = self._channel if utterance.channel is None else utterance.channel
        if channel == LOUDEST_CHANNEL:
            return int(np.argmax([samples.var() for samples in opening.T])) if len(opening) and channels > 1 else 0
        if channel is None and channels > 1:
            problem = f"it has {channels} channels. Choose one with --channel=0"
            if utterance.segment:  # as in extract-segments: in a call, each side is another speaker
                raise RefusedError(f"{problem}, or in a fifth column of segments.")
            warning = "recordings have several channels; with no --channel the first is taken"
            _tolerate(self._name(utterance), f"{problem}.", warning)
        channel = channel or 0
        require(channel < channels, f"there is no channel {channel} among its {channels}.")
        return channel

    def _span(self, utterance: Utterance) -> tuple[int, int]:
        """Find the utterance in its recording, in samples at the configuration's rate."""
        start, end = utterance.segment or (0, -1)
        rate = self._config.sample_frequency
        return int(min(start * rate + 0.5, NO_END)), NO_END if end == -1 else int(min(end * rate + 0.5, NO_END))

    def _cut(
        self, blocks: Iterable[np.ndarray], position: int, limit: int, sound: Sound, utterance: Utterance
    ) -> Iterator[np.ndarray]:
        """Yield the utterance's first `limit` samples, from blocks that start at `position` of the recording."""
        start, stop = self._span(utterance)
        has_samples = False
        for block in blocks:
            has_samples = has_samples or len(block) > 0
            yield block[max(start - position, 0) : max(min(stop, start + limit) - position, 0)]
            position += len(block)
            if position >= start + limit:
                return
        if not utterance.segment:
            return
        begin, end = utterance.segment
        duration = position / self._config.sample_frequency  # at least; only now is it sure
        known = f" of {sound.frames / sound.rate:g} s" if sound.frames < NO_END else ""
        require(  # a folder's times are those of subtitles and the like, whose last one lingers
            has_samples and begin < duration and (end <= duration + MAX_OVERSHOOT or self._is_folder),
            f"the segment from {begin:g} to {end:g} s lies outside the recording{known}.",
        )
        # Nothing is wrong with such audio, so where nothing may be skipped it is kept.
        if current_faults() and min(position, stop) - start < int(MIN_SEGMENT * self._config.sample_frequency):
            raise VtlnError(f"the segment is shorter than {MIN_SEGMENT} s. Only --strict keeps such segments.")


def _peek(blocks: Iterator[np.ndarray], sound: Sound) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """Give the opening, and all the blocks again."""
    wanted = min(_OPENING_SECONDS * sound.rate, _OPENING_SAMPLES // sound.channels)
    seen = [np.zeros((0, sound.channels), np.float32)]
    for block in blocks:
        seen.append(block)
        if sum(map(len, seen)) >= wanted:
            break
    return np.concatenate(seen)[:wanted], chain(seen, blocks)


def _command_failed(status: int) -> str:
    return f"its command failed with status {status}."


@contextmanager
def _faults_of_recording() -> Iterator[None]:
    """Refuse a bad recording where only segments may be skipped."""
    try:
        yield
    except VtlnError as error:
        faults = current_faults()
        if faults and faults.needs_every_recording and not isinstance(error, RefusedError):
            raise RefusedError(f"{error} To skip such recordings, write scp,p: or ark,p:.") from error
        raise
