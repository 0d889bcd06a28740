"""Conversion between our models and the objects of kaldi-hmm-gmm and kaldifst, which cannot read or write `final.mdl`.

Both packages are optional, so they are imported on first use, through `khg()` and `fst()`.
"""

from __future__ import annotations

import os
import sys
import tempfile
from collections.abc import Iterable
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..gmm.model import Gmms
from ..kaldi.model.fst import as_vector_fst
from ..kaldi.model.transitions import HmmState, Topology, Transitions
from ..kaldi.tables.reader import BINARY_MARK, FormatError
from ..support.atomic import PathLike
from ..support.errors import VtlnError, import_extra, require
from ..support.textfile import read_bytes

# These packages have no type annotations. The aliases document which of their classes a value has.
Fst: TypeAlias = Any  # kaldifst.StdVectorFst
Tree: TypeAlias = Any  # kaldi_hmm_gmm.ContextDependency
KhgTopology: TypeAlias = Any  # kaldi_hmm_gmm.HmmTopology
KhgTransitions: TypeAlias = Any  # kaldi_hmm_gmm.TransitionModel
KhgGmms: TypeAlias = Any  # kaldi_hmm_gmm.AmDiagGmm

EPSILON = 0  # the label of an arc that reads or writes nothing

# Later releases bundle a different OpenFst, which makes the import of kaldi_hmm_gmm hang.
_NEWEST_RELEASES = {"kaldifst": (1, 7), "kaldi-decoder": (0, 2)}
_OTHER_OPENFSTS = {"_kalpy": "kalpy", "_pynini": "pynini", "_pywrapfst": "pywrapfst"}  # keyed by extension module
_SMALLEST_PROBABILITY = 1e-10


class Arc(NamedTuple):
    """An arc of an FST, in the order of OpenFst's text format."""

    source: int
    destination: int
    ilabel: int
    olabel: int
    cost: float


@cache
def khg() -> Any:
    """Import and return kaldi-hmm-gmm's extension module. Its Python package does not export `mle_diag_gmm_update`."""
    from importlib.metadata import version

    fst()  # registers the FST types that its functions take
    for package, newest in _NEWEST_RELEASES.items():
        import_extra(package.replace("-", "_"), "engine")
        installed = version(package)
        major_and_minor = tuple(int(part) for part in installed.split(".")[:2])
        require(
            major_and_minor <= newest,
            f"{package} {installed} does not work with kaldi-hmm-gmm. Install the 'engine' extra.",
        )
    return import_extra("_kaldi_hmm_gmm", "engine")


def clashing_library() -> str | None:
    """Return the name of an imported library whose OpenFst would make the import of kaldifst hang.

    Returns None if there is no such library, or if kaldifst is already imported.
    """
    if "kaldifst" in sys.modules:
        return None
    return next((library for module, library in _OTHER_OPENFSTS.items() if module in sys.modules), None)


def fst() -> Any:
    """Import and return kaldifst. Raises `VtlnError` if it is not installed, or if the import would hang."""
    if library := clashing_library():
        raise VtlnError(
            f"{library} is imported in this process, and its OpenFst would make kaldifst hang. Call this before you"
            f" import {library}, or in another process, as the command kaldi-vtlnlt does."
        )
    return import_extra("kaldifst", "engine")


def _restore(kind: Any, state: tuple[Any, ...]) -> Any:
    """Create a `kind` object from its pickle `state`. kaldi-hmm-gmm has no other way to set its contents."""
    restored = kind.__new__(kind)
    restored.__setstate__(state)
    return restored


def read_fst(path: PathLike, transitions: Transitions | None = None) -> Fst:
    """Read a vector or const FST. With `transitions`, check that its input labels are within that model's range."""
    try:
        checked = as_vector_fst(read_bytes(path))
    except FormatError as error:
        raise VtlnError(f"{path}: {error}") from error
    if transitions is not None:
        require(checked.highest_input < len(transitions.pdf), f"{path}: the graph is for another model.")
    # kaldifst reads only from a named file.
    with tempfile.NamedTemporaryFile() as copy:
        copy.write(checked.content)
        copy.flush()
        return fst().StdVectorFst.read(copy.name)


def write_fst(graph: Fst, path: PathLike) -> None:
    require(graph.write(os.fspath(path)), f"{path}: cannot write it. Is the disk full?")


