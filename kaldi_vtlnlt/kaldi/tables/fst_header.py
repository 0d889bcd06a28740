"""The header of OpenFst's binary files, which is the same for graphs and lattices.

A file starts with `MAGIC`, the FST type and the arc type (each a length-prefixed string), followed by a `Header`.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

MAGIC = struct.pack("<i", 2125659606)
HEADER = struct.Struct("<iiQqqq")  # the fields of `Header`
HAS_SYMBOLS = 0b011  # flags: an input or an output symbol table follows the header
IS_ALIGNED = 0b100


class Header(NamedTuple):
    version: int
    flags: int
    properties: int
    start_state: int
    num_states: int
    num_arcs: int  # only a const FST fills this in
