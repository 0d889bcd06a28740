"""The values in Kaldi tables: matrices (plain, compressed, text), vectors, alignments and posteriors.

The binary formats, in terms of the tokens, integers and reals that `reader.py` describes:

    matrix       `FM` (floats) or `DM` (doubles), rows and columns as integers, then the bare values row by row
    compressed   `CM`, `CM2` or `CM3`, then a header and codes: see `_read_compressed`
    alignment    the length, then that many integers
    posteriors   the number of frames; for each frame a count, then that many (integer label, real weight) pairs

In text, a matrix is `[`, one row a line, and `]`. An alignment is one line of integers, and posteriors are one line
with a group such as `[ 7 0.5 9 0.5 ]` for each frame.
"""

from __future__ import annotations

import re
import struct
import sys
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...support.spool import LongMatrix
from .reader import SIZED_INTS, FormatError, Reader, check_size, excerpt, parse_numbers

POSTERIOR = np.dtype([("frame", "<i4"), ("label", "<i4"), ("weight", "<f4")])

_FLOAT = np.dtype("<f4")
_DOUBLE = np.dtype("<f8")
_MATRIX_HEADER = struct.Struct("<3sbibi")  # token, size byte, rows, size byte, columns
_COMPRESSED_HEADER = struct.Struct("<ffii")  # lowest value, span of the values, rows, columns

# In a `CM` matrix, these codes represent a column's percentiles 0, 25, 75 and 100. Others are interpolated linearly.
_PERCENTILE_CODES = [0, 64, 192, 255]
# (4, 256): the weight of each percentile in the value of each code.
_PERCENTILE_WEIGHTS = np.array([np.interp(np.arange(256), _PERCENTILE_CODES, row) for row in np.eye(4)], np.float32)

# Rows, then optionally columns. Either is `first:last`, or a lone colon for all.
_RANGES = re.compile(
    r"(?:(?P<top>\d{1,18}):(?P<bottom>\d{1,18})|:)"
    r"(?:,(?:(?P<left>\d{1,18}):(?P<right>\d{1,18})|:))?",
    re.ASCII,
)
_TEXT_FRAME = re.compile(rb"\[([^][]*)\]")


class Posteriors(NamedTuple):
    """The posteriors of one utterance."""

    num_frames: int
    records: np.ndarray  # of `POSTERIOR`, in the order of their frames; a frame may have none


def read_matrix(reader: Reader, max_rows: int = sys.maxsize) -> np.ndarray:
    """Read a Kaldi matrix, and check that it is finite. It is float32 unless it was stored as double or text.

    With `max_rows`, only the first rows are returned, and `reader` may be left in the middle of the matrix.
    """
    if reader.binary:
        kind = reader.raw(3)  # a token with its space, except for the two tokens of three letters
        if kind == b"CM " or (kind in (b"CM2", b"CM3") and reader.raw(1) == b" "):
            return _read_compressed(reader, kind, max_rows)
        matrix = _read_plain_matrix(reader, kind, max_rows)
    else:
        matrix = _read_text_matrix(reader)[:max_rows]
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise FormatError(f"row {row}, column {column} is {matrix[row, column]}: NaN and infinity cannot be used.")
    return matrix if matrix.size else np.zeros((0, 0), np.float32)


def _read_plain_matrix(reader: Reader, kind: bytes, max_rows: int) -> np.ndarray:
    if kind in (b"FM ", b"DM "):
        rows = min(reader.integer(), max_rows)
        columns = reader.integer()
        return reader.array(_FLOAT if kind == b"FM " else _DOUBLE, rows, columns)
    if kind in (b"FV ", b"DV "):
        raise FormatError("found a vector (as in vad.scp) where a matrix should be.")
    raise FormatError(f"expected a matrix, found {excerpt(kind)}: the data is damaged, or of another kind.")


@lru_cache(maxsize=8)
def _table_starts(columns: int) -> np.ndarray:
    """Return where each matrix column starts in the flat lookup table that decodes a `CM` compressed matrix.

    The table has 256 values for each column, one for each 8-bit code. The result has the shape (columns, 1).
    """
    return np.arange(0, 256 * columns, 256)[:, None]


