"""Audio file headers: detecting the container format, and fixing a header whose length field is wrong or missing.

A program that writes audio to a pipe cannot seek back to fill in the length. libsndfile rejects some such files, reads
others as empty, and silently truncates the rest. `fix_header` rewrites the header so that libsndfile reads all the
samples, and reports how the declared length compares with the data that is present.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from enum import Enum, auto
from itertools import islice
from typing import NamedTuple

from ..support.errors import VtlnError, require
from ..support.spool import Bytes, splice

MAX_SAMPLES = 1 << 30  # limit for audio that is loaded into memory at once: 18 hours of mono at 16 kHz

_UINT32_MAX = 0xFFFFFFFF
_MAX_CHUNKS = 1000  # limit on the number of chunks before the sample data
_MAX_HEADER_BYTES = 1 << 16
_MP3_IN_WAV = b"\x55\0"
_SPHERE_HEADER_BYTES = 1024
_SPHERE_COUNT = re.compile(rb"sample_count -i -?\d+\s*\n")
# The AU encoding number for each SPHERE (sample_coding, sample_n_bytes).
_AU_ENCODINGS = {(b"pcm", b"%d" % width): width + 1 for width in (1, 2, 3, 4)}
_AU_ENCODINGS |= {(b"ulaw", b"1"): 1, (b"mu-law", b"1"): 1, (b"alaw", b"1"): 27}

SIGNATURE_BYTES = 1024  # this many leading bytes are enough to identify a file's container
_SIGNATURES = {
    "WAV": rb"(RIFF|RIFX|RF64|BW64)....WAVE|riff\x2e\x91\xcf\x11",
    "FLAC": rb"fLaC",
    "SPHERE": rb"NIST_1A",
    "AIFF": rb"FORM....(AIF[FC]|8SVX|16SV)",
    "AU": rb"\.snd\0|dns\..\0",
    "CAF": rb"caff\0",
    "Ogg": rb"OggS\0",
    "MP3": rb"ID3[\x02-\x04]|\xff[\xe2-\xe5\xf2-\xf5\xfa-\xfd]",  # not layer I: it looks like UTF-16 text
    "AAC": rb"\xff[\xf0\xf1\xf8\xf9]|ADIF[^ -~]|\x56[\xe0-\xe7].\x20\0",
    "MP4 or M4A": rb"....ftyp(?!hei|hev|mif1|msf1|avi[fs]|crx )|\0...(moov|mdat|wide|styp|moof)",  # excludes photos
    "WebM or Matroska": rb"\x1a\x45\xdf\xa3",
    "AMR": rb"#!AMR",
    "WMA or WMV": rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11",
    "AVI": rb"RIFF....AVI ",
    "Flash video": rb"FLV\x01",
    "MPEG video": rb"\0\0\x01\xba|(?=.*\0\0\xb0)((G.{187}){4}|(.{4}G.{187}){4})",  # or TS packets, with a program table
    "MXF video": rb"\x06\x0e\x2b\x34\x02\x05",
    "AC-3 or DTS": rb"\x0b\x77|\x7f\xfe\x80\x01",
    "RealMedia": rb"\.RMF|\.ra\xfd",
    "DSS dictation": rb"[\x02\x03]ds[s2]",
    "compressed audio": rb"wvpk|MAC .[\x0e-\x10]|TTA1|ajkg|MPCK|tBaK|\x02?#!SILK|RIFF....QLCM",
    "sampled audio": rb"Creative Voice File|\x64\xa3[\x01-\x04]\0|\.SoX|DSD \x1c\0",
}


def container_of(start: bytes) -> str | None:
    """Return the name of the audio or video container that a file's first bytes indicate, or None if unknown."""
    for name, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return name
    return None


def is_chained_ogg(data: Bytes) -> bool:
    """Return whether `data` is several Ogg files joined: its first and last pages belong to different streams."""
    if data[:4] != b"OggS":
        return False
    end = data[-_MAX_HEADER_BYTES:]  # the maximum size of an Ogg page
    last_page = end.rfind(b"OggS\0")
    serial_number = end[last_page + 14 : last_page + 18]
    return last_page >= 0 and len(serial_number) == 4 and serial_number != data[14:18]


class Length(Enum):
    """How the length declared in an audio header compares with the data that is present."""

    WHOLE = auto()  # all the declared samples are present
    UNKNOWN = auto()  # the header declares no usable length
    SHORT = auto()  # there are fewer samples than declared


