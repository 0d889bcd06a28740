"""The one reader of audio, behind `wav.scp` and `segments` or in a folder. The content tells the format.

entry -> bytes (`recordings.py`) -> blocks of samples (`decoding.py`) -> one channel -> the model's rate
"""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from io import BufferedReader
from itertools import chain
from pathlib import Path
from typing import Final, Literal, NamedTuple

import numpy as np

from ...audio.codecs import FULL_SCALE, NO_END, ArraySound, Sound, open_sound
from ...audio.faults import current_faults, point_out
from ...audio.headers import SIGNATURE_BYTES, Length, container_of, is_unknown_length
from ...audio.samples import Resampler, check_length, find_flaws, join_blocks, tolerate
from ...support.atomic import PathLike
from ...support.errors import RefusedError, VtlnError, require
from ...support.spool import Bytes, hold
from ...warping.config import FeatureConfig
from ..tables.reader import FormatError, Reader
from ..tables.reading import read_table
from ..tables.streams import check_entry_allowed, is_input_pipe, open_file, open_input, output_of, split_offset
from .datadir import StoredUtterance, read_segments

LOUDEST_CHANNEL: Final = "loudest"  # one side of a recording is often dead
ChannelChoice = int | Literal["loudest"] | None

# In seconds, as in extract-segments.
MAX_OVERSHOOT = 0.5  # how far a segment may run past its recording
MIN_SEGMENT = 0.1

