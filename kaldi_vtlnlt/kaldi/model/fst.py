"""A minimal reader of OpenFst's binary format, to validate a graph and to convert a const FST to a vector FST.

The header is followed by 32-bit words. An arc is four words: input label, output label, cost and target state.

    vector   for each state: its final cost, its number of arcs (64 bits, so two words), then its arcs
    const    for each state: its final cost, its first arc, its number of arcs, and two counts of epsilons;
             then the arcs of all states. In an aligned file, both parts start at a multiple of 16 bytes.

Costs are floats, but they are only copied, so every word is handled as an integer.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from ...support.errors import VtlnError
from ...support.textfile import fields, read_lines, to_text
from ..tables.fst_header import HAS_SYMBOLS, HEADER, IS_ALIGNED, MAGIC, Header
from ..tables.reader import MAX_TOKEN, FormatError

_EXPANDED_AND_MUTABLE = 0b11  # the properties that every vector FST has
_VECTOR_VERSION = 2
_ALIGNED_CONST_VERSION = 1  # files of this version are aligned regardless of their flags

_ARC_WORDS = 4
_VECTOR_STATE_WORDS = 3
_CONST_STATE_WORDS = 5

_TRUNCATED = "the header claims more than the file holds: the FST is truncated or damaged."

_TABLE_MAGIC = struct.pack("<i", 2125658996)
_HAS_INPUT_SYMBOLS = 0b01
_HAS_OUTPUT_SYMBOLS = 0b10


class VectorFst(NamedTuple):
    content: bytes  # the bytes of the FST file
    highest_input: int  # the highest input label; in a decoding graph, a transition-id


class StoredArc(NamedTuple):
    input: int
    output: int
    target: int


class _Body(NamedTuple):
    words: np.ndarray  # states and arcs, as a vector FST lays them out
    arcs: np.ndarray  # (arcs, 4)


def _signature(fst_type: bytes) -> bytes:
    """Return the leading bytes of an FST file of type `fst_type` with standard (tropical) arcs."""
    signature = MAGIC
    for name in (fst_type, b"standard"):
        signature += struct.pack("<i", len(name)) + name
    return signature


def _read_words(data: bytes, offset: int, count: int) -> np.ndarray:
    if not 0 <= 4 * count <= len(data) - offset:
        raise FormatError(_TRUNCATED)
    return np.frombuffer(data, "<i4", count, offset)


def _round_up(offset: int, alignment: int) -> int:
    return (offset + alignment - 1) // alignment * alignment


def _read_const_body(data: bytes, offset: int, header: Header) -> _Body:
    is_aligned = header.flags & IS_ALIGNED or header.version == _ALIGNED_CONST_VERSION
    alignment = 16 if is_aligned else 1
    states_offset = _round_up(offset, alignment)
    states = _read_words(data, states_offset, _CONST_STATE_WORDS * header.num_states).reshape(-1, _CONST_STATE_WORDS)
    arcs_offset = _round_up(states_offset + states.nbytes, alignment)
    arc_words = _read_words(data, arcs_offset, _ARC_WORDS * header.num_arcs)

    final_costs = states[:, 0]
    first_arcs = states[:, 1]
    arc_counts = states[:, 2]
    arcs_before = np.cumsum(arc_counts, dtype=np.int64) - arc_counts
    if arc_counts.sum(dtype=np.int64) != header.num_arcs or arc_counts.min() < 0 or (arcs_before != first_arcs).any():
        raise FormatError("its states and arcs do not agree: the FST is damaged.")

    # Put the three words of each state in front of its first arc.
    upper_halves = np.zeros(header.num_states, "<i4")
    state_words = np.column_stack([final_costs, arc_counts, upper_halves])
    places = np.repeat(_ARC_WORDS * arcs_before, _VECTOR_STATE_WORDS)
    return _Body(np.insert(arc_words, places, state_words.ravel()), arc_words.reshape(-1, _ARC_WORDS))


def _read_vector_body(data: bytes, offset: int, header: Header) -> _Body:
    words = _read_words(data, offset, (len(data) - offset) // 4)
    is_arc = np.ones(len(words), bool)
    position = 0
    for _ in range(header.num_states):
        if position + _VECTOR_STATE_WORDS > len(words):
            raise FormatError(_TRUNCATED)
        arc_count = int(words[position + 1])
        upper_half = words[position + 2]
        if arc_count < 0 or upper_half:
            raise FormatError(_TRUNCATED)
        is_arc[position : position + _VECTOR_STATE_WORDS] = False
        position += _VECTOR_STATE_WORDS + _ARC_WORDS * arc_count
    if position > len(words):
        raise FormatError(_TRUNCATED)
    is_arc[position:] = False
    return _Body(words, words[is_arc].reshape(-1, _ARC_WORDS))


def as_vector_fst(data: bytes) -> VectorFst:
    """Validate the bytes of a vector or const FST file, and return the FST in vector format.

    `utils/mkgraph.sh` writes const FSTs, which the kaldifst version that kaldi-hmm-gmm requires cannot read.
    """
    is_const = data.startswith(_signature(b"const"))
    signature = _signature(b"const" if is_const else b"vector")
    body_offset = len(signature) + HEADER.size
    if not data.startswith(signature) or len(data) < body_offset:
        raise FormatError("not a binary vector or const FST of standard arcs.")
    header = Header._make(HEADER.unpack_from(data, len(signature)))
    if header.flags & HAS_SYMBOLS:
        raise FormatError("it holds symbol tables. Remove them with fstsymbols --clear_isymbols --clear_osymbols.")
    if not 0 <= header.start_state < header.num_states:
        raise FormatError("the FST is empty or damaged.")

    body = _read_const_body(data, body_offset, header) if is_const else _read_vector_body(data, body_offset, header)
    inputs, outputs, _, targets = body.arcs.T
    if len(body.arcs) and (min(inputs.min(), outputs.min(), targets.min()) < 0 or targets.max() >= header.num_states):
        raise FormatError("an arc leads nowhere: the FST is damaged.")

    properties = header.properties | _EXPANDED_AND_MUTABLE
    vector_header = header._replace(version=_VECTOR_VERSION, flags=0, properties=properties, num_arcs=0)
    content = _signature(b"vector") + HEADER.pack(*vector_header) + body.words.tobytes()
    return VectorFst(content, highest_input=int(inputs.max(initial=0)))


def read_arcs(data: bytes) -> list[list[StoredArc]]:
    """List the arcs of each state, without costs, from the content of a vector or const FST file."""
    content = as_vector_fst(data).content
    offset = len(_signature(b"vector"))
    header = Header._make(HEADER.unpack_from(content, offset))
    words = memoryview(np.frombuffer(content, "<i4", offset=offset + HEADER.size).astype(np.int32).data)
    states = []
    end = 0
    for _ in range(header.num_states):
        start = end + _VECTOR_STATE_WORDS
        end = start + _ARC_WORDS * words[end + 1]
        states.append([StoredArc(words[at], words[at + 1], words[at + 3]) for at in range(start, end, _ARC_WORDS)])
    return states


def read_vosk_words(files: Mapping[str, Path]) -> list[str]:
    """Return a Vosk model's vocabulary: as in Vosk, the graph's output symbols, or words.txt if the graph has none.

    `files` maps each file's name within the model, such as `graph/HCLG.fst`, to its path.
    """
    prefix = "graph/" if "am/final.mdl" in files else ""
    graph = files.get(f"{prefix}HCLG.fst") or files.get(f"{prefix}Gr.fst")
    words = read_output_symbols(graph) if graph else []
    if not words and f"{prefix}words.txt" in files:
        words = [fields(line)[0] for line in read_lines(files[f"{prefix}words.txt"])]
    return words


def read_output_symbols(path: Path) -> list[str]:
    """Return the output symbols of an FST file of any type, or [] if it has none. The states are not read."""
    try:
        with open(path, "rb") as stream:
            if stream.read(len(MAGIC)) != MAGIC:
                raise FormatError("not a binary FST.")
            _read_string(stream)  # the FST's type
            _read_string(stream)  # the arc type
            header = Header._make(HEADER.unpack(stream.read(HEADER.size)))
            if not header.flags & _HAS_OUTPUT_SYMBOLS:
                return []
            if header.flags & _HAS_INPUT_SYMBOLS:
                _read_table(stream)
            return _read_table(stream)
    except struct.error as error:
        raise VtlnError(f"{path}: the FST is truncated.") from error
    except FormatError as error:
        raise VtlnError(f"{path}: {error}") from error


def _read_table(stream: BinaryIO) -> list[str]:
    if stream.read(len(_TABLE_MAGIC)) != _TABLE_MAGIC:
        raise FormatError("its symbol table is damaged.")
    _read_string(stream)
    _, size = struct.unpack("<qq", stream.read(16))
    symbols = []
    for _ in range(size):
        symbols.append(_read_string(stream))
        struct.unpack("<q", stream.read(8))
    return symbols


def _read_string(stream: BinaryIO) -> str:
    (length,) = struct.unpack("<i", stream.read(4))
    if not 0 <= length <= MAX_TOKEN:
        raise FormatError("the FST is damaged.")
    return to_text(stream.read(length))