class FixedAudio(NamedTuple):
    """The result of `fix_header`: the audio file's bytes, and whether its original header had the right length."""

    data: Bytes
    length: Length | None  # None if this can only be found out by decoding


class _Layout(NamedTuple):
    """The binary layout of a chunked container such as RIFF, where each chunk is a name, a length and the content."""

    first_chunk: int
    chunk_header: struct.Struct
    alignment: int
    header_in_length: int = 0  # bytes of the chunk header that the length field includes


_RIFF = _Layout(12, struct.Struct("<4sI"), 2)
_RIFX_AND_AIFF = _Layout(12, struct.Struct(">4sI"), 2)
_WAVE64 = _Layout(40, struct.Struct("<4s12xQ"), 8, header_in_length=24)
_CAF = _Layout(8, struct.Struct(">4sq"), 1)


class _Chunk(NamedTuple):
    start: int  # byte offset of the chunk's content
    claimed: int  # declared length of the content, in bytes


def fix_header(data: Bytes) -> FixedAudio:
    """Fix the header of an audio file so that libsndfile reads all of its samples.

    WAV, AIFF, AU, CAF, SPHERE and MP3 headers are checked. Other formats are returned unchanged.
    """
    magic = data[:4]
    if magic in (b"RIFF", b"RIFX", b"RF64", b"BW64", b"riff"):
        return _fix_wave(data)
    if magic == b"FORM":
        return _measure_aiff(data)
    if magic in (b".snd", b"dns."):
        return _measure_au(data)
    if magic == b"caff":
        return _fix_caf(data)
    if data[:7] == b"NIST_1A":
        return _fix_sphere(data)
    if container_of(magic) == "MP3":
        return _fix_mp3(data)
    return FixedAudio(data, None)


def is_unknown_length(claimed: int) -> bool:
    """Return whether a header's length field holds a placeholder, as written by programs that output to a pipe."""
    return (
        claimed <= 0
        or claimed in (0x7FFFFFFF, 0x80000000)
        # The placeholders of sox for WAV and for AIFF, which sox may round down to whole samples.
        or 0x7FFFEF00 < claimed <= 0x7FFFF000
        or 0x7EFFFF00 < claimed <= 0x7F000008
        or 0xFFFFFF00 < claimed <= _UINT32_MAX
        or claimed >= 1 << 62
    )


def _compare(claimed: int, present: int) -> Length:
    if is_unknown_length(claimed):
        return Length.UNKNOWN
    return Length.WHOLE if claimed <= present else Length.SHORT


def _walk(data: Bytes, layout: _Layout) -> Iterator[tuple[bytes, _Chunk]]:
    position = layout.first_chunk
    while position + layout.chunk_header.size <= len(data):
        name, length = layout.chunk_header.unpack(data[position : position + layout.chunk_header.size])
        chunk = _Chunk(position + layout.chunk_header.size, length - layout.header_in_length)
        yield name, chunk
        position = chunk.start + max(chunk.claimed, 0)
        # Some writers forget the padding, and Kaldi expects none. A chunk's name starts with a letter.
        if not data[position : position + 1].isalpha():
            position += -position % layout.alignment


def _chunks_up_to(last: bytes, data: Bytes, layout: _Layout) -> dict[bytes, _Chunk]:
    """Return the chunks by name, up to and including `last`, the chunk of sample data.

    Parsing stops there because, if that chunk's length is wrong, the bytes after it are more samples.
    """
    chunks = {}
    for name, chunk in islice(_walk(data, layout), _MAX_CHUNKS):
        chunks[name] = chunk
        if name == last:
            break
    return chunks


def _rest_of_stream(data: Bytes, header_bytes: int) -> tuple[int, int]:
    """Return the start and end offsets of the samples in a file whose header has no usable length.

    When libsndfile writes to a pipe, it repeats the header before and after the samples. These copies are excluded.
    """
    signature = data[:16]
    start, stop = header_bytes, len(data)
    if data[start : start + len(signature)] == signature:
        start += header_bytes
        last = stop - header_bytes
        if last >= start and data[last : last + len(signature)] == signature:
            stop = last
    return min(start, stop), stop