def _read_compressed(reader: Reader, kind: bytes, max_rows: int) -> np.ndarray:
    """Read a matrix of Kaldi's `CompressedMatrix`, whose header gives the range of all its values.

    `CM2` and `CM3` divide that range evenly, and store a 16-bit or an 8-bit code for each value, row by row.
    `CM`, the usual form of features, quantises each column separately.
    """
    lowest, span, rows, columns = _COMPRESSED_HEADER.unpack(reader.raw(16))
    if not check_size(rows, columns):
        # Kaldi writes an empty matrix with its whole header, which is four zero bytes longer than it reads.
        if reader.stream.peek(1)[:1] == b"\0":
            reader.raw(4)
        return np.zeros((0, 0), np.float32)
    if not abs(lowest) + abs(span) < 1e38:
        raise FormatError("a compressed matrix holds NaN or infinity.")
    if kind == b"CM ":
        return _read_compressed_columns(reader, lowest, span, rows, columns, max_rows)
    rows = min(rows, max_rows)
    if kind == b"CM2":
        return reader.array("<u2", rows, columns) * np.float32(span / 65535) + np.float32(lowest)
    return reader.array("u1", rows, columns) * np.float32(span / 255) + np.float32(lowest)


def _read_compressed_columns(
    reader: Reader, lowest: float, span: float, rows: int, columns: int, max_rows: int
) -> np.ndarray:
    """Read the body of a `CM` matrix: four 16-bit percentiles for each column, then each column's 8-bit codes."""
    percentile_bytes = 8 * columns
    data = reader.raw(percentile_bytes + rows * columns)
    percentiles = np.ndarray((columns, 4), "<u2", data) * np.float32(span / 65535) + np.float32(lowest)
    codes = np.ndarray((columns, rows), np.uint8, data, percentile_bytes)[:, :max_rows].astype(np.intp)

    # Decode all 256 codes of each column once, and look every value up in that table.
    table = percentiles.dot(_PERCENTILE_WEIGHTS)  # (columns, 256)
    codes += _table_starts(columns)
    return table.take(codes, mode="wrap").T  # "wrap" avoids the bounds check


def _read_text_matrix(reader: Reader) -> np.ndarray:
    text = reader.bracketed()
    lines = re.split(rb"[\n;]", text)
    widths = [len(line.split()) for line in lines if line.strip()]
    for row, width in enumerate(widths):
        if width != widths[0]:
            raise FormatError(f"the text matrix is ragged: row 0 has {widths[0]} values, row {row} has {width}.")
    values = parse_numbers(text.replace(b";", b" "), np.float64)
    if (np.abs(values[np.isfinite(values)]) > 1e38).any():
        raise FormatError("the text matrix holds a value too large for a float.")
    return values.reshape(len(widths), widths[0] if widths else 0)


def select_range(matrix: np.ndarray, ranges: str) -> np.ndarray:
    """Return the submatrix selected by an scp range such as `3:5,0:2` (rows, columns). Both ends are inclusive."""
    match = _RANGES.fullmatch(ranges)
    if not match:
        raise FormatError(f"[{ranges}] is not a range such as [3:5] or [3:5,0:2].")
    rows, columns = matrix.shape
    top = int(match["top"] or 0)
    bottom = int(match["bottom"] or rows - 1)
    left = int(match["left"] or 0)
    right = int(match["right"] or columns - 1)
    # Kaldi lets a row range run up to three frames past the end, because segment times are rounded.
    if not (top <= bottom < rows + 3 and top < rows and left <= right < columns):
        raise FormatError(f"the range [{ranges}] lies outside the {rows} x {columns} matrix.")
    return matrix[top : bottom + 1, left : right + 1]


def read_integers(reader: Reader) -> np.ndarray:
    """Read an alignment, or any other vector of integers in a table."""
    if reader.binary:
        return reader.sized_integers(reader.count())
    line = reader.line().strip()
    other_characters = line.translate(None, delete=b"0123456789 ")
    if line and not other_characters:
        # numpy's fast parser is silent about bad input, so it gets plain digits only.
        values = np.fromstring(line, np.int64, sep=" ")
        if values.max() < 2**31:
            return values.astype(np.int32)
    return parse_numbers(line, np.int32)


def read_posteriors(reader: Reader) -> Posteriors:
    return _read_binary_posteriors(reader) if reader.binary else _read_text_posteriors(reader)


def _make_posteriors(counts: list[int], labels: np.ndarray, weights: np.ndarray) -> Posteriors:
    """Build `Posteriors` from the number of (label, weight) pairs per frame and the pairs of all frames in order."""
    if not ((weights >= 0) & (weights < 1e6)).all():
        raise FormatError("a posterior weight is negative, NaN or infinite.")
    records = np.empty(len(labels), POSTERIOR)
    records["frame"] = np.repeat(np.arange(len(counts)), counts)
    records["label"] = labels
    records["weight"] = weights
    return Posteriors(len(counts), records)


