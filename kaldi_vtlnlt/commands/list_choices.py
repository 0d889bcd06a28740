"""`list`: the registries, for scripts that loop over them."""

from __future__ import annotations

from collections.abc import Iterable

from ..frontends import FRONTENDS
from ..support.errors import choose
from ..warping.functions import WARP_FUNCTIONS
from ..warping.methods import METHODS


def list_choices(registry: str) -> str:
    """Print the methods, warp-functions or frontends.

    Args:
        registry: Which names to list: methods, warp-functions or frontends.

    Returns:
        The names, one on each line.

    Example:
        kaldi-vtlnlt list methods
    """
    registries: dict[str, Iterable[str]] = {
        "methods": METHODS,
        "warp-functions": WARP_FUNCTIONS,
        "frontends": FRONTENDS,
    }
    return "\n".join(choose(registries, registry, "registry"))