def _fix_wave(data: Bytes) -> FixedAudio:
    """Rebuild a RIFF, RIFX, RF64 or Wave64 file as a plain WAV file with only its `fmt ` and `data` chunks."""
    magic = data[:4]
    layout = {b"RIFX": _RIFX_AND_AIFF, b"riff": _WAVE64}.get(magic, _RIFF)
    chunks = _chunks_up_to(b"data", data, layout)
    if b"fmt " not in chunks or b"data" not in chunks:
        return FixedAudio(data, None)  # let libsndfile accept or reject the file
    start, claimed = chunks[b"data"]
    present = len(data) - start
    if b"ds64" in chunks:
        sizes = chunks[b"ds64"].start  # the 64-bit sizes of the file and of the sample data
        claimed = int.from_bytes(data[sizes + 8 : sizes + 16], "little")
    elif magic in (b"RIFF", b"RIFX") and data[4:8] in (bytes(4), b"\xff" * 4) and claimed < present:
        claimed = 0  # if the RIFF size is a placeholder, Kaldi reads to the end of the file
    elif magic == b"RIFF" and present > _UINT32_MAX:
        claimed = 0  # the field cannot hold the length

    length = _compare(claimed, present)
    start, stop = (start, start + claimed) if length is Length.WHOLE else _rest_of_stream(data, start)
    format_start, format_bytes = chunks[b"fmt "]
    audio_format = data[format_start : format_start + min(format_bytes, _MAX_HEADER_BYTES)]
    if audio_format.startswith(_MP3_IN_WAV):
        return FixedAudio(
            _fix_mp3(splice(b"", data, start, stop)).data, length if length is Length.SHORT else Length.UNKNOWN
        )
    header = _wav_header(audio_format, stop - start, big_endian=magic == b"RIFX")
    return FixedAudio(splice(header, data, start, stop), length)


def _wav_header(audio_format: bytes, size: int, big_endian: bool) -> bytes:
    chunk = (_RIFX_AND_AIFF if big_endian else _RIFF).chunk_header
    format_chunk = chunk.pack(b"fmt ", len(audio_format)) + audio_format + bytes(len(audio_format) % 2)
    total = len(b"WAVE") + len(format_chunk) + chunk.size + size
    if total <= _UINT32_MAX:
        return (
            chunk.pack(b"RIFX" if big_endian else b"RIFF", total) + b"WAVE" + format_chunk + chunk.pack(b"data", size)
        )
    require(not big_endian, f"the audio has {size} bytes; the limit of RIFX is 4 GB.")
    sizes = struct.pack("<4sIQQQI", b"ds64", 28, total + 36, size, 0, 0)
    return chunk.pack(b"RF64", _UINT32_MAX) + b"WAVE" + sizes + format_chunk + chunk.pack(b"data", _UINT32_MAX)


def _measure_aiff(data: Bytes) -> FixedAudio:
    chunk = _chunks_up_to(b"SSND", data, _RIFX_AND_AIFF).get(b"SSND")
    return FixedAudio(data, _compare(chunk.claimed, len(data) - chunk.start) if chunk else None)


def _measure_au(data: Bytes) -> FixedAudio:
    if len(data) < 12:
        return FixedAudio(data, None)
    fields = struct.Struct(">II" if data[:4] == b".snd" else "<II")
    start, claimed = fields.unpack(data[4:12])
    length = _compare(claimed, len(data) - start)
    if length is not Length.WHOLE:
        header = data[:4] + fields.pack(start, _UINT32_MAX)  # AU's standard value for an unknown length
        data = splice(header, data, len(header), len(data))
    return FixedAudio(data, length)


def _fix_caf(data: Bytes) -> FixedAudio:
    chunk = _chunks_up_to(b"data", data, _CAF).get(b"data")
    if not chunk:
        return FixedAudio(data, None)
    edit_count_bytes = 4  # CAF's edit count precedes the samples
    length = _compare(chunk.claimed - edit_count_bytes, len(data) - chunk.start - edit_count_bytes)
    if length is Length.WHOLE:
        return FixedAudio(data, length)
    start, stop = _rest_of_stream(data, chunk.start + edit_count_bytes)
    header = _CAF.chunk_header.pack(b"data", edit_count_bytes + stop - start)
    header = data[: chunk.start - len(header)] + header + bytes(edit_count_bytes)
    return FixedAudio(splice(header, data, start, stop), length)