# The loudest channel and the quality are judged on an utterance's opening.
_OPENING_SECONDS = 60
_OPENING_SAMPLES = 1 << 23  # over all channels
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

    def samples(self, utterance: StoredUtterance) -> np.ndarray:
        """Read one channel at the configuration's rate."""
        return self.excerpt(utterance, math.inf).samples

    def excerpt(self, utterance: StoredUtterance, seconds: float) -> Excerpt:
        """Read as `samples` does, but at most the first `seconds`."""
        nothing = np.zeros(0, np.float32)
        wanted = round(min(seconds * self.rate, NO_END))
        with self._skipping_if_bad(utterance):
            samples = join_blocks(self._read(utterance, wanted + 1), nothing)
            if self._as_recorded:  # whoever makes 16 bits of them need not clip
                samples *= FULL_SCALE / max(np.abs(samples).max(initial=0), FULL_SCALE)
            return Excerpt(samples[:wanted], len(samples) <= wanted)
        return Excerpt(nothing, is_whole=True)

    def blocks(self, utterance: StoredUtterance) -> Iterator[np.ndarray]:
        """Read as `samples` does, in bounded memory. A fault may show late, so ask `was_skipped` at the end."""
        with self._skipping_if_bad(utterance):
            yield from self._read(utterance, NO_END)

    def loudest_channel(self, utterance: StoredUtterance) -> int:
        """Find the channel that `LOUDEST_CHANNEL` stands for in an utterance that has been read without a fault."""
        import soundfile

        with suppress(soundfile.SoundFileError, OSError):
            if soundfile.info(os.fsencode(utterance.entry)).channels == 1:
                return 0  # which spares decoding it again
        sound = self._open(utterance)
        start, stop = self._span(utterance)
        first, last = Resampler(sound.rate, self.rate).source_span(start, max(stop, start + 1))
        return _loudest(_peek(sound.blocks(first, last), sound)[0])

    @contextmanager
    def _skipping_if_bad(self, utterance: StoredUtterance) -> Iterator[None]:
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

    def _describe(self, error: VtlnError, utterance: StoredUtterance) -> str:
        if not self._is_folder:
            return f"{self._table}: utterance {utterance.key} ({utterance.entry}): {error}"
        return str(error) if str(error).startswith(utterance.entry) else f"{utterance.entry}: {error}"

    def _name(self, utterance: StoredUtterance) -> str:
        return utterance.entry if self._is_folder else utterance.key

    def _read(self, utterance: StoredUtterance, limit: int) -> Iterator[np.ndarray]:
        """Choose the channel, and yield its first `limit` samples."""
        if utterance.fault:
            raise VtlnError(utterance.fault)
        with _faults_of_recording():
            sound = self._open(utterance)
            self._check(sound, utterance)
        start, stop = self._span(utterance)
        resampler = Resampler(sound.rate, self.rate)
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

    def _open(self, utterance: StoredUtterance) -> Sound:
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

    def _load(self, utterance: StoredUtterance) -> RawRecording:
        if utterance.audio is not None:
            return RawRecording(utterance.audio)
        if not self._is_folder:
            return load_recording(utterance.entry)
        require(os.path.isfile(utterance.entry) or not os.path.exists(utterance.entry), "it is no plain file.")
        with open_file(utterance.entry) as stream:
            return RawRecording(hold(stream))

    def _check(self, sound: Sound, utterance: StoredUtterance) -> None:
        name = self._name(utterance)
        if self._last_failure:
            # Kaldi uses whatever such a command wrote. That is safe only if the header vouches for it.
            failure = _command_failed(self._last_failure)
            require(sound.length is Length.WHOLE, f"{failure} The audio may be cut short.")
            tolerate(name, failure, "a stage of the command failed, but the audio seems whole and is used")
        check_length(sound, name)
        require(sound.frames or not self._is_folder, "it has no samples.")
        if isinstance(sound, ArraySound):
            warning = f"arrays have no sample rate, and are taken as {self.rate} Hz"
            tolerate(name, "a NumPy array has no sample rate.", warning)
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

    def _decode(self, sound: Sound, start: int, stop: int, utterance: StoredUtterance) -> Iterator[np.ndarray]:
        with _faults_of_recording():
            length = sound.length
            yield from sound.blocks(start, stop)
            if sound.length is not length:  # a long recording shows its damage only now
                self._check(sound, utterance)

    def _choose_channel(self, opening: np.ndarray, utterance: StoredUtterance) -> int:
        channels = opening.shape[1]
        channel = self._channel if utterance.channel is None else utterance.channel
        if channel == LOUDEST_CHANNEL:
            return _loudest(opening)
        if channel is None and channels > 1:
            problem = f"it has {channels} channels. Choose one with --channel=0"
            if utterance.segment:  # as in extract-segments: in a call, each side is another speaker
                raise RefusedError(f"{problem}, or in a fifth column of segments.")
            warning = "recordings have several channels; with no --channel the first is taken"
            tolerate(self._name(utterance), f"{problem}.", warning)
        channel = channel or 0
        require(channel < channels, f"there is no channel {channel} among its {channels}.")
        return channel

    def _span(self, utterance: StoredUtterance) -> tuple[int, int]:
        """Find the utterance in its recording, in samples at the configuration's rate."""
        start, end = utterance.segment or (0, -1)
        rate = self._config.sample_frequency
        return int(min(start * rate + 0.5, NO_END)), NO_END if end == -1 else int(min(end * rate + 0.5, NO_END))

    def _cut(
        self, blocks: Iterable[np.ndarray], position: int, limit: int, sound: Sound, utterance: StoredUtterance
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


def _loudest(opening: np.ndarray) -> int:
    return int(np.argmax([samples.var() for samples in opening.T])) if len(opening) and opening.shape[1] > 1 else 0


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


class RawRecording(NamedTuple):
    data: Bytes
    failure: int = 0  # the exit status of its command, if a stage of that failed


def load_recording(entry: str) -> RawRecording:
    """Fetch what an entry of wav.scp points to."""
    check_entry_allowed(entry)
    if is_input_pipe(entry):
        return RawRecording(*output_of(entry))
    _, offset = split_offset(entry)
    with open_input(entry) as stream:
        if offset is None:
            return RawRecording(hold(stream))
        start = stream.read(4)
        # A bare FLAC or SPHERE file does not say how many bytes it has, but its decoder knows where to stop.
        return RawRecording(_read_archived(start, stream) or hold(stream, already_read=start))


def archived_utterances(
    rspecifier: str, segments: PathLike | None, outputs: Sequence[str | None]
) -> Iterator[StoredUtterance]:
    """Read an `ark:` table as wav-copy, extract-segments and kaldiio write it. Each utterance has its audio."""
    archive = read_table(rspecifier, _read_audio_value, outputs)
    if not segments:
        for key, audio in archive:
            yield StoredUtterance(key, f"recording {key}", audio=audio)
        return

    # The archive can be read only once, so a recording is kept until its last segment.
    lines = list(read_segments(segments))
    uses_left = Counter(recording for recording, _ in lines)
    kept: dict[str, Bytes] = {}
    for recording, utterance in lines:
        if recording not in kept:
            for key, audio in archive:
                if uses_left[key]:
                    kept[key] = audio
                if key == recording:
                    break
        if recording in kept:
            yield utterance._replace(entry=f"recording {recording}", audio=kept[recording])
        else:
            fault = f"{segments}: utterance {utterance.key}: {rspecifier} has no recording {recording}."
            yield utterance._replace(fault=fault)
        uses_left[recording] -= 1
        if not uses_left[recording]:
            kept.pop(recording, None)
    for _ in archive:
        pass  # to its end, where a command's failure shows


def _read_audio_value(reader: Reader) -> Bytes:
    audio = None if reader.binary else _read_archived(reader.stream.read(4), reader.stream)
    if audio is None:
        raise FormatError("expected audio. If this is a wav.scp, write scp: before its name.")
    return audio


def _read_archived(start: bytes, stream: BufferedReader) -> Bytes | None:
    """Read the recording that begins with these four bytes; None if its form does not say where the next begins."""
    if start in (b"RIFF", b"RIFX"):
        size_field = stream.read(4)
        size = int.from_bytes(size_field, "little" if start == b"RIFF" else "big")
        return hold(stream, None if is_unknown_length(size) else size, start + size_field)
    # kaldiio's entries: a word, one byte that says how many bytes the length has, the length, and a whole file.
    if start == b"AUDI" and stream.read(1) == b"O":
        return _read_sized(stream.read(1), stream)
    if start.startswith(b"NPY"):
        return _read_sized(start[3:], stream)
    if start.startswith(b"PKL"):
        raise FormatError("it is a Python pickle, which could run any code. Store the audio as WAV or FLAC.")
    return None


def _read_sized(width: bytes, stream: BufferedReader) -> Bytes:
    size = int.from_bytes(stream.read(int.from_bytes(width, "little")), "little")
    return hold(stream, size)
