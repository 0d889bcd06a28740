"""How OpenFst's binary files start, graphs and lattices alike.

First come `MAGIC`, the FST's type and its arc type (each a length and its characters), and then a `Header`.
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