def _fix_mp3(data: Bytes) -> FixedAudio:
    """Prepend a Xing frame that declares a huge length, unless the first MP3 frame already gives the true length.

    Without a declared length, libsndfile estimates one from the first frame's bit rate and stops reading there, which
    can lose a third of the speech.
    """
    start = 0
    while len(tag := data[start : start + 10]) == 10 and tag.startswith(b"ID3"):
        start += 10 + sum(byte << 7 * place for place, byte in enumerate(reversed(tag[6:])))
    frame = data[start : start + 64]
    if len(frame) < 64 or not re.match(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]", frame) or frame[2] & 0x0C == 0x0C:
        return FixedAudio(data, Length.UNKNOWN)  # not layer III
    version, is_mono = frame[1] >> 3 & 3, frame[3] >> 6 == 3
    is_mpeg1 = version == 3
    side_bytes = (17 if is_mono else 32) if is_mpeg1 else (9 if is_mono else 17)
    word, flags, _, size = struct.unpack_from(">4sIII", frame, 4 + side_bytes)
    are_joined_files = flags & 2 and size < 0.9 * (len(data) - start)
    if word in (b"Xing", b"Info") and flags & 1 and not are_joined_files:
        return FixedAudio(data, None)

    rate = (44100, 48000, 32000)[frame[2] >> 2 & 3] >> {3: 0, 2: 1, 0: 2}[version]
    frame_bytes = (144 * 128_000 if is_mpeg1 else 72 * 80_000) // rate  # at bit-rate index 9
    header = bytes([0xFF, frame[1] | 1, 0x90 | frame[2] & 0x0C, frame[3]]) + bytes(side_bytes)
    header += struct.pack(">4sII", b"Xing", 1, 1 << 30)
    return FixedAudio(splice(header.ljust(frame_bytes, b"\0"), data, start, len(data)), Length.UNKNOWN)


def _fix_sphere(data: Bytes) -> FixedAudio:
    """Convert a NIST SPHERE file to a format that libsndfile reads.

    Shorten-compressed data is decoded. Uncompressed samples get an AU header, because AU supports the same sample
    codings and both byte orders.
    """
    size_line = re.match(rb"NIST_1A\s+(\d{1,9})\s", data[:32])
    header_bytes = int(size_line[1]) if size_line else _SPHERE_HEADER_BYTES
    header = data[: min(header_bytes, _MAX_HEADER_BYTES)]
    numbers = {name: int(value) for name, value in re.findall(rb"(\w+) -i (\d{1,18})", header)}
    claimed = numbers.get(b"sample_count", 0)
    channels = max(numbers.get(b"channel_count", 1), 1)
    if b"embedded-shorten" in header:
        return _decode_shorten(header, data[header_bytes:], claimed, channels)

    words = dict(re.findall(rb"(\w+) -[sir]\d* +([\w.-]+)", header))
    coding = words.get(b"sample_coding", b"pcm").lower()
    width = words.get(b"sample_n_bytes", b"1")
    order = words.get(b"sample_byte_format", b"")
    encoding = _AU_ENCODINGS.get((coding, width))
    rate = re.match(rb"\d{1,9}", words.get(b"sample_rate", b""))
    if not (encoding and rate and channels <= 1024 and (width == b"1" or order.isdigit())):
        raise VtlnError("cannot decode the SPHERE file: its rate, coding or byte order is missing or unknown.")
    frame_bytes = channels * int(width)
    present = max(len(data) - header_bytes, 0) // frame_bytes
    length = _compare(claimed, present)
    size = frame_bytes * (claimed if length is Length.WHOLE else present)
    layout = "<6I" if order.startswith(b"0") else ">6I"
    header = struct.pack(layout, int.from_bytes(b".snd", "big"), 24, _UINT32_MAX, encoding, int(rate[0]), channels)
    return FixedAudio(splice(header, data, header_bytes, header_bytes + size), length)


def _decode_shorten(header: bytes, payload: bytes, claimed: int, channels: int) -> FixedAudio:
    import desphere

    def transcode(count: int) -> bytes:
        require(
            count * channels <= MAX_SAMPLES, f"the SPHERE header claims {count} samples; the limit is {MAX_SAMPLES}."
        )
        counted = _SPHERE_COUNT.sub(b"", header).replace(b"end_head", b"sample_count -i %d\nend_head" % count, 1)
        return bytes(desphere.transcode_bytes(counted.ljust(len(header))[: len(header)] + payload))

    try:
        try:
            if claimed:
                return FixedAudio(transcode(claimed), Length.WHOLE)
        except (desphere.DesphereError, VtlnError):
            pass  # the declared sample count may be wrong; decode again to count the samples
        present = _count_shortened(payload)
        length = _compare(claimed, present)
        return FixedAudio(transcode(claimed if length is Length.WHOLE else present), length)
    except (desphere.DesphereError, ValueError, IndexError, OverflowError, MemoryError) as error:
        raise VtlnError(f"cannot decode the SPHERE file: {error}") from error


def _count_shortened(payload: bytes) -> int:
    from desphere import shorten

    values, _, channels = shorten.decode(payload)
    return int(len(values) // max(channels, 1))
