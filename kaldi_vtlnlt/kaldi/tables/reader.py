"""Kaldi's tokens, numbers and vectors, binary or text.

A binary object starts with the two bytes of `BINARY_MARK`; anything else is text. In binary, all little-endian:

    token     its characters and one space, such as `<DIMENSION> `
    integer   a byte that holds the size, 4, then an int32
    real      a byte that holds the size, 4 or 8, then a float or a double
    vector    the token `FV` (floats) or `DV` (doubles), the length as an integer, then the bare values

In text, tokens and numbers are words between white space, and a vector is `[ 1 2 3 ]`.
"""

from __future__ import annotations

import re
import struct
from io import BufferedReader

import numpy as np

from ...support.errors import VtlnError

# Limits that are checked before allocating. MAX_VALUES is far above real use: 57 hours of 13 MFCCs in one matrix.
MAX_VALUES = 1 << 28
MAX_TOKEN = 4096

BINARY_MARK = b"\0B"

_MAX_READ_BYTES = 1 << 24  # per call of `read`
_SPACE = re.compile(rb"\s")
_WORD_AND_SPACE = re.compile(rb"\S{1,256} ")
_SIZED_INT = struct.Struct("<bi")
# In a table, every number of a vector is preceded by its size.
SIZED_INTS = np.dtype([("size", "i1"), ("value", "<i4")])


class FormatError(VtlnError):
    """Malformed Kaldi data. The message gives only the cause; the caller adds the file name and the key."""


def excerpt(data: bytes) -> str:
    """Return the first 30 bytes of `data` as a quoted, escaped string, for an error message."""
    return repr(data[:30]).removeprefix("b")


def check_size(*dimensions: int) -> int:
    """Return the number of elements for the dimensions in a header. Raise a `FormatError` if they are implausible."""
    size = 1
    for dimension in dimensions:
        size *= dimension
        if not (0 <= dimension <= MAX_VALUES and size <= MAX_VALUES):
            claim = " x ".join(map(str, dimensions))
            raise FormatError(f"a header claims {claim} values; the limit is {MAX_VALUES}. The file is damaged.")
    return size


def parse_numbers(text: bytes, dtype: type) -> np.ndarray:
    try:
        with np.errstate(over="ignore"):
            return np.array(text.split(), dtype=dtype)
    except (ValueError, OverflowError) as error:
        raise FormatError(f"expected numbers, found {excerpt(text.strip())}.") from error


