"""Decoding audio files into blocks of samples, with libsndfile where possible and otherwise with ffmpeg."""

from __future__ import annotations

import io
import os
import re
import struct
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import Any

import numpy as np

from ..support.errors import VtlnError, require
from ..support.spool import Bytes, as_stream, as_whole_file
from .headers import SIGNATURE_BYTES, Length, container_of, fix_header, is_chained_ogg

FULL_SCALE = 32768
MAX_SAMPLE_RATE = 768_000
NO_END = 1 << 62  # libsndfile reports at least this for a stream of unknown length

# In samples, over all channels.
_SHORT_SAMPLES = 1 << 22  # a recording up to this size is decoded once and cached
_BLOCK_SAMPLES = 1 << 20

_BLOCK_SECONDS = 30  # also limits the size of a block after upsampling
_LONG_SHORTEN_BYTES = 1 << 20
_SEEK_PREROLL = 1 << 15  # after a seek, a lossy decoder can return up to this many wrong samples
# A peak of up to this multiple of full scale is treated as overshoot, and not as a sign of a different scale.
_RESAMPLER_HEADROOM = 2.0
_LOSSY_HEADROOM = 4.0
_MAX_ARRAY_CHANNELS = 8  # a wider array is more likely a matrix of features
_NOT_FINITE = "the audio holds NaN, infinity or values far beyond full scale."

# Blocks of (samples, channels) with a full scale of 1.
_Decoded = Generator[np.ndarray, None, None]


def open_sound(data: Bytes) -> Sound:
    """Open the bytes of an audio file with libsndfile or ffmpeg, or raise a `VtlnError` if neither can read them."""
    import shutil

    start = data[:SIGNATURE_BYTES]
    container = container_of(start)
    if len(data) > _LONG_SHORTEN_BYTES and b"pcm,embedded-shorten" in start and shutil.which("ffmpeg"):
        return _FfmpegSound(data, container)  # desphere would load all samples as Python integers
    try:
        return _LibsndfileSound(data)
    except _UnknownFormatError as error:
        cause = str(error)

    require(len(data), "not WAV or any other audio: it is empty.")
    if shutil.which("ffmpeg"):
        return _FfmpegSound(data, container)
    what = f"it is {container}, and" if container else "not WAV or any other audio that we know, and"
    raise VtlnError(
        f"{what} libsndfile cannot read it ({cause})."
        " For more formats, put ffmpeg on the PATH: apt install ffmpeg, brew install ffmpeg, or see ffmpeg.org."
    )


class _UnknownFormatError(VtlnError):
    """libsndfile cannot open the file, though ffmpeg may."""


