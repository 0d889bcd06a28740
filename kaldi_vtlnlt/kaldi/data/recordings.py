"""Reading the audio of utterances, from `wav.scp` and `segments` or from the files in a folder.

All audio is read through this module. The format is detected from the content, and not from the file extension:

    entry -> bytes -> blocks of samples (`audio/codecs.py`) -> one channel -> the model's sample rate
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
from ...audio.faults import current_faults, record_warning
from ...audio.headers import SIGNATURE_BYTES, Length, container_of, is_unknown_length
from ...audio.samples import Resampler, check_length, find_flaws, join_blocks, tolerate
from ...support.atomic import PathLike
from ...support.errors import RefusedError, VtlnError, require
from ...support.spool import Bytes, read_spooled
from ...warping.config import FeatureConfig
from ..tables.reader import FormatError, Reader
from ..tables.reading import read_table
from ..tables.streams import check_entry_allowed, is_input_pipe, open_file, open_input, output_of, split_offset
from .datadir import StoredUtterance, read_segments

LOUDEST_CHANNEL: Final = "loudest"  # one channel of a stereo recording is often silent
ChannelChoice = int | Literal["loudest"] | None

# In seconds, as in extract-segments.
MAX_OVERSHOOT = 0.5  # how far a segment may run past its recording
MIN_SEGMENT = 0.1

# The loudest channel and the recording quality are determined from the start of an utterance.
_OPENING_SECONDS = 60
_OPENING_SAMPLES = 1 << 23  # over all channels
_AUDIO_EXTENSIONS = re.compile(
    r"\.(wave?|w64|rf64|bwf|flac|sph|nist|wv[12]?|aif[fc]?|au|snd|caf|og[agvx]|opus|spx|mp[234ag]|mpeg|mpga|m4[abrv]|aac"
    r"|3g[2ap]|3gpp|mov|web[am]|mk[av]|amr|awb|wm[av]|asf|avi|flv|m2?ts|ac3|ape|ds[s2]|gsm|pcm|raw|[au]law)",
    re.IGNORECASE,
)


def looks_like_audio(path: Path) -> bool:
    """Return whether a file is audio or video, judging by its file extension or its first bytes."""
    if _AUDIO_EXTENSIONS.fullmatch(path.suffix):
        return True  # if it is damaged, reading it will say so
    try:
        if not path.is_file():
            return False  # opening a named pipe would block
        with open(path, "rb") as stream:
            return container_of(stream.read(SIGNATURE_BYTES)) is not None
    except OSError:
        return False


def recording_seconds(path: str, may_decode: bool) -> float | None:
    """Return the duration of an audio file in seconds, or None if it is unknown.

    For WAV and FLAC, the duration is read from the header. Other formats are opened with a decoder, which may decode
    the start of the file, but only if `may_decode`.
    """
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
            sound = open_sound(read_spooled(stream))
            return sound.frames / sound.rate if 0 < sound.frames < NO_END else None
    return None


class Excerpt(NamedTuple):
    """The samples of an utterance or of its beginning. `is_whole` is false if the utterance was cut short."""

    samples: np.ndarray  # one channel, on the scale of 16-bit integers; none if the utterance is skipped
    is_whole: bool


class AudioReader:
    """Reads the samples of utterances. The last recording stays open, because the next segment usually needs it.

    Within `skipping_bad_audio`, a bad utterance is recorded as skipped and has no samples.

    Args:
        table: The path of wav.scp, for messages. If it is a folder, entries are plain file paths, and `as_recorded` is
            implied.
        config: The feature configuration, which sets the sample rate and whether resampling is allowed.
        channel: A channel number or `LOUDEST_CHANNEL`, for utterances whose segment specifies no channel.
        as_recorded: The audio was not prepared for the model, so resample from any rate and warn about poor quality.
    """

    def __init__(
        self, table: Path | str, config: FeatureConfig, channel: ChannelChoice = None, as_recorded: bool = False
    ) -> None:
        require(
            not isinstance(channel, int) or channel >= -1,
            f"--channel={channel} is not a valid channel. They start at 0.",
        )
        self.rate = round(config.sample_frequency)
        self._table = table
        self._is_folder = os.path.isdir(table)
        self._as_recorded = as_recorded or self._is_folder
        self._config = config
        self._channel = None if channel == -1 else channel  # in Kaldi, -1 means that no channel was chosen
        self._last_entry: str | None = None
        self._last_sound: Sound | VtlnError | None = None
        self._last_failure = 0  # exit status of the last entry's command

    def samples(self, utterance: StoredUtterance) -> np.ndarray:
        """Return an utterance's samples: one channel at the configured sample rate, on the 16-bit integer scale."""
        return self.excerpt(utterance, math.inf).samples

    def excerpt(self, utterance: StoredUtterance, seconds: float) -> Excerpt:
        """Return at most the first `seconds` of an utterance's samples, and whether that is the whole utterance."""
        nothing = np.zeros(0, np.float32)
        wanted = round(min(seconds * self.rate, NO_END))
        with self._skipping_if_bad(utterance):
            samples = join_blocks(self._read(utterance, wanted + 1), nothing)
            if self._as_recorded:  # scale down any overshoot, so that conversion to 16 bits does not clip
                samples *= FULL_SCALE / max(np.abs(samples).max(initial=0), FULL_SCALE)
            return Excerpt(samples[:wanted], len(samples) <= wanted)
        return Excerpt(nothing, is_whole=True)

    def blocks(self, utterance: StoredUtterance) -> Iterator[np.ndarray]:
        """Yield an utterance's samples in blocks, so that memory use is bounded.

        A fault may be found after some blocks have been yielded, so check `was_skipped` after the last block.
        """
        with self._skipping_if_bad(utterance):
            yield from self._read(utterance, NO_END)

    def loudest_channel(self, utterance: StoredUtterance) -> int:
        """Return the number of an utterance's loudest channel. The utterance must have been read without error."""
        import soundfile

        with suppress(soundfile.SoundFileError, OSError):
            if soundfile.info(os.fsencode(utterance.entry)).channels == 1:
                return 0  # this avoids decoding a mono file again
        sound = self._open(utterance)
        return _loudest(_peek(sound.blocks(*self._source_span(sound, utterance)), sound)[0])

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
        """Yield the first `limit` samples of an utterance in blocks, after selecting the channel and resampling."""
        if utterance.fault:
            raise VtlnError(utterance.fault)
        with _faults_of_recording():
            sound = self._open(utterance)
            self._check(sound, utterance)
        blocks = self._decode(sound, *self._source_span(sound, utterance), utterance)

        opening = np.zeros((0, sound.channels), np.float32)
        if self._as_recorded or self._channel == LOUDEST_CHANNEL:
            opening, blocks = _peek(blocks, sound)
        channel = self._choose_channel(opening, utterance)
        if self._as_recorded:
            for flaw in self._flaws(opening, channel, sound.rate):
                record_warning(self._name(utterance), flaw)

        yield from self._convert((block[:, channel] for block in blocks), limit, sound, utterance)

    def _flaws(self, opening: np.ndarray, channel: int, rate: int) -> list[str]:
        """Return the quality warnings for an utterance, given the (samples, channels) at its start."""
        return find_flaws(opening[:, channel], rate, self._config)

    def _source_span(self, sound: Sound, utterance: StoredUtterance) -> tuple[int, int]:
        """Return the (start, stop) samples to decode for an utterance, counted at the recording's sample rate.

        The range includes the margin on each side that the resampling filter needs.
        """
        start, stop = self._span(utterance)
        return Resampler(sound.rate, self.rate).source_span(start, max(stop, start + 1))

    def _convert(
        self, blocks: Iterable[np.ndarray], limit: int, sound: Sound, utterance: StoredUtterance
    ) -> Iterator[np.ndarray]:
        """Resample `blocks` to the configured rate, and yield the utterance's first `limit` samples.

        `blocks` hold one channel of the utterance, with the margin for resampling that `_source_span` adds.
        """
        resampler = Resampler(sound.rate, self.rate)
        position = self._source_span(sound, utterance)[0] // resampler.down * resampler.up
        yield from self._cut(resampler.convert(blocks), position, limit, sound, utterance)

    def _open(self, utterance: StoredUtterance) -> Sound:
        """Open the utterance's recording. Errors are cached too, so a bad recording is not re-read for each segment."""
        if utterance.entry != self._last_entry or self._last_sound is None:
            self._last_entry = utterance.entry
            self._last_sound = None  # free the previous recording's memory or temporary file first
            self._last_failure = 0
            try:
                data, self._last_failure = self._load(utterance)
                is_array = data[:6] == np.lib.format.MAGIC_PREFIX
                self._last_sound = ArraySound(data, self.rate) if is_array else open_sound(data)
            except VtlnError as error:
                # If the entry's command failed, report that as the cause.
                self._last_sound = VtlnError(_command_failed(self._last_failure)) if self._last_failure else error
        if isinstance(self._last_sound, VtlnError):
            raise self._last_sound.with_traceback(None)
        return self._last_sound

    def _load(self, utterance: StoredUtterance) -> RawRecording:
        if utterance.audio is not None:
            return RawRecording(utterance.audio)
        if not self._is_folder:
            return load_recording(utterance.entry)
        require(os.path.isfile(utterance.entry) or not os.path.exists(utterance.entry), "it is not a regular file.")
        with open_file(utterance.entry) as stream:
            return RawRecording(read_spooled(stream))

    def _check(self, sound: Sound, utterance: StoredUtterance) -> None:
        name = self._name(utterance)
        if self._last_failure:
            # Kaldi uses the output of such a command. That is safe only if it has the length that its header declares.
            failure = _command_failed(self._last_failure)
            require(sound.length is Length.WHOLE, f"{failure} The audio may be cut short.")
            tolerate(name, failure, "a stage of the command failed, but the audio seems whole and is used")
        check_length(sound, name)
        require(sound.frames or not self._is_folder, "it has no samples.")
        if isinstance(sound, ArraySound):
            warning = f"arrays have no sample rate, and are taken as {self.rate} Hz"
            tolerate(name, "a NumPy array has no sample rate.", warning)
        if sound.full_scale != 1:
            record_warning(name, "recordings hold floats far beyond full scale, and are scaled down")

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
            if sound.length is not length:  # damage in a long recording is found only while decoding
                self._check(sound, utterance)

    def _choose_channel(self, opening: np.ndarray, utterance: StoredUtterance) -> int:
        channels = opening.shape[1]
        channel = self._channel if utterance.channel is None else utterance.channel
        if channel == LOUDEST_CHANNEL:
            return _loudest(opening)
        if channel is None and channels > 1:
            problem = f"it has {channels} channels. Choose one with --channel=0"
            if utterance.segment:  # as in extract-segments: in a call, each channel is a different speaker
                raise RefusedError(f"{problem}, or in a fifth column of segments.")
            warning = "recordings have several channels; with no --channel the first is taken"
            tolerate(self._name(utterance), f"{problem}.", warning)
        channel = channel or 0
        require(channel < channels, f"there is no channel {channel} among its {channels}.")
        return channel

    def _span(self, utterance: StoredUtterance) -> tuple[int, int]:
        """Return the start and end of the utterance within its recording, in samples at the configured sample rate."""
        start, end = utterance.segment or (0, -1)
        rate = self._config.sample_frequency
        return int(min(start * rate + 0.5, NO_END)), NO_END if end == -1 else int(min(end * rate + 0.5, NO_END))

    def _cut(
        self, blocks: Iterable[np.ndarray], position: int, limit: int, sound: Sound, utterance: StoredUtterance
    ) -> Iterator[np.ndarray]:
        """Cut an utterance's first `limit` samples out of `blocks` of its resampled recording, and yield them.

        `position` is the index, within the resampled recording, of the first sample of `blocks`.
        """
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
        duration = position / self._config.sample_frequency  # a lower bound, which is known only after decoding
        known = f" of {sound.frames / sound.rate:g} s" if sound.frames < NO_END else ""
        require(  # in a folder, times may come from subtitles, and the last subtitle often outlasts the audio
            has_samples and begin < duration and (end <= duration + MAX_OVERSHOOT or self._is_folder),
            f"the segment from {begin:g} to {end:g} s lies outside the recording{known}.",
        )
        # A very short segment is valid audio, so keep it if utterances cannot be skipped.
        if current_faults() and min(position, stop) - start < int(MIN_SEGMENT * self._config.sample_frequency):
            raise VtlnError(f"the segment is shorter than {MIN_SEGMENT} s. Only --strict keeps such segments.")


