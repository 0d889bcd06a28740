"""What tables hold: matrices (plain, compressed, text), vectors, alignments and posteriors."""

from __future__ import annotations

import re
import struct
from functools import lru_cache

import numpy as np

from .reader import SIZED_INTS, FormatError, Reader, check_size, parse_numbers, shown

POSTERIOR = np.dtype([("frame", "<i4"), ("label", "<i4"), ("weight", "<f4")])

_FLOAT, _DOUBLE = np.dtype("<f4"), np.dtype("<f8")
_MATRIX_HEADER = struct.Struct("<3sbibi")
_COMPRESSED_HEADER = struct.Struct("<ffii")
# A byte of a compressed column interpolates between that column's four percentiles.
_PERCENTILE_WEIGHTS = np.array([np.interp(np.arange(256), [0, 64, 192, 255], row) for row in np.eye(4)], np.float32)


def read_matrix(reader: Reader) -> np.ndarray:
    """A finite matrix; float32 unless it was stored as double or text."""
    kind = reader.raw(3) if reader.binary else None
    if kind == b"CM " or (kind in (b"CM2", b"CM3") and reader.raw(1) == b" "):
        return _read_compressed(reader, kind)
    matrix = _read_plain_matrix(reader, kind) if kind else _read_text_matrix(reader)
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise FormatError(f"row {row}, column {column} is {matrix[row, column]}: NaN and infinity cannot be used.")
    return matrix if matrix.size else np.zeros((0, 0), np.float32)


def _read_plain_matrix(reader: Reader, kind: bytes) -> np.ndarray:
    if kind in (b"FM ", b"DM "):
        return reader.array(_FLOAT if kind == b"FM " else _DOUBLE, reader.integer(), reader.integer())
    if kind in (b"FV ", b"DV "):
        raise FormatError("found a vector (as in vad.scp) where a matrix should be.")
    raise FormatError(f"expected a matrix, found {shown(kind)}: the data is damaged, or of another kind.")


@lru_cache(maxsize=8)
def _table_starts(columns: int) -> np.ndarray:
    return np.arange(0, 256 * columns, 256)[:, None]


def _read_compressed(reader: Reader, kind: bytes) -> np.ndarray:
    lowest, span, rows, columns = _COMPRESSED_HEADER.unpack(reader.raw(16))
    if not check_size(rows, columns):
        # Kaldi writes an empty matrix with its whole header, which is four zero bytes longer than it reads.
        if reader.stream.peek(1)[:1] == b"\0":
            reader.raw(4)
        return np.zeros((0, 0), np.float32)
    if not abs(lowest) + abs(span) < 1e38:
        raise FormatError("a compressed matrix holds NaN or infinity.")
    if kind != b"CM ":
        dtype, top = ("<u2", 65535) if kind == b"CM2" else ("u1", 255)
        return reader.array(dtype, rows, columns) * np.float32(span / top) + np.float32(lowest)
    data = reader.raw((8 + rows) * columns)
    percentiles = np.ndarray((columns, 4), "<u2", data) * np.float32(span / 65535) + np.float32(lowest)
    codes = np.ndarray((columns, rows), np.uint8, data, 8 * columns).astype(np.intp)
    codes += _table_starts(columns)
    return percentiles.dot(_PERCENTILE_WEIGHTS).take(codes, mode="wrap").T  # "wrap" spares the bounds check


def _read_text_matrix(reader: Reader) -> np.ndarray:
    text = reader.bracketed()
    widths = [width for row in re.split(rb"[\n;]", text) if (width := len(row.split()))]
    for row, width in enumerate(widths):
        if width != widths[0]:
            raise FormatError(f"the text matrix is ragged: row 0 has {widths[0]} values, row {row} has {width}.")
    values = parse_numbers(text.replace(b";", b" "), np.float64)
    if (np.abs(values[np.isfinite(values)]) > 1e38).any():
        raise FormatError("the text matrix holds a value too large for a float.")
    return values.reshape(len(widths), widths[0] if widths else 0)


def select_range(matrix: np.ndarray, ranges: str) -> np.ndarray:
    """Apply the `3:5,0:2` of an scp entry. Both ends count."""
    match = re.fullmatch(r"(?:(\d{1,18}):(\d{1,18})|:)(?:,(?:(\d{1,18}):(\d{1,18})|:))?", ranges, re.ASCII)
    if not match:
        raise FormatError(f"[{ranges}] is not a range such as [3:5] or [3:5,0:2].")
    rows, columns = matrix.shape
    defaults = (0, rows - 1, 0, columns - 1)
    top, bottom, left, right = (
        int(end) if end else default for end, default in zip(match.groups(), defaults, strict=True)
    )
    # Kaldi lets a row range run up to three frames past the end, because segment times are rounded.
    if not (top <= bottom < rows + 3 and top < rows and left <= right < columns):
        raise FormatError(f"the range [{ranges}] lies outside the {rows} x {columns} matrix.")
    return matrix[top : bottom + 1, left : right + 1]