class Reader:
    """Reads one Kaldi object from a stream, in binary mode if it starts with the binary mark and otherwise as text.

    Throughout this module, `stream.peek(1)` returns the whole buffer, which is usually far more than one byte.
    """

    def __init__(self, stream: BufferedReader) -> None:
        self.stream = stream
        self.binary = stream.peek(1)[:1] == b"\0"
        if self.binary and self.raw(2) != BINARY_MARK:
            raise FormatError("this is not Kaldi's binary format. Is the offset right?")

    def raw(self, count: int) -> bytes:
        """Read exactly `count` bytes."""
        data = self.stream.read(count) if count <= _MAX_READ_BYTES else read_up_to(self.stream, count)
        if len(data) < count:
            raise FormatError(f"the data ends {count - len(data)} bytes early: it is truncated.")
        return data

    def array(self, dtype: str | np.dtype, *shape: int) -> np.ndarray:
        """Read raw binary values in row-major order, as a read-only array of the given shape."""
        data = self.raw(check_size(*shape) * np.dtype(dtype).itemsize)
        return np.ndarray(shape, dtype, buffer=data)

    def token(self) -> bytes:
        token = read_word(self.stream)
        if not token:
            raise FormatError("the data ends early: it is empty or truncated.")
        return token

    def expect(self, *choices: bytes) -> bytes:
        """Read the next token, which must be one of `choices`."""
        token = self.token()
        if token not in choices:
            raise FormatError(f"expected {b' or '.join(choices).decode()}, found {excerpt(token)}.")
        return token

    def integer(self) -> int:
        if not self.binary:
            return int(parse_numbers(self.token(), np.int32)[0])
        size, value = _SIZED_INT.unpack(self.raw(_SIZED_INT.size))
        if size != 4:
            raise FormatError("expected a 32-bit integer: the data is damaged, or of another kind.")
        return int(value)

    def count(self, limit: int = MAX_VALUES) -> int:
        """Read an integer that says how many items follow."""
        value = self.integer()
        if not 0 <= value <= limit:
            raise FormatError(f"a header claims {value} items; the limit is {limit}. The file is damaged.")
        return value

    def real(self) -> float:
        if not self.binary:
            return float(parse_numbers(self.token(), np.float64)[0])
        size = self.raw(1)[0]
        if size not in (4, 8):
            raise FormatError("expected a floating-point number: the data is damaged, or of another kind.")
        return float(self.array(f"<f{size}", 1)[0])

    def sized_integers(self, count: int) -> np.ndarray:
        """Read `count` binary integers at once, each with its size byte."""
        data = self.raw(_SIZED_INT.size * check_size(count))
        size_bytes = data[:: _SIZED_INT.size]
        if size_bytes.count(4) != count:
            raise FormatError("expected 32-bit numbers: the data is damaged, or of another kind.")
        return np.frombuffer(data, SIZED_INTS)["value"].copy()

    def line(self) -> bytes:
        line = self.stream.readline(MAX_VALUES)
        if len(line) == MAX_VALUES:
            raise FormatError(f"a line is longer than {MAX_VALUES} bytes.")
        return line

    def bracketed(self) -> bytes:
        """Read the text between `[` and `]`."""
        start = self.stream.read(1)
        while start.isspace():
            start = self.stream.read(1)
        if not start:
            raise FormatError("the data ends early: it is empty or truncated.")
        if start != b"[":
            raise FormatError(
                f"expected a matrix, found {excerpt(start + self.stream.peek(1))}. If this is an archive, write"
                " ark: before its name, or give an offset after it in an scp file."
            )
        pieces = []
        while buffered := self.stream.peek(1):
            end = buffered.find(b"]")
            if end >= 0:
                pieces.append(self.stream.read(end))
                self.stream.read(1)  # the bracket itself
                return b"".join(pieces)
            pieces.append(self.stream.read(len(buffered)))
        raise FormatError("the closing ] is missing: the data is truncated.")

    def vector(self) -> np.ndarray:
        if not self.binary:
            return parse_numbers(self.bracketed(), np.float64)
        kind = self.expect(b"FV", b"DV")
        return self.array("<f4" if kind == b"FV" else "<f8", self.integer())


def read_up_to(stream: BufferedReader, count: int) -> bytes:
    """Read up to `count` bytes in chunks, so that a corrupt size in a header cannot cause a huge allocation."""
    pieces = []
    missing = count
    while missing:
        piece = stream.read(min(missing, _MAX_READ_BYTES))
        if not piece:
            break
        pieces.append(piece)
        missing -= len(piece)
    return b"".join(pieces)


def read_word(stream: BufferedReader) -> bytes:
    """Read the next whitespace-delimited word, or return empty bytes at the end of the stream.

    The whitespace byte after the word is consumed, unless it is a line break.
    """
    usual = _WORD_AND_SPACE.match(stream.peek(1))
    if usual:
        return stream.read(usual.end())[:-1]

    # The word follows white space, ends in something other than a space, or runs past the end of the buffer.
    word = b""
    while buffered := stream.peek(1)[: MAX_TOKEN + 1]:
        start = 0 if word else len(buffered) - len(buffered.lstrip())
        space = _SPACE.search(buffered, start)
        end = space.start() if space else len(buffered)
        word += buffered[start:end]
        if len(word) > MAX_TOKEN:
            raise FormatError(f"found more than {MAX_TOKEN} bytes where a key or token should be.")
        stream.read(end)
        if space:
            # A newline stays, because it may be the whole of an empty text entry.
            if buffered[end] not in b"\r\n":
                stream.read(1)
            return word
    return word
