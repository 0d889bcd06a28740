"""Reading lattices from an archive: as arrays of arcs, or as bytes to be copied under other keys.

A text lattice starts on the line after its key, and ends with an empty line. A binary one has no binary mark. It is
an OpenFst vector FST: a header, then for each state its final weight, the number of its arcs (64 bits) and those arcs.
An arc is two labels, a weight and its target. A weight is two floats, the graph cost and the acoustic cost. In a
compact lattice they are followed by a count and that many transition-ids; in a plain one, the arc's first label is its
one transition-id, or 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .fst_header import HAS_SYMBOLS, HEADER, MAGIC, Header
from .reader import FormatError, Reader, check_size, excerpt, parse_numbers

_COMPACT_ARCS = b"compactlattice44"
_PLAIN_ARCS = b"lattice4"


class Lattice(NamedTuple):
    """A lattice as parallel arrays, with one element for each arc.

    One extra state, numbered last, is the only final state. Each original final weight becomes an arc to it.
    """

    num_states: int
    start: int  # -1 if the lattice is empty
    sources: np.ndarray
    targets: np.ndarray
    words: np.ndarray  # 0 for none
    graph_costs: np.ndarray
    acoustic_costs: np.ndarray  # unscaled
    num_frames: np.ndarray
    first_ids: np.ndarray  # where each arc's `num_frames` transition-ids start in `ids`
    ids: np.ndarray


class _BinaryLattice(NamedTuple):
    """A binary lattice that has not been decoded: its OpenFst header `head`, and its states and arcs in `body`.

    `state_offsets` and `arc_offsets` locate each state and arc, in 32-bit fields from the start of `body`.
    """

    head: bytes
    body: bytearray
    start: int
    is_compact: bool
    state_offsets: list[int]
    arc_offsets: list[int]


def read_lattice_bytes(reader: Reader) -> bytes:
    """Read one lattice, compact or not, and return the bytes to write after a key and a space in an archive."""
    if _is_binary(reader):
        lattice = _read_binary(reader)
        return lattice.head + lattice.body
    return b"\n" + b"".join(_read_lines(reader)) + b"\n"


def read_lattice(reader: Reader) -> Lattice:
    """Read one lattice, compact or not. Raises `FormatError` if it is damaged."""
    lattice = _decode_binary(_read_binary(reader)) if _is_binary(reader) else _decode_text(_read_lines(reader))
    states = np.concatenate([lattice.sources, lattice.targets])
    if not -1 <= lattice.start < lattice.num_states or ((states < 0) | (states >= lattice.num_states)).any():
        raise FormatError("the lattice refers to a state that it does not have: the data is damaged.")
    if not ((lattice.graph_costs > -np.inf) & (lattice.acoustic_costs > -np.inf)).all():
        raise FormatError("a cost in the lattice is NaN or minus infinity.")
    return lattice


def _is_binary(reader: Reader) -> bool:
    return reader.stream.peek(1)[:1] == MAGIC[:1] and not reader.binary


def _read_lines(reader: Reader) -> list[bytes]:
    start = reader.stream.peek(1)
    if reader.binary or reader.line().strip():
        raise FormatError(f"expected a lattice, found {excerpt(start)}: the data is damaged, or of another kind.")
    lines = []
    while (line := reader.line()).strip():
        lines.append(line)
    if not line:
        raise FormatError("the empty line that ends a lattice is missing: the data is truncated.")
    return lines


def _read_binary(reader: Reader) -> _BinaryLattice:
    if reader.raw(4) != MAGIC:
        raise FormatError("expected a lattice: the data is damaged, or of another kind.")
    content = bytearray(MAGIC)

    def read(num_bytes: int) -> bytes:
        data = reader.raw(num_bytes)
        content.extend(data)
        return data

    def count_after(num_fields: int, size: int = 4) -> int:
        """Read past `num_fields` 32-bit fields, and return the integer count of `size` bytes that follows them."""
        return check_size(int.from_bytes(read(4 * num_fields + size)[-size:], "little", signed=True))

    fst_type = read(count_after(0))
    arc_type = read(count_after(0))
    header = Header._make(HEADER.unpack(read(HEADER.size)))
    if fst_type != b"vector" or arc_type not in (_COMPACT_ARCS, _PLAIN_ARCS) or header.flags & HAS_SYMBOLS:
        raise FormatError(f"a {excerpt(fst_type)} FST of {excerpt(arc_type)} arcs is not a Kaldi lattice.")
    head = bytes(content)
    content.clear()

    state_offsets: list[int] = []
    arc_offsets: list[int] = []
    for _ in range(check_size(header.num_states)):
        state_offsets.append(len(content) // 4)
        if arc_type == _PLAIN_ARCS:
            num_arcs = count_after(2, size=8)
            first = len(content) // 4
            read(4 * 5 * num_arcs)
            arc_offsets += range(first, first + 5 * num_arcs, 5)
            continue
        unread = 0  # the transition-ids and the target of an arc are read together with the start of the next
        for _ in range(count_after(count_after(2), size=8)):
            arc_offsets.append(len(content) // 4 + unread)
            unread = count_after(unread + 4) + 1
        read(4 * unread)
    return _BinaryLattice(head, content, header.start_state, arc_type == _COMPACT_ARCS, state_offsets, arc_offsets)


def _decode_binary(binary: _BinaryLattice) -> Lattice:
    integers = np.frombuffer(binary.body, "<i4")
    floats = integers.view("<f4")
    states = np.array(binary.state_offsets, np.intp)
    arcs = np.array(binary.arc_offsets, np.intp)
    final_states = np.flatnonzero(floats[states] != np.inf)
    weights = np.concatenate([arcs + 2, states[final_states]])  # the offsets of the arcs' weights, and the final ones
    zeros = np.zeros(len(final_states), np.intp)
    if binary.is_compact:
        num_frames, first_ids = integers[weights + 2], weights + 3
        targets = integers[arcs + 5 + num_frames[: len(arcs)]]
    else:
        num_frames, first_ids = np.concatenate([integers[arcs] != 0, zeros]), np.concatenate([arcs, zeros])
        targets = integers[arcs + 4]
    if (targets >= len(states)).any():
        raise FormatError("the lattice refers to a state that it does not have: the data is damaged.")
    with np.errstate(invalid="ignore"):  # `read_lattice` reports a NaN
        graph_costs, acoustic_costs = floats[np.stack([weights, weights + 1])].astype(float)
    return Lattice(
        num_states=len(states) + 1,
        start=binary.start,
        sources=np.concatenate([np.searchsorted(states, arcs) - 1, final_states]),
        targets=np.concatenate([targets, zeros + len(states)]),
        words=np.concatenate([integers[arcs + 1], zeros]),
        graph_costs=graph_costs,
        acoustic_costs=acoustic_costs,
        num_frames=num_frames,
        first_ids=first_ids,
        ids=integers,
    )


def _decode_text(lines: list[bytes]) -> Lattice:
    """Decode lines such as `0 1 word 2.5,9.1,7_7_8` (compact), `0 1 7 word 2.5,9.1` (plain) and `1 0.5,0,` (final)."""
    rows, costs = [], []
    ids: list[int] = []
    for line in lines:
        columns = line.split()
        weight = columns.pop().split(b",") if b"," in columns[-1] else [b"0", b"0"]
        labels = parse_numbers(b" ".join(columns), np.int32).tolist()
        arc_ids = parse_numbers(b"".join(weight[2:]).replace(b"_", b" "), np.int32).tolist()
        costs.append(parse_numbers(b" ".join(weight[:2]), np.float32))
        if len(labels) not in (1, 3, 4) or min(labels) < 0 or len(costs[-1]) != 2:
            raise FormatError(f"expected an arc of a lattice, found {excerpt(line.strip())}.")
        if len(labels) == 4 and labels[2]:
            arc_ids = [labels[2]]
        target, word = (-1, 0) if len(labels) == 1 else (labels[1], labels[-1])
        rows.append((labels[0], target, word, len(arc_ids), len(ids)))
        ids += arc_ids
    sources, targets, words, num_frames, first_ids = np.array(rows, np.intp).reshape(-1, 5).T
    graph_costs, acoustic_costs = np.array(costs, float).reshape(-1, 2).T
    last = check_size(int(max(sources.max(initial=-1), targets.max(initial=-1))) + 1)
    targets = np.where(targets < 0, last, targets)
    start = int(sources[0]) if rows else -1
    return Lattice(
        last + 1, start, sources, targets, words, graph_costs, acoustic_costs, num_frames, first_ids, np.array(ids, int)
    )
