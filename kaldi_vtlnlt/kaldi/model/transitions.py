"""Kaldi's TransitionModel: the HMM topologies, and the phone, state and pdf of each transition-id.

A transition state is an HMM state of a phone together with the pdfs that the tree assigns to it. The arcs of all
transition states are numbered consecutively from 1. These numbers are the transition-ids in alignments.

    <TransitionModel>
    <Topology> the HMM of each phone </Topology>
    <Triples> count, then (phone, HMM state, pdf) for each transition state </Triples>
    <LogProbs> a vector, indexed by transition-id </LogProbs>
    </TransitionModel>

Where a self-loop may have a separate pdf, as in chain models, `<Tuples>` replaces `<Triples>` and adds that pdf.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..tables.reader import FormatError, Reader, parse_numbers
from ..tables.values import encode_array, encode_integer, encode_real

MAX_STATES = 1000  # HMM states per phone
MAX_PHONES = 1 << 20
MAX_TRANSITION_IDS = 1 << 24

_PHONE_BOUNDARY = 0
_TWO_CLASSES = -1  # in a binary topology, marks that each state has a separate pdf class for its self-loop


class HmmState(NamedTuple):
    forward_class: int  # the pdf class of the arcs that leave the state; -1 if the state emits nothing
    self_loop_class: int
    arcs: tuple[tuple[int, float], ...]  # (destination, probability)


Topology = dict[int, tuple[HmmState, ...]]  # by phone; the last state is the final one


class Transitions:
    """A transition model, with arrays that look up many transition-ids at once.

    Attributes:
        topology: The HMM of each phone.
        states: A row (phone, HMM state, forward pdf, self-loop pdf) for each transition state.
        log_probs: The log probability of each transition-id. Ids start at 1, so here and below entry 0 is unused.
        state: The transition state of each transition-id, counted from 1.
        phone: The phone of each transition-id.
        pdf: The pdf of each transition-id.
        is_self_loop: Whether each transition-id stays in its HMM state.
    """

    def __init__(self, topology: Topology, states: np.ndarray, log_probs: np.ndarray) -> None:
        self.topology = topology
        self.states = states
        self.log_probs = log_probs

        rows = [(0, 0, 0, 0, 0, 0)]  # a dummy row for the unused id 0, then one row per transition-id
        for state, (phone, hmm_state, forward_pdf, self_loop_pdf) in enumerate(states.tolist(), start=1):
            hmm = topology.get(phone, ())
            if not 0 <= hmm_state < len(hmm) or min(forward_pdf, self_loop_pdf) < 0 or len(rows) > len(log_probs):
                raise FormatError(f"transition state {state} does not fit the topology: the model is damaged.")
            # Record each arc's source and target node, which `is_path` uses to check that consecutive arcs connect. All
            # phones share one boundary node, and each state inside a phone has a unique node number.
            first_node = phone * MAX_STATES
            source = _PHONE_BOUNDARY if hmm_state == 0 else first_node + hmm_state
            for destination, _ in hmm[hmm_state].arcs:
                target = _PHONE_BOUNDARY if destination in (0, len(hmm) - 1) else first_node + destination
                is_self_loop = destination == hmm_state
                pdf = self_loop_pdf if is_self_loop else forward_pdf
                rows.append((state, phone, pdf, is_self_loop, source, target))
        if len(rows) != len(log_probs):
            raise FormatError("the transition probabilities do not fit the topology: the model is damaged.")

        columns = np.array(rows).T.copy()  # the copy makes each contiguous, for fast look-up
        self.state = columns[0]
        self.phone = columns[1]
        self.pdf = columns[2]
        self.is_self_loop = columns[3].astype(bool)
        self._source_node = columns[4]
        self._target_node = columns[5]

    def has_ids(self, ids: np.ndarray) -> bool:
        """Return whether every value in `ids` is a valid transition-id of this model."""
        return not len(ids) or bool(ids.min() >= 1 and ids.max() < len(self.pdf))

    def is_path(self, alignment: np.ndarray) -> bool:
        """Return whether an alignment is a valid path through the HMMs. One from another model almost never is."""
        if not self.has_ids(alignment):
            return False
        # Ignore self-loops: --reorder determines whether they come before or after the forward transition.
        # This runs for every utterance: take, compress and comparing bytes are faster than indexing and ==.
        moves = alignment.compress(~self.is_self_loop.take(alignment))
        arrivals = self._target_node.take(moves[:-1])
        departures = self._source_node.take(moves[1:])
        return arrivals.tobytes() == departures.tobytes()

    def phone_starts(self, alignment: np.ndarray) -> np.ndarray:
        """Return the first frame of each phone in an alignment that was made with Kaldi's default --reorder=true."""
        move_frames = np.flatnonzero(~self.is_self_loop[alignment])
        enters_phone = self._source_node[alignment[move_frames]] == _PHONE_BOUNDARY
        return move_frames[enters_phone]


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
    columns = [0, 1, 2, 2] if width == 3 else [0, 1, 2, 3]  # a triple's pdf is also its self-loop pdf
    return Transitions(topology, states.reshape(-1, width)[:, columns], log_probs)


def read_topology(reader: Reader) -> Topology:
    reader.expect(b"<Topology>")
    topology = _read_binary_topology(reader) if reader.binary else _read_text_topology(reader)
    for phone, hmm in topology.items():
        if not 0 < phone < MAX_PHONES or _has_stray_arc(hmm):
            raise FormatError(f"the topology of phone {phone} is damaged.")
    return topology