def _read_binary_posteriors(reader: Reader) -> Posteriors:
    """Read the binary posteriors of one utterance.

    Counts, labels and weights all take 5 bytes, so for speed they are read in bulk as integers and separated
    afterwards. The entry's length is not stored, and reading past its end would consume the next key. Each iteration
    therefore reads only what must belong to the entry: the rest of the current frame, and one count per remaining
    frame.
    """
    num_frames = reader.count()
    counts: list[int] = []
    pair_pieces = [np.zeros(0, np.int32)]
    next_count = 0  # index of the next frame's count, relative to the start of the next read
    while needed := next_count + num_frames - len(counts):
        piece = reader.sized_integers(needed)
        values = piece.tolist()
        is_pair = np.ones(needed, bool)
        while next_count < needed and len(counts) < num_frames:
            count = values[next_count]
            if count < 0:
                raise FormatError("a frame has a negative number of posteriors: the data is damaged.")
            counts.append(count)
            is_pair[next_count] = False
            next_count += 1 + 2 * count
        pair_pieces.append(piece[is_pair])
        next_count -= needed
    pairs = np.concatenate(pair_pieces)
    labels = pairs[::2]
    weights = pairs.view(_FLOAT)[1::2]
    return _make_posteriors(counts, labels, weights)


def _read_text_posteriors(reader: Reader) -> Posteriors:
    line = reader.line()
    frames = [frame.split() for frame in _TEXT_FRAME.findall(line)]
    outside_brackets = _TEXT_FRAME.sub(b"", line).strip()
    if outside_brackets or any(len(frame) % 2 for frame in frames):
        raise FormatError(f"expected posteriors such as [ 7 0.5 9 0.5 ], found {excerpt(line.strip())}.")
    counts = []
    pairs = []
    for frame in frames:
        counts.append(len(frame) // 2)
        pairs += frame
    labels = parse_numbers(b" ".join(pairs[::2]), np.int32)
    weights = parse_numbers(b" ".join(pairs[1::2]), np.float32)
    return _make_posteriors(counts, labels, weights)


def encode_integer(value: int) -> bytes:
    return struct.pack("<bi", 4, value)


def encode_real(value: float) -> bytes:
    return struct.pack("<bf", 4, value)


def encode_array(array: np.ndarray, binary: bool = True, double: bool = False) -> bytes:
    """Serialise a matrix or vector in Kaldi's format, without the binary mark. Integers are written as alignments."""
    if array.dtype.kind == "i":
        return _encode_integers(array, binary)
    array = array.astype(_DOUBLE if double else _FLOAT, copy=False)
    return _encode_binary_reals(array, double) if binary else _encode_text_reals(array, double)


def encode_long_matrix(matrix: LongMatrix, binary: bool) -> Iterator[bytes]:
    """Serialise a `LongMatrix` block by block. Joined, the parts equal `encode_array` of the whole float matrix."""
    if not matrix.rows:
        yield encode_array(np.zeros((0, 0)), binary)
        return
    for number, block in enumerate(matrix.blocks()):
        if number == 0:
            yield _MATRIX_HEADER.pack(b"FM ", 4, matrix.rows, 4, block.shape[1]) if binary else b" ["
        body = encode_array(block, binary)
        yield body[_MATRIX_HEADER.size :] if binary else body.removeprefix(b" [").removesuffix(b"]\n")
    if not binary:
        yield b"]\n"


def _encode_integers(vector: np.ndarray, binary: bool) -> bytes:
    if not binary:
        words = [str(value) for value in vector.tolist()]
        words.append("\n")  # Kaldi leaves a space after the last number too
        return " ".join(words).encode()
    records = np.empty(len(vector), SIZED_INTS)
    records["size"] = 4
    records["value"] = vector
    return encode_integer(len(vector)) + records.tobytes()


def _encode_binary_reals(array: np.ndarray, double: bool) -> bytes:
    if array.ndim == 1:
        token = b"DV " if double else b"FV "
        return token + encode_integer(len(array)) + array.tobytes()
    token = b"DM " if double else b"FM "
    rows, columns = array.shape if array.size else (0, 0)  # Kaldi refuses a 0 x 13 matrix
    return _MATRIX_HEADER.pack(token, 4, rows, 4, columns) + array.tobytes()


def _encode_text_reals(array: np.ndarray, double: bool) -> bytes:
    if not array.size:
        return b" [ ]\n"
    number_format = "%.17g " if double else "%.9g "  # enough digits to read the same value back
    row_format = number_format * array.shape[-1]
    rows = [row_format % tuple(row) for row in np.atleast_2d(array).tolist()]
    if array.ndim == 2:
        return (" [\n  " + "\n  ".join(rows) + "]\n").encode()
    return f" [ {rows[0]}]\n".encode()
