"""Tables of warps, such as spk2warp."""

from __future__ import annotations

from ...support.atomic import PathLike
from ...support.errors import require
from ...warping.functions import check_warp
from .reading import read_numbers, table_name


def read_warps(specifier: PathLike) -> dict[str, float]:
    """A table such as spk2warp, given as a path or an rspecifier."""
    name = table_name(specifier)
    warps = {key: check_warp(warp, f"{name}: the warp of {key}") for key, warp in read_numbers(specifier).items()}
    require(warps, f"{name}: there are no warps.")
    return warps