def _has_stray_arc(hmm: tuple[HmmState, ...]) -> bool:
    for state in hmm:
        for destination, _ in state.arcs:
            if not 0 <= destination < len(hmm):
                return True
    return False


def _read_arc(reader: Reader) -> tuple[int, float]:
    destination = reader.integer()
    probability = reader.real()
    return destination, probability


def _read_binary_topology(reader: Reader) -> Topology:
    """Read a binary `<Topology>`, and return the HMM of each phone.

    The format is the list of phones, an index into the list of distinct HMMs for each phone, and then that list.
    """
    phones = reader.array("<i4", reader.count(MAX_PHONES)).tolist()
    entry_of_phone = reader.array("<i4", reader.count(MAX_PHONES)).tolist()
    num_entries = reader.integer()
    two_classes = num_entries == _TWO_CLASSES
    if two_classes:
        num_entries = reader.count(MAX_PHONES)
    entries = [_read_binary_hmm(reader, two_classes) for _ in range(num_entries)]
    reader.expect(b"</Topology>")
    try:
        # In the order of the entries, as in the text form, so that writing the model numbers them as before.
        phones.sort(key=lambda phone: entry_of_phone[phone])
        return {phone: entries[entry_of_phone[phone]] for phone in phones}
    except IndexError as error:
        raise FormatError("a phone has no topology: the model is damaged.") from error


def _read_binary_hmm(reader: Reader, two_classes: bool) -> tuple[HmmState, ...]:
    """Read one binary HMM: the number of states, then each state's pdf class or classes, arc count and arcs."""
    hmm = []
    for _ in range(reader.count(MAX_STATES)):
        forward_class = reader.integer()
        self_loop_class = reader.integer() if two_classes else forward_class
        num_arcs = reader.count(MAX_STATES)
        arcs = tuple(_read_arc(reader) for _ in range(num_arcs))
        hmm.append(HmmState(forward_class, self_loop_class, arcs))
    return tuple(hmm)


def _read_text_topology(reader: Reader) -> Topology:
    """Read a topology in text format, as in a lang directory's `topo` file."""
    topology = {}
    while reader.expect(b"<TopologyEntry>", b"</Topology>") == b"<TopologyEntry>":
        reader.expect(b"<ForPhones>")
        words = []
        while (word := reader.token()) != b"</ForPhones>":
            words.append(word)
        phones = parse_numbers(b" ".join(words), np.int32).tolist()
        hmm = []
        while reader.expect(b"<State>", b"</TopologyEntry>") == b"<State>":
            reader.integer()  # the state's number, which is its place in the list
            hmm.append(_read_text_state(reader))
        for phone in phones:
            topology[phone] = tuple(hmm)
    return topology


def _read_text_state(reader: Reader) -> HmmState:
    forward = self_loop = -1
    arcs = []
    parts = (b"<PdfClass>", b"<ForwardPdfClass>", b"<SelfLoopPdfClass>", b"<Transition>", b"</State>")
    while (token := reader.expect(*parts)) != b"</State>":
        if token == b"<Transition>":
            arcs.append(_read_arc(reader))
        elif token == b"<SelfLoopPdfClass>":
            self_loop = reader.integer()
        else:
            forward = self_loop = reader.integer()
    return HmmState(forward, self_loop, tuple(arcs))


def encode_transitions(transitions: Transitions) -> bytes:
    """Serialise a transition model in Kaldi's binary format, without the binary mark."""
    two_classes = _has_self_loop_classes(transitions.topology)
    if two_classes:
        opening, closing = b"<Tuples> ", b"</Tuples> "
        states = transitions.states
    else:
        opening, closing = b"<Triples> ", b"</Triples> "
        states = transitions.states[:, :3]
    parts = [b"<TransitionModel> ", _encode_topology(transitions.topology, two_classes)]
    parts += [opening, encode_integer(len(states))]
    parts += [encode_integer(value) for value in states.ravel().tolist()]
    parts += [closing, b"<LogProbs> ", encode_array(transitions.log_probs), b"</LogProbs> </TransitionModel> "]
    return b"".join(parts)


def _has_self_loop_classes(topology: Topology) -> bool:
    for hmm in topology.values():
        for state in hmm:
            if state.forward_class != state.self_loop_class:
                return True
    return False


def _encode_topology(topology: Topology, two_classes: bool) -> bytes:
    """Serialise a topology in Kaldi's binary format. This is the inverse of `_read_binary_topology`."""
    phones = sorted(topology)
    entries = list(dict.fromkeys(topology.values()))  # the distinct HMMs, in order
    entry_of_phone = np.full(phones[-1] + 1, -1, "<i4")
    for phone, hmm in topology.items():
        entry_of_phone[phone] = entries.index(hmm)

    parts = [b"<Topology> "]
    parts += [encode_integer(len(phones)), np.array(phones, "<i4").tobytes()]
    parts += [encode_integer(len(entry_of_phone)), entry_of_phone.tobytes()]
    if two_classes:
        parts.append(encode_integer(_TWO_CLASSES))
    parts.append(encode_integer(len(entries)))
    for hmm in entries:
        parts.append(encode_integer(len(hmm)))
        for state in hmm:
            parts.append(encode_integer(state.forward_class))
            if two_classes:
                parts.append(encode_integer(state.self_loop_class))
            parts.append(encode_integer(len(state.arcs)))
            for destination, probability in state.arcs:
                parts += [encode_integer(destination), encode_real(probability)]
    parts.append(b"</Topology> ")
    return b"".join(parts)
