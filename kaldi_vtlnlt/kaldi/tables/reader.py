"""Kaldi's tokens, numbers and vectors, binary or text."""

from __future__ import annotations

import re
import struct
from io import BufferedReader

import numpy as np

from ...support.errors import VtlnError

# Far above real use (57 hours of 13 MFCCs in one matrix), and checked before anything is allocated.
MAX_VALUES = 1 << 28
MAX_TOKEN = 4096

_PIECE = 1 << 24
_WORD = re.compile(rb"\S*")
_WORD_AND_SPACE = re.compile(rb"\S{1,256} ")
_SIZED_INT = struct.Struct("<bi")
# In a table, every number of a vector is preceded by its size.
SIZED_INTS = np.dtype([("size", "i1"), ("value", "<i4")])


class FormatError(VtlnError):
    """The cause alone; whoever knows the file and the key adds them."""


def shown(token: bytes) -> str:
    return repr(token[:30])[1:]


def check_size(*dimensions: int) -> int:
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
        raise FormatError(f"expected numbers, found {shown(text.strip())}.") from error


class Reader:
    """One object's worth of a stream. It starts at the object's binary mark, if there is one."""

    def __init__(self, stream: BufferedReader) -> None:
        self.stream = stream
        self.binary = stream.peek(1)[:1] == b"\0"
        if self.binary and self.raw(2) != b"\0B":
            raise FormatError("this is not Kaldi's binary format. Is the offset right?")

    def raw(self, count: int) -> bytes:
        # In pieces, so that memory follows the data that is there and not the size that a header claims.
        data = self.stream.read(count if count < _PIECE else _PIECE)
        if len(data) == count:
            return data
        if count > _PIECE:
            pieces, missing = [data], count - len(data)
            while missing and pieces[-1]:
                pieces.append(self.stream.read(min(missing, _PIECE)))
                missing -= len(pieces[-1])
            data = b"".join(pieces)
        if len(data) < count:
            raise FormatError(f"the data ends {count - len(data)} bytes early: it is truncated.")
        return data

    def array(self, dtype: str | np.dtype, *shape: int) -> np.ndarray:
        return np.ndarray(shape, dtype, self.raw(check_size(*shape) * np.dtype(dtype).itemsize))

    def token(self) -> bytes:
        token = read_word(self.stream)
        if not token:
            raise FormatError("the data ends early: it is empty or truncated.")
        return token

    def expect(self, *choices: bytes) -> bytes:
        token = self.token()
        if token not in choices:
            raise FormatError(f"expected {b' or '.join(choices).decode()}, found {shown(token)}.")
        return token

    def integer(self) -> int:
        if not self.binary:
            return int(parse_numbers(self.token(), np.int32)[0])
        size, value = _SIZED_INT.unpack(self.raw(5))
        if size != 4:
            raise FormatError("expected a 32-bit integer: the data is damaged, or of another kind.")
        return int(value)

    def count(self, limit: int = MAX_VALUES) -> int:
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
        data = self.raw(5 * check_size(count))
        if data[::5].strip(b"\4"):
            raise FormatError("expected 32-bit numbers: the data is damaged, or of another kind.")
        return np.frombuffer(data, SIZED_INTS)["value"].copy()

    def line(self) -> bytes:
        line = self.stream.readline(MAX_VALUES)
        if len(line) == MAX_VALUES:
            raise FormatError(f"a line is longer than {MAX_VALUES} bytes.")
        return line

    def bracketed(self) -> bytes:
        """The text between `[` and `]`."""
        while (start := self.stream.read(1)).isspace():
            pass
        if not start:
            raise FormatError("the data ends early: it is empty or truncated.")
        if start != b"[":
            raise FormatError(
                f"expected a matrix, found {shown(start + self.stream.peek(1))}. If this is an archive, write"
                " ark: before its name, or give an offset after it in an scp file."
            )
        pieces = []
        while (end := (piece := self.stream.peek(1)).find(b"]")) < 0:
            if not piece:
                raise FormatError("the closing ] is missing: the data is truncated.")
            pieces.append(self.stream.read(len(piece)))
        pieces.append(self.stream.read(end + 1)[:-1])
        return b"".join(pieces)

    def vector(self) -> np.ndarray:
        if not self.binary:
            return parse_numbers(self.bracketed(), np.float64)
        kind = self.expect(b"FV", b"DV")
        return self.array("<f4" if kind == b"FV" else "<f8", self.integer())


def read_word(stream: BufferedReader) -> bytes:
    """The next run of non-space bytes, with the one byte after it consumed; empty at the end of the stream."""
    if usual := _WORD_AND_SPACE.match(stream.peek(1)):
        return stream.read(usual.end())[:-1]
    word = b""
    while available := stream.peek(1)[: MAX_TOKEN + 1]:
        start = 0 if word else len(available) - len(available.lstrip())
        end = _WORD.match(available, start).end()  # type: ignore[union-attr]
        word += available[start:end]
        if len(word) > MAX_TOKEN:
            raise FormatError(f"found more than {MAX_TOKEN} bytes where a key or token should be.")
        if word and end < len(available):
            # A newline stays, because it may be the whole of an empty text entry.
            stream.read(end + (available[end] not in b"\r\n"))
            return word
        stream.read(end)
    return word