def build_fst(arcs: Iterable[Arc], finals: dict[int, float]) -> Fst:
    """Build an FST from arcs, and the cost of each final state. State 0 is the start."""
    # In OpenFst's text format, the source of the first line is the start.
    by_source = sorted(arcs, key=itemgetter(0))
    lines = [" ".join(map(str, arc)) for arc in by_source]
    lines += [f"{state} {cost}" for state, cost in finals.items()]
    return fst().compile("\n".join(lines) + "\n", keep_state_numbering=True)


def read_tree(path: PathLike) -> Tree:
    content = read_bytes(path)
    require(
        content.startswith(BINARY_MARK + b"ContextDependency"),
        f"{path}: not a binary tree. Convert a text one with copy-tree.",
    )
    # A pickled tree is the bytes of its file after the mark, as signed integers.
    pickled = np.frombuffer(content.removeprefix(BINARY_MARK), np.int8).tolist()
    try:
        return _restore(khg().ContextDependency, (pickled,))
    except (RuntimeError, MemoryError) as error:
        raise VtlnError(f"{path}: the tree is truncated or damaged.") from error


def topology_text(topology: Topology) -> str:
    """Format a topology as the text of Kaldi's `topo` file, with one entry for all phones that share an HMM."""
    lines = ["<Topology>"]
    for hmm in dict.fromkeys(topology.values()):
        phones = " ".join(str(phone) for phone in sorted(topology) if topology[phone] == hmm)
        lines += ["<TopologyEntry>", "<ForPhones>", phones, "</ForPhones>"]
        lines += [_state_text(index, state) for index, state in enumerate(hmm)]
        lines.append("</TopologyEntry>")
    lines.append("</Topology>")
    return "\n".join(lines) + "\n"


def _state_text(index: int, state: HmmState) -> str:
    if state.forward_class != state.self_loop_class:
        pdf_classes = f"<ForwardPdfClass> {state.forward_class} <SelfLoopPdfClass> {state.self_loop_class} "
    elif state.forward_class >= 0:
        pdf_classes = f"<PdfClass> {state.forward_class} "
    else:
        pdf_classes = ""  # the final state emits nothing
    arcs = "".join(f"<Transition> {destination} {probability:g} " for destination, probability in state.arcs)
    return f"<State> {index} {pdf_classes}{arcs}</State>"


def khg_topology(topology: Topology) -> KhgTopology:
    converted = khg().HmmTopology()
    converted.read(topology_text(topology))
    return converted


def to_khg_transitions(transitions: Transitions, tree: Tree) -> KhgTransitions:
    """Build kaldi-hmm-gmm's TransitionModel for `tree`, with the topology and probabilities of `transitions`."""
    untrained = khg().TransitionModel(tree, khg_topology(transitions.topology))
    require(untrained.id2pdf_id == transitions.pdf.tolist(), "the tree does not belong to the model beside it.")

    # Kaldi also stores the log-probability of leaving each transition-state. These states are numbered from 1.
    is_self_loop = transitions.is_self_loop
    self_loop_probs = np.zeros(len(transitions.states) + 1)
    self_loop_probs[transitions.state[is_self_loop]] = np.exp(transitions.log_probs[is_self_loop])
    leaving_log_probs = np.log(np.maximum(1 - self_loop_probs, _SMALLEST_PROBABILITY))

    # The two lists of log-probabilities are the last items of the pickled state.
    structure = untrained.__getstate__()[:-2]
    return _restore(khg().TransitionModel, (*structure, transitions.log_probs.tolist(), leaving_log_probs.tolist()))


def from_khg_transitions(model: KhgTransitions, topology: Topology) -> Transitions:
    states = np.array([state.__getstate__() for state in model.tuples])
    return Transitions(topology, states, np.array(model.log_probs, np.float32))


def to_khg_gmms(gmms: Gmms) -> KhgGmms:
    converted = khg().AmDiagGmm()
    for pdf in range(gmms.num_pdfs):
        rows = gmms.rows(pdf)
        mixture = khg().DiagGmm(rows.stop - rows.start, gmms.dim)
        mixture.set_weights(gmms.weights[rows])
        mixture.set_invvars_and_means(gmms.precisions[rows], gmms.means[rows])
        mixture.compute_gconsts()
        converted.add_pdf(mixture)
    return converted


def from_khg_gmms(gmms: KhgGmms) -> Gmms:
    mixtures = [gmms.get_pdf(pdf) for pdf in range(gmms.num_pdfs)]
    return Gmms.stack([(mixture.weights, mixture.means_invvars, mixture.inv_vars) for mixture in mixtures])
