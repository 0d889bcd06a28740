"""Minimal parsing of an nnet3 `final.mdl`, enough to insert a linear transform on the network's input features.

The transition model is followed by:

    <Nnet3>
    input-node name=input dim=40            the nodes, one to a line. They are text in a binary file too
    component-node name=lda component=lda input=Append(Offset(input, -1), input)
                                            an empty line
    <NumComponents> integer
    <ComponentName> lda <FixedAffineComponent> ...
    </Nnet3>

Nodes refer to components by name, so a new component can be inserted first and the others copied without parsing.
"""

from __future__ import annotations

import re
import struct
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...support.errors import VtlnError, require
from ...support.textfile import read_bytes, to_bytes, to_text
from ..tables.reader import BINARY_MARK
from ..tables.values import encode_array, encode_integer

WARP_NODE = "vtln-warp"  # the name of the node that we add, and of its component

_AFTER_TRANSITIONS = re.compile(rb"</TransitionModel>\s+(<\w{1,30}>)")
_NODES = re.compile(rb"<Nnet3> *\r?\n(?P<nodes>(?:[^\r\n]+\r?\n)+)\r?\n<NumComponents> ")
_BINARY_COUNT = re.compile(rb"\x04(.{4})", re.DOTALL)
_TEXT_COUNT = re.compile(rb"(\d{1,9})\s+")
_INPUT_NODE = re.compile(r"input-node name=(?P<name>\S+) dim=(?P<dim>\d{1,9})\s*")
# Matches a reference to the node `input`, but not part of a longer name, the key `input=`, or the value of `name=` or
# `component=`.
_USE_OF_INPUT = re.compile(r"(?<![\w.-])(?<!name=)(?<!component=)input(?![\w.=-])")


def model_type(path: Path) -> str:
    """Return the token after a model's transition model: `<DIMENSION>` for GMMs, `<Nnet3>`, or `<Nnet>` for nnet2."""
    match = _AFTER_TRANSITIONS.search(read_bytes(path))
    if not match:
        raise VtlnError(f"{path}: not a Kaldi acoustic model, or a truncated one: it has no whole transition model.")
    return to_text(match[1])


@dataclass(frozen=True)
class Network:
    """The bytes of an nnet3 model file, split around the node list and the component count to allow editing."""

    before_nodes: bytes = field(repr=False)
    nodes: list[str] = field(repr=False)
    num_components: int
    from_components: bytes = field(repr=False)  # the components, and all that follows them

    @property
    def input_dims(self) -> dict[str, int]:
        """The dimension of each input node: `input`, and `ivector` if there is one."""
        matches = [_INPUT_NODE.fullmatch(node) for node in self.nodes]
        return {match["name"]: int(match["dim"]) for match in matches if match}

    @property
    def is_warped(self) -> bool:
        # Look for the component's name, which Kaldi keeps as a prefix when it merges two components.
        return any(f" component={WARP_NODE}" in node for node in self.nodes)

    def encode_with_transform(self, transform: np.ndarray) -> bytes:
        """Return the bytes of the model file with the square matrix `transform` applied to its `input` features."""
        nodes = []
        for node in self.nodes:
            nodes.append(_USE_OF_INPUT.sub(WARP_NODE, node))
            if node.startswith("input-node name=input "):
                nodes.append(f"component-node name={WARP_NODE} component={WARP_NODE} input=input")

        binary = self.before_nodes.startswith(BINARY_MARK)
        count = self.num_components + 1
        parts = [
            self.before_nodes,
            to_bytes("\n".join(nodes)),
            b"\n\n<NumComponents> ",
            encode_integer(count) if binary else b"%d \n" % count,
            f"<ComponentName> {WARP_NODE} <FixedAffineComponent> ".encode(),
            b"<LinearParams> " + encode_array(transform, binary),
            b"<BiasParams> " + encode_array(np.zeros(len(transform)), binary),
            b"</FixedAffineComponent> " if binary else b"</FixedAffineComponent> \n",
            self.from_components,
        ]
        return b"".join(parts)


def read_network(path: Path) -> Network:
    content = read_bytes(path)
    binary = content.startswith(BINARY_MARK)
    damaged = f"{path}: the network is truncated or damaged. Copy or download it again."
    header = _NODES.search(content)
    if not header:
        raise VtlnError(damaged)
    count = (_BINARY_COUNT if binary else _TEXT_COUNT).match(content, header.end())
    if not count or content.rfind(b"</Nnet3>") < count.end():
        raise VtlnError(damaged)
    num_components = struct.unpack("<i", count[1])[0] if binary else int(count[1])
    require(0 <= num_components < 100_000, damaged)  # the same limit as in Kaldi

    network = Network(
        before_nodes=content[: header.start("nodes")],
        nodes=[to_text(line) for line in header["nodes"].splitlines()],
        num_components=num_components,
        from_components=content[count.end() :],
    )
    require("input" in network.input_dims, f"{path}: the network has no node named input, so it takes no features.")
    return network
