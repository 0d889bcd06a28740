"""Between our model files and the objects of kaldi-hmm-gmm and kaldifst, which cannot read or write `final.mdl`."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np

from ..estimation.gmms import Gmms
from ..kaldi.models.fst import as_vector_fst
from ..kaldi.models.transitions import Topology, Transitions
from ..kaldi.tables.reader import FormatError
from ..support.atomic import PathLike
from ..support.errors import VtlnError, import_extra, require
from ..support.textfile import read_bytes


@cache
def khg() -> Any:
    """The compiled module itself: the package leaves out `mle_diag_gmm_update`."""
    from importlib.metadata import version

    fst()  # registers the FST types that its functions take
    for package, newest in (("kaldifst", [1, 7]), ("kaldi-decoder", [0, 2])):
        # Later releases bring another OpenFst; beside that, importing kaldi_hmm_gmm hangs.
        import_extra(package.replace("-", "_"), "engine")
        require(
            [int(part) for part in version(package).split(".")[:2]] <= newest,
            f"{package} {version(package)} does not work with kaldi-hmm-gmm. Install the 'engine' extra.",
        )
    return import_extra("_kaldi_hmm_gmm", "engine")


def fst() -> Any:
    return import_extra("kaldifst", "engine")


def _restore(kind: Any, state: tuple[Any, ...]) -> Any:
    """The pickle protocol is the wheel's only way to fill these objects."""
    restored = kind.__new__(kind)
    restored.__setstate__(state)
    return restored


def read_fst(path: PathLike, transitions: Transitions | None = None) -> Any:
    """A vector or const FST, whose input labels must be the transition-ids of `transitions`, if that is given."""
    try:
        checked = as_vector_fst(read_bytes(path))
    except FormatError as error:
        raise VtlnError(f"{path}: {error}") from error
    require(not transitions or checked.highest_input < len(transitions.pdf), f"{path}: the graph is for another model.")
    with tempfile.NamedTemporaryFile() as copy:
        copy.write(checked.content)
        copy.flush()
        return fst().StdVectorFst.read(copy.name)


def write_fst(graph: Any, path: PathLike) -> None:
    require(graph.write(os.fspath(path)), f"{path}: cannot write it. Is the disk full?")


def build_fst(arcs: Iterable[tuple[int, int, int, int, float]], finals: dict[int, float]) -> Any:
    """From (source, destination, input, output, cost) arcs and final costs. State 0 is the start."""
    lines = [" ".join(map(str, line)) for line in [*sorted(arcs, key=lambda arc: arc[0]), *finals.items()]]
    return fst().compile("\n".join(lines) + "\n", keep_state_numbering=True)


def read_tree(path: PathLike) -> Any:
    data = read_bytes(path)
    require(data.startswith(b"\0BContextDependency"), f"{path}: not a binary tree. Convert a text one with copy-tree.")
    try:
        return _restore(khg().ContextDependency, (np.frombuffer(data[2:], np.int8).tolist(),))
    except (RuntimeError, MemoryError) as error:
        raise VtlnError(f"{path}: the tree is truncated or damaged.") from error


def topology_text(topology: Topology) -> str:
    """Kaldi's `topo` file."""
    lines = ["<Topology>"]
    for hmm in dict.fromkeys(topology.values()):
        phones = " ".join(str(phone) for phone in sorted(topology) if topology[phone] == hmm)
        lines += ["<TopologyEntry>", "<ForPhones>", phones, "</ForPhones>"]
        for index, (forward, self_loop, arcs) in enumerate(hmm):
            pdf = f"<ForwardPdfClass> {forward} <SelfLoopPdfClass> {self_loop} "
            if forward == self_loop:
                pdf = f"<PdfClass> {forward} " if forward >= 0 else ""
            moves = "".join(f"<Transition> {to} {probability:g} " for to, probability in arcs)
            lines.append(f"<State> {index} {pdf}{moves}</State>")
        lines.append("</TopologyEntry>")
    return "\n".join([*lines, "</Topology>\n"])


def wheel_topology(topology: Topology) -> Any:
    converted = khg().HmmTopology()
    converted.read(topology_text(topology))
    return converted


def to_wheel_transitions(transitions: Transitions, tree: Any) -> Any:
    untrained = khg().TransitionModel(tree, wheel_topology(transitions.topology))
    require(untrained.id2pdf_id == transitions.pdf.tolist(), "the tree does not belong to the model beside it.")
    staying = np.zeros(len(transitions.states) + 1)
    staying[transitions.state[transitions.is_self_loop]] = np.exp(transitions.log_probs[transitions.is_self_loop])
    leaving = np.log(np.maximum(1 - staying, 1e-10))
    state = (*untrained.__getstate__()[:-2], transitions.log_probs.tolist(), leaving.tolist())
    return _restore(khg().TransitionModel, state)


def from_wheel_transitions(model: Any, topology: Topology) -> Transitions:
    states = np.array([state.__getstate__() for state in model.tuples])
    return Transitions(topology, states, np.array(model.log_probs, np.float32))


def to_wheel_gmms(gmms: Gmms) -> Any:
    converted = khg().AmDiagGmm()
    for rows in map(gmms.rows, range(gmms.num_pdfs)):
        mixture = khg().DiagGmm(rows.stop - rows.start, gmms.dim)
        mixture.set_weights(gmms.weights[rows])
        mixture.set_invvars_and_means(gmms.precisions[rows], gmms.means[rows])
        mixture.compute_gconsts()
        converted.add_pdf(mixture)
    return converted


def from_wheel_gmms(gmms: Any) -> Gmms:
    mixtures = map(gmms.get_pdf, range(gmms.num_pdfs))
    return Gmms.stack([(mixture.weights, mixture.means_invvars, mixture.inv_vars) for mixture in mixtures])