def _peek(blocks: Iterator[np.ndarray], sound: Sound) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """Return the first samples of `blocks` (up to `_OPENING_SECONDS`), and an iterator over all the blocks."""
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
    """Make an unreadable recording fatal if the audio's rspecifier lacks Kaldi's permissive option (`scp,p:`).

    In that case a `VtlnError` within this context is re-raised as a `RefusedError`, which callers never skip.
    """
    try:
        yield
    except VtlnError as error:
        faults = current_faults()
        if faults and faults.needs_every_recording and not isinstance(error, RefusedError):
            raise RefusedError(f"{error} To skip such recordings, write scp,p: or ark,p:.") from error
        raise


class RawRecording(NamedTuple):
    data: Bytes
    failure: int = 0  # the exit status of the entry's command if any stage failed


def load_recording(entry: str) -> RawRecording:
    """Return the undecoded bytes of a wav.scp entry: a file, an archive offset or a command.

    For a command, the result also holds the exit status, which is non-zero if the command failed.
    """
    check_entry_allowed(entry)
    if is_input_pipe(entry):
        return RawRecording(*output_of(entry))
    _, offset = split_offset(entry)
    with open_input(entry) as stream:
        if offset is None:
            return RawRecording(read_spooled(stream))
        start = stream.read(4)
        # A bare FLAC or SPHERE file does not say how many bytes it has, but its decoder knows where to stop.
        return RawRecording(_read_archived(start, stream) or read_spooled(stream, already_read=start))


def archived_utterances(
    rspecifier: str, segments: PathLike | None, outputs: Sequence[str | None]
) -> Iterator[StoredUtterance]:
    """Yield the utterances of an `ark:` table of audio, as written by wav-copy, extract-segments or kaldiio.

    Each utterance has its recording's bytes in `audio`. With `segments`, there is one utterance for each segment.
    """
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
        pass  # read to the end, so that a failed command is detected


def _read_audio_value(reader: Reader) -> Bytes:
    audio = None if reader.binary else _read_archived(reader.stream.read(4), reader.stream)
    if audio is None:
        raise FormatError("expected audio. If this is a wav.scp, write scp: before its name.")
    return audio


def _read_archived(start: bytes, stream: BufferedReader) -> Bytes | None:
    """Read one recording from an archive, given its first four bytes `start`, which were already consumed.

    Return None if the format does not store the recording's size, so that its end cannot be found.
    """
    if start in (b"RIFF", b"RIFX"):
        size_field = stream.read(4)
        size = int.from_bytes(size_field, "little" if start == b"RIFF" else "big")
        return read_spooled(stream, None if is_unknown_length(size) else size, start + size_field)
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
    return read_spooled(stream, size)
