"""Kaldi's TransitionModel: the HMM topologies, and what each transition-id stands for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..tables.reader import FormatError, Reader, parse_numbers
from ..tables.values import encode_array, encode_integer, encode_real

MAX_STATES = 1000  # of one phone
MAX_PHONES = 1 << 20
MAX_TRANSITION_IDS = 1 << 24


class HmmState(NamedTuple):
    forward_class: int
    self_loop_class: int
    arcs: tuple[tuple[int, float], ...]  # (destination, probability)


Topology = dict[int, tuple[HmmState, ...]]  # by phone; the last state is the final one


class Transitions:
    """`states` has a row (phone, HMM state, forward pdf, self-loop pdf) for each transition state.

    The arrays `state`, `phone`, `pdf` and `is_self_loop` are indexed by transition-id, which starts at 1.
    """

    def __init__(self, topology: Topology, states: np.ndarray, log_probs: np.ndarray) -> None:
        self.topology, self.states, self.log_probs = topology, states, log_probs
        rows = [(0, 0, 0, 0, 0, 0)]
        for index, (phone, position, forward_pdf, self_loop_pdf) in enumerate(states.tolist(), 1):
            hmm = topology.get(phone, ())
            if not 0 <= position < len(hmm) or min(forward_pdf, self_loop_pdf) < 0 or len(rows) > len(log_probs):
                raise FormatError(f"transition state {index} does not fit the topology: the model is damaged.")
            for destination, _ in hmm[position].arcs:
                loops = destination == position
                # Places in the phone, with 0 for its boundary: where one arc ends, the next must start.
                start = position and phone * MAX_STATES + position
                end = 0 if destination in (0, len(hmm) - 1) else phone * MAX_STATES + destination
                rows.append((index, phone, self_loop_pdf if loops else forward_pdf, loops, start, end))
        if len(rows) != len(log_probs):
            raise FormatError("the transition probabilities do not fit the topology: the model is damaged.")
        self.state, self.phone, self.pdf, loop_flags, self._start, self._end = np.array(rows).T.copy()
        self.is_self_loop = loop_flags.astype(bool)

    def has_ids(self, ids: np.ndarray) -> bool:
        return not len(ids) or bool(ids.min() >= 1 and ids.max() < len(self.pdf))

    def is_path(self, alignment: np.ndarray) -> bool:
        """Whether the HMMs could have produced an alignment; one from another model almost never passes."""
        if not self.has_ids(alignment):
            return False
        moves = alignment.compress(~self.is_self_loop.take(alignment))
        return self._end.take(moves[:-1]).tobytes() == self._start.take(moves[1:]).tobytes()

    def phone_starts(self, alignment: np.ndarray) -> np.ndarray:
        """The first frame of each phone, for alignments made with Kaldi's default --reorder=true."""
        moves = np.flatnonzero(~self.is_self_loop[alignment])
        return moves[self._start[alignment[moves]] == 0]


def read_transitions(reader: Reader) -> Transitions:
    reader.expect(b"<TransitionModel>")
    topology = read_topology(reader)
    opening = reader.expect(b"<Triples>", b"<Tuples>")
    width = 3 if opening == b"<Triples>" else 4
    count = reader.count(MAX_TRANSITION_IDS) * width
    if reader.binary:
        states = reader.sized_integers(count)
    else:
        states = parse_numbers(b" ".join(reader.token() for _ in range(count)), np.int32)
    reader.expect(b"</Triples>", b"</Tuples>")
    reader.expect(b"<LogProbs>")
    log_probs = reader.vector()
    reader.expect(b"</LogProbs>")
    reader.expect(b"</TransitionModel>")
    return Transitions(topology, states.reshape(-1, width)[:, [0, 1, 2, width - 1]], log_probs)


