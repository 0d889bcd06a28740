"""Just enough of OpenFst's binary format to check a graph and to turn a const FST into a vector FST."""

from __future__ import annotations

import struct
from typing import NamedTuple

import numpy as np

from ..tables.reader import FormatError

_MAGIC = struct.pack("<i", 2125659606)
_HEADER = struct.Struct("<iiQqqq")  # version, flags, properties, start, states, arcs
_HAS_SYMBOLS, _IS_ALIGNED, _MUTABLE = 3, 4, 3


class VectorFst(NamedTuple):
    content: bytes
    highest_input: int


def _name(text: bytes) -> bytes:
    return struct.pack("<i", len(text)) + text


def _words(data: bytes, offset: int, count: int) -> np.ndarray:
    if not 0 <= 4 * count <= len(data) - offset:
        raise FormatError("the header claims more than the file holds: the FST is truncated or damaged.")
    return np.frombuffer(data, "<i4", count, offset)


def _const_body(data: bytes, offset: int, states: int, arcs: int, alignment: int) -> tuple[np.ndarray, np.ndarray]:
    offset += -offset % alignment
    table = _words(data, offset, 5 * states).reshape(-1, 5)  # final cost, first arc, arcs, two epsilon counts
    offset += table.nbytes + -(offset + table.nbytes) % alignment
    arc_words, counts = _words(data, offset, 4 * arcs), table[:, 2].astype(np.int64)
    firsts = np.cumsum(counts) - counts
    if counts.sum() != arcs or counts.min() < 0 or (firsts != table[:, 1]).any():
        raise FormatError("its states and arcs do not agree: the FST is damaged.")
    heads = np.column_stack([table[:, 0], table[:, 2], np.zeros(states, "<i4")])
    return np.insert(arc_words, np.repeat(4 * firsts, 3), heads.ravel()), arc_words


def _vector_body(data: bytes, offset: int, states: int) -> tuple[np.ndarray, np.ndarray]:
    body = _words(data, offset, (len(data) - offset) // 4)
    is_arc, position = np.ones(len(body), bool), 0
    for _ in range(states):
        if position + 3 > len(body) or body[position + 1] < 0 or body[position + 2]:
            raise FormatError("the header claims more than the file holds: the FST is truncated or damaged.")
        is_arc[position : position + 3] = False
        position += 3 + 4 * int(body[position + 1])
    return body, _words(body[is_arc].tobytes(), 0, position - 3 * states)


def as_vector_fst(data: bytes) -> VectorFst:
    """`utils/mkgraph.sh` writes const FSTs, which the kaldifst that works with kaldi-hmm-gmm cannot read."""
    vector, const = (_MAGIC + _name(kind) + _name(b"standard") for kind in (b"vector", b"const"))
    offset = len(const if data.startswith(const) else vector) + _HEADER.size
    if not data.startswith((vector, const)) or len(data) < offset:
        raise FormatError("not a binary vector or const FST of standard arcs.")
    version, flags, properties, start, states, arcs = _HEADER.unpack_from(data, offset - _HEADER.size)
    if flags & _HAS_SYMBOLS:
        raise FormatError("it holds symbol tables. Remove them with fstsymbols --clear_isymbols --clear_osymbols.")
    if not 0 <= start < states:
        raise FormatError("the FST is empty or damaged.")
    if data.startswith(const):
        body, arc_words = _const_body(data, offset, states, arcs, 16 if flags & _IS_ALIGNED or version == 1 else 1)
    else:
        body, arc_words = _vector_body(data, offset, states)
    inputs, outputs, _, targets = arc_words.reshape(-1, 4).T
    if len(inputs) and (min(inputs.min(), outputs.min(), targets.min()) < 0 or targets.max() >= states):
        raise FormatError("an arc leads nowhere: the FST is damaged.")
    header = vector + _HEADER.pack(2, 0, properties | _MUTABLE, start, states, 0)
    return VectorFst(header + body.tobytes(), int(inputs.max(initial=0)))