def read_integers(reader: Reader) -> np.ndarray:
    """An alignment, or any other vector of integers in a table."""
    if reader.binary:
        return reader.sized_integers(reader.count())
    line = reader.line().strip()
    if line and not line.translate(None, b"0123456789 "):
        # numpy's fast parser is silent about bad input, so it gets plain digits only.
        values = np.fromstring(line, np.int64, sep=" ")
        if values.max() < 2**31:
            return values.astype(np.int32)
    return parse_numbers(line, np.int32)


def read_posteriors(reader: Reader) -> tuple[int, np.ndarray]:
    """The number of frames, and an array of `POSTERIOR` records."""
    return _read_binary_posteriors(reader) if reader.binary else _read_text_posteriors(reader)


def _posteriors(counts: list[int], labels: np.ndarray, weights: np.ndarray) -> tuple[int, np.ndarray]:
    if not ((weights >= 0) & (weights < 1e6)).all():
        raise FormatError("a posterior weight is negative, NaN or infinite.")
    records = np.empty(len(labels), POSTERIOR)
    records["frame"], records["label"], records["weight"] = np.repeat(np.arange(len(counts)), counts), labels, weights
    return len(counts), records


def _read_binary_posteriors(reader: Reader) -> tuple[int, np.ndarray]:
    # Each frame is a count and that many pairs. Read as much as is sure to belong here, walk it, and repeat.
    frames = reader.count()
    pieces, counts = [np.zeros(0, np.int32)], list[int]()
    position = 0
    while needed := position + frames - len(counts):
        piece = reader.sized_integers(needed)
        values, is_pair = piece.tolist(), np.ones(needed, bool)
        while position < needed and len(counts) < frames:
            count = values[position]
            if count < 0:
                raise FormatError("a frame has a negative number of posteriors: the data is damaged.")
            counts.append(count)
            is_pair[position] = False
            position += 1 + 2 * count
        pieces.append(piece[is_pair])
        position -= needed
    pairs = np.concatenate(pieces)
    return _posteriors(counts, pairs[::2], pairs.view("<f4")[1::2])


def _read_text_posteriors(reader: Reader) -> tuple[int, np.ndarray]:
    line = reader.line()
    frames = [frame.split() for frame in re.findall(rb"\[([^][]*)\]", line)]
    if re.sub(rb"\[[^][]*\]", b"", line).strip() or any(len(frame) % 2 for frame in frames):
        raise FormatError(f"expected posteriors such as [ 7 0.5 9 0.5 ], found {shown(line.strip())}.")
    pairs = [value for frame in frames for value in frame]
    labels, weights = parse_numbers(b" ".join(pairs[::2]), np.int32), parse_numbers(b" ".join(pairs[1::2]), np.float32)
    return _posteriors([len(frame) // 2 for frame in frames], labels, weights)


def encode_integer(value: int) -> bytes:
    return struct.pack("<bi", 4, value)


def encode_real(value: float) -> bytes:
    return struct.pack("<bf", 4, value)


def encode_array(array: np.ndarray, binary: bool = True, double: bool = False) -> bytes:
    """A matrix or a vector, without the binary mark. Integer vectors take the form that they have in tables."""
    if array.dtype.kind == "i":
        if not binary:
            return " ".join([*map(str, array.tolist()), "\n"]).encode()
        records = np.empty(len(array), SIZED_INTS)
        records["size"], records["value"] = 4, array
        return encode_integer(len(array)) + records.tobytes()
    array = array.astype(_DOUBLE if double else _FLOAT, copy=False)
    if binary and array.ndim == 1:
        return (b"DV " if double else b"FV ") + encode_integer(len(array)) + array.tobytes()
    if binary:
        rows, columns = array.shape if array.size else (0, 0)  # Kaldi refuses a 0 x 13 matrix
        return _MATRIX_HEADER.pack(b"DM " if double else b"FM ", 4, rows, 4, columns) + array.tobytes()
    if not array.size:
        return b" [ ]\n"
    row_format = ("%.17g " if double else "%.9g ") * array.shape[-1]
    rows = [row_format % tuple(row) for row in np.atleast_2d(array).tolist()]
    return (" [\n  " + "\n  ".join(rows) + "]\n" if array.ndim == 2 else f" [ {rows[0]}]\n").encode()