def read_topology(reader: Reader) -> Topology:
    reader.expect(b"<Topology>")
    topology = _read_binary_topology(reader) if reader.binary else _read_text_topology(reader)
    for phone, hmm in topology.items():
        if not 0 < phone < MAX_PHONES or any(not 0 <= to < len(hmm) for state in hmm for to, _ in state.arcs):
            raise FormatError(f"the topology of phone {phone} is damaged.")
    return topology


def _read_binary_topology(reader: Reader) -> Topology:
    phones = reader.array("<i4", reader.count(MAX_PHONES)).tolist()
    entry_of_phone = reader.array("<i4", reader.count(MAX_PHONES)).tolist()
    count = reader.integer()
    two_classes = count == -1
    entries = []
    for _ in range(reader.count(MAX_PHONES) if two_classes else count):
        hmm = []
        for _ in range(reader.count(MAX_STATES)):
            forward = reader.integer()
            self_loop = reader.integer() if two_classes else forward
            arcs = tuple((reader.integer(), reader.real()) for _ in range(reader.count(MAX_STATES)))
            hmm.append(HmmState(forward, self_loop, arcs))
        entries.append(tuple(hmm))
    reader.expect(b"</Topology>")
    try:
        return {phone: entries[entry_of_phone[phone]] for phone in sorted(phones, key=entry_of_phone.__getitem__)}
    except IndexError as error:
        raise FormatError("a phone has no topology: the model is damaged.") from error


def _read_text_topology(reader: Reader) -> Topology:
    topology = {}
    while reader.expect(b"<TopologyEntry>", b"</Topology>") == b"<TopologyEntry>":
        reader.expect(b"<ForPhones>")
        phones = parse_numbers(b" ".join(iter(reader.token, b"</ForPhones>")), np.int32).tolist()
        hmm = []
        while reader.expect(b"<State>", b"</TopologyEntry>") == b"<State>":
            reader.integer()
            hmm.append(_read_text_state(reader))
        topology.update(dict.fromkeys(phones, tuple(hmm)))
    return topology


def _read_text_state(reader: Reader) -> HmmState:
    forward = self_loop = -1
    arcs = []
    parts = (b"<PdfClass>", b"<ForwardPdfClass>", b"<SelfLoopPdfClass>", b"<Transition>", b"</State>")
    while (token := reader.expect(*parts)) != b"</State>":
        if token == b"<Transition>":
            arcs.append((reader.integer(), reader.real()))
        elif token == b"<SelfLoopPdfClass>":
            self_loop = reader.integer()
        else:
            forward = self_loop = reader.integer()
    return HmmState(forward, self_loop, tuple(arcs))


def encode_transitions(transitions: Transitions) -> bytes:
    topology = transitions.topology
    phones, entries = sorted(topology), list(dict.fromkeys(topology.values()))
    entry_of_phone = [entries.index(topology[phone]) if phone in topology else -1 for phone in range(phones[-1] + 1)]
    two_classes = any(state.forward_class != state.self_loop_class for hmm in entries for state in hmm)
    parts = [b"<TransitionModel> <Topology> "]
    for values in (phones, entry_of_phone):
        parts += [encode_integer(len(values)), np.array(values, "<i4").tobytes()]
    parts += [encode_integer(-1)] * two_classes + [encode_integer(len(entries))]
    for hmm in entries:
        parts.append(encode_integer(len(hmm)))
        for state in hmm:
            classes = [state.forward_class, state.self_loop_class][: 1 + two_classes]
            parts += map(encode_integer, [*classes, len(state.arcs)])
            parts += [encode_integer(to) + encode_real(probability) for to, probability in state.arcs]
    name = b"Tuples> " if two_classes else b"Triples> "
    parts += [b"</Topology> <", name, encode_integer(len(transitions.states))]
    parts += map(encode_integer, transitions.states[:, : 3 + two_classes].ravel().tolist())
    parts += [b"</", name, b"<LogProbs> ", encode_array(transitions.log_probs), b"</LogProbs> </TransitionModel> "]
    return b"".join(parts)
