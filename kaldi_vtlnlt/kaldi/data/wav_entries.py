"""Making wav.scp entries that both Kaldi and this package can read, for audio files of any format.

Kaldi reads only 16-bit WAV, and its scripts refuse a channel in `segments`. So the entry for any other format, or for
one channel of a multi-channel file, is an ffmpeg command. This package recognises that command and reads the audio file
directly, so it needs neither ffmpeg nor --allow-commands for such an entry.
"""

from __future__ import annotations

import os
import re
import shlex
import wave
from contextlib import suppress

from ..tables.streams import is_plain_file_name

# Audio that starts late or has gaps is padded to keep its timestamps, as in `audio/codecs.py`.
_COMMAND = (
    "ffmpeg -nostdin -v error -protocol_whitelist file -i {input} -map 0:a:0 -map_metadata -1"
    " -af 'aresample=async=1:first_pts=0,pan=mono|c0=c{channel}' -c:a pcm_s16le -f wav - |"
)
_PARTS = re.compile(r"ffmpeg .*? -i (?P<input>.+) -map 0:a:0 .*c0=c(?P<channel>\d{1,4})' .*")


def wav_entry(path: str, channel: int) -> str:
    """Return a wav.scp entry for one channel of an audio file: the path of a mono WAV, or else an ffmpeg command."""
    kaldi_can_open = is_plain_file_name(path) and "|" not in path  # Kaldi takes any bar for a misplaced pipe
    return path if kaldi_can_open and _is_mono_wav(path) else _command(path, channel)


def file_and_channel(entry: str) -> tuple[str, int | None]:
    """Return the path and channel of an ffmpeg command made by `wav_entry`, or (entry, None) for any other entry.

    >>> file_and_channel(_command("/kids/ann's take.m4a", 1))
    ("/kids/ann's take.m4a", 1)
    """
    parts = _PARTS.fullmatch(entry)
    if parts:
        with suppress(ValueError, IndexError):  # someone else's command, whose quotes need not pair up here
            path, channel = shlex.split(parts["input"])[0].removeprefix("file:"), int(parts["channel"])
            if entry == _command(path, channel) and is_plain_file_name(path):
                return path, channel
    return entry, None


def _command(path: str, channel: int) -> str:
    return _COMMAND.format(input=shlex.quote(f"file:{path}"), channel=channel)


def _is_mono_wav(path: str) -> bool:
    """Return whether the file is a mono 16-bit PCM WAV file that is not truncated."""
    with suppress(wave.Error, EOFError, OSError, RuntimeError), wave.open(path) as file:
        is_whole = 0 < 2 * file.getnframes() < os.path.getsize(path)
        return is_whole and file.getsampwidth() == 2 and file.getnchannels() == 1
    return False