class Sound:
    """An open audio recording. Each subclass implements a decoder and sets the attributes below."""

    rate: int
    channels: int
    frames: int = NO_END  # samples per channel, or NO_END if unknown
    length: Length = Length.UNKNOWN  # becomes SHORT if decoding ends early
    full_scale = 1.0  # the decoded value that corresponds to full scale
    _headroom = _RESAMPLER_HEADROOM
    _whole: np.ndarray | None = None

    def blocks(self, start: int = 0, stop: int = NO_END) -> Iterator[np.ndarray]:
        """Yield (samples, channels) blocks on the 16-bit integer scale, from sample `start` to `stop` or the end."""
        if self._whole is None:
            with closing(self._decode(start, stop)) as blocks:
                yield from map(self._on_integer_scale, blocks)
        else:
            wanted = self._whole[start:stop]
            for first in range(0, len(wanted), self._block_frames):
                yield wanted[first : first + self._block_frames]

    def _decode(self, start: int, stop: int) -> _Decoded:
        raise NotImplementedError

    @property
    def _block_frames(self) -> int:
        return min(_BLOCK_SAMPLES // self.channels, _BLOCK_SECONDS * self.rate)

    def _check_rate(self) -> None:
        require(self.rate <= MAX_SAMPLE_RATE, f"the header claims {self.rate} Hz; the limit is {MAX_SAMPLE_RATE} Hz.")

    def _read_opening(self) -> None:
        """Decode the start of the recording, and set `full_scale`, the sample value that stands for 0 dBFS.

        If the recording is short, all its samples are decoded here, and are cached.
        """
        opening = []
        size = 0
        with closing(self._decode(0, NO_END)) as blocks:
            for block in blocks:
                opening.append(block)
                size += block.size
                if size > _SHORT_SAMPLES:
                    break
        samples = np.concatenate([np.zeros((0, self.channels), np.float32), *opening])
        self.full_scale = _true_full_scale(samples, self._headroom)
        if size <= _SHORT_SAMPLES:
            self._keep(samples)

    def _keep(self, samples: np.ndarray) -> None:
        samples *= FULL_SCALE / self.full_scale
        self._whole = samples
        self.frames = len(samples)

    def _on_integer_scale(self, samples: np.ndarray) -> np.ndarray:
        require(np.abs(samples).max(initial=0) < 1e6 * self.full_scale, _NOT_FINITE)
        samples *= FULL_SCALE / self.full_scale
        return samples


def _true_full_scale(samples: np.ndarray, headroom: float) -> float:
    """Infer from their peak which value of floating-point samples stands for 0 dBFS.

    The value should be 1, and is taken to be 1 if the peak is at most `headroom`. But scripts often store 16-, 24- or
    32-bit integer sample values as floats without normalising them.
    """
    peak = float(np.abs(samples).max(initial=0))
    require(peak <= 2**32, _NOT_FINITE)
    if peak <= headroom:
        return 1.0
    for full_scale in (2.0**15, 2.0**23, 2.0**31):
        if full_scale / 64 < peak <= full_scale:
            return full_scale
    return peak


class ArraySound(Sound):
    """Audio in a NumPy file, as int16 or as floats with a full scale of 1. The caller supplies the sample rate."""

    length = Length.WHOLE

    def __init__(self, data: Bytes, rate: int) -> None:
        from tokenize import TokenError

        try:
            array = np.load(io.BytesIO(data[:]), allow_pickle=False)
        except (ValueError, EOFError, MemoryError, SyntaxError, TokenError) as error:
            raise VtlnError(f"cannot read the NumPy array: {error}") from error
        if array.ndim == 1:
            array = array[:, None]
        is_audio = array.ndim == 2 and 0 < array.shape[1] <= _MAX_ARRAY_CHANNELS
        require(
            is_audio and (array.dtype.kind == "f" or array.dtype == np.int16),
            f"an array of {array.dtype} and shape {array.shape} is not audio.",
        )
        self.rate = rate
        self.channels = array.shape[1]
        samples = array.astype(np.float32)
        if array.dtype == np.int16:
            samples /= FULL_SCALE
        self.full_scale = _true_full_scale(samples, self._headroom)
        self._keep(samples)


class _LibsndfileSound(Sound):
    def __init__(self, data: Bytes) -> None:
        if is_chained_ogg(data):
            raise _UnknownFormatError("it holds several streams")  # libsndfile would read only the first stream
        self._data, length = fix_header(data)
        self._is_mp3 = container_of(self._data[:4]) == "MP3"
        self._file = self._open()
        self._position = 0  # the read position in samples; -1 if unknown, as after an error
        self.rate = self._file.samplerate
        self.channels = self._file.channels
        self._check_rate()
        self._is_lossy = self._file.format in ("MP3", "OGG")
        if self._is_lossy:
            self._headroom = _LOSSY_HEADROOM
        if length is not Length.UNKNOWN:
            self.frames = min(self._file.frames, NO_END)
        # For other formats, such as Ogg, libsndfile takes the length from the data that is there.
        has_declared_length = self._file.format == "FLAC" and self.frames < NO_END
        self.length = length or (Length.WHOLE if has_declared_length else Length.UNKNOWN)

        may_be_short = self._file.frames * self.channels <= _SHORT_SAMPLES or len(data) < _SHORT_SAMPLES // 4
        if may_be_short or self._file.subtype in ("FLOAT", "DOUBLE"):
            self._read_opening()

    def _open(self) -> Any:
        import soundfile

        class Stream(soundfile.SoundFile):  # type: ignore[misc]
            def seekable(self) -> bool:
                return False  # else soundfile seeks after each read, which fails in FLAC that lacks its true length

        try:
            return self._call(Stream, as_stream(self._data))
        except soundfile.SoundFileError as error:
            raise _UnknownFormatError(_cause(error)) from error

    def _call(self, function: Any, *arguments: Any, **options: Any) -> Any:
        """Call a libsndfile function in a helper thread, and return its result.

        libsndfile reads through Python callbacks, which would swallow an exception raised by a signal handler, such as
        KeyboardInterrupt. Python runs signal handlers only in the main thread, so the helper thread avoids this.
        """
        from concurrent.futures import ThreadPoolExecutor

        with _muting_stderr() if self._is_mp3 else nullcontext(), ThreadPoolExecutor(1) as thread:
            return thread.submit(function, *arguments, **options).result()

    def _go_to(self, start: int) -> None:
        """Seek to sample `start`, or slightly before it in a lossy format. If seeking fails, rewind the file."""
        import soundfile

        target = max(start - _SEEK_PREROLL, 0) if self._is_lossy else start
        if target <= self._position <= start:
            return
        if target and self._position < 0:
            self._file = self._open()
        if target:
            try:
                self._position = self._call(self._file.seek, target)
                return
            except soundfile.SoundFileError:
                pass
        self._file = self._open()
        self._position = 0

    def _decode(self, start: int, stop: int) -> _Decoded:
        import soundfile

        stop = min(stop, self._file.frames)
        if start >= stop:
            return
        self._go_to(start)
        while 0 <= self._position < stop:
            first = self._position
            wanted = min(stop - first, self._block_frames)
            block = np.full((wanted, self.channels), np.nan, np.float32)
            self._position = -1
            try:
                block = self._call(self._file.read, out=block)
            except soundfile.SoundFileError as error:
                block = block[~np.isnan(block[:, 0])]
                is_at_end = len(block) < wanted and first + len(block) > 0
                require(is_at_end, f"the audio is damaged: {_cause(error)}.")
                self.length = Length.SHORT
            if len(block) == wanted:
                self._position = first + wanted
            elif self.frames < NO_END:
                self.length = Length.SHORT
            if first + len(block) > start:
                yield block[max(start - first, 0) :]


def _cause(error: Exception) -> str:
    return str(getattr(error, "error_string", error)).rstrip(".")


@contextmanager
def _muting_stderr() -> Iterator[None]:
    """Redirect standard error to /dev/null within the block.

    The MP3 decoder prints errors after every seek, even in a valid file, and has no option to turn them off.
    """
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


# Only self-contained formats are allowed: a playlist or a concat script could refer to any other file or URL.
_FFMPEG_FORMATS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dsf,dss,dts,dv,eac3,flac,flv,gsm,ircam,loas,matroska,mov,mp3,mpc,mpc8,mpeg,"
    "mpegts,mxf,nistsphere,nut,ogg,oma,qcp,rm,shn,sox,tak,tta,voc,w64,wav,wv"
)
_AU_HEADER = struct.Struct(">4xI8xII")  # header size, sample rate and number of channels


class _FfmpegSound(Sound):
    _headroom = _LOSSY_HEADROOM

    def __init__(self, data: Bytes, container: str | None) -> None:
        self._file = as_whole_file(data)  # ffmpeg must be able to seek: MP4 often has its index at the end
        self._container = container
        self.rate = self.channels = 1  # placeholders until ffmpeg's output header is read
        self._read_opening()

    def _decode(self, start: int, stop: int) -> _Decoded:
        import subprocess
        import tempfile

        can_seek = self._container not in ("WAV", "SPHERE", None)  # their rare codecs have no timestamps
        second = max(start // self.rate - 1, 0) if can_seek else 0  # a decoder needs a moment to settle
        command = ["ffmpeg", "-nostdin", "-v", "error", "-threads", "1"]
        command += ["-protocol_whitelist", "file", "-format_whitelist", _FFMPEG_FORMATS]
        command += ["-ss", str(second)] if second else []
        # The file is the standard input, so that its name can be neither an option nor a protocol.
        command += ["-i", "file:/dev/stdin", "-map", "0:a:0", "-map_metadata", "-1"]
        # Pad audio that starts late or has gaps, so that its times still match those of any subtitles.
        command += ["-af", "aresample=async=1:first_pts=0", "-c:a", "pcm_f32be", "-f", "au", "pipe:1"]
        os.lseek(self._file.descriptor, 0, os.SEEK_SET)
        with (
            tempfile.TemporaryFile() as errors,
            subprocess.Popen(command, stdin=self._file.descriptor, stdout=subprocess.PIPE, stderr=errors) as process,
        ):
            try:
                position = second * self.rate
                has_sound = False
                for block in self._read_output(process.stdout):
                    has_sound = True
                    if position + len(block) > start:
                        yield block[max(start - position, 0) : stop - position]
                    position += len(block)
                    if position >= stop:
                        return
                status = process.wait()
            finally:
                process.kill()
            errors.seek(0)
            complaints = errors.read(1000).decode(errors="replace")
        require(status >= 0, f"ffmpeg was ended by signal {-status}.")
        require("matches no streams" not in complaints, "it has no sound track.")
        if (status or complaints) and not (has_sound or second):
            raise VtlnError(self._describe(complaints or f"status {status}"))
        if status or (complaints and not second):
            self.length = Length.SHORT

    def _describe(self, complaints: str) -> str:
        cause = re.sub(r"^\[.*?\] |^file:/dev/stdin: ", "", complaints.partition("\n")[0]).rstrip(".")
        if "whitelist" in complaints:
            return "not WAV or any other audio. A playlist is not followed: pass the recordings themselves."
        if self._container:
            return f"it is {self._container}, but damaged (ffmpeg: {cause})."
        return f"not WAV or any other audio (ffmpeg: {cause}). Raw samples need a header with the sample rate."

    def _read_output(self, stream: Any) -> Iterator[np.ndarray]:
        header = stream.read(_AU_HEADER.size)
        if len(header) < _AU_HEADER.size:
            return
        header_bytes, self.rate, self.channels = _AU_HEADER.unpack(header)
        self._check_rate()
        stream.read(header_bytes - len(header))
        frame_bytes = 4 * self.channels
        while data := stream.read(self._block_frames * frame_bytes):
            samples = np.frombuffer(data, ">f4", len(data) // frame_bytes * self.channels)
            yield samples.astype(np.float32).reshape(-1, self.channels)
