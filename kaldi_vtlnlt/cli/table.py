"""The table of commands. To add one, export its function in `kaldi_vtlnlt/__init__.pyi` and give it a line here."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import kaldi_vtlnlt


class Command(NamedTuple):
    name: str
    function_name: str | None = None  # by default the command's name, with _ for -
    prints_result: bool = False  # print the function's return value to standard output

    def load_function(self) -> Callable[..., Any]:
        """Import and return the public function that implements the command."""
        return getattr(kaldi_vtlnlt, self.function_name or self.name.replace("-", "_"))


# In the order of the overview.
GROUPS = {
    "Start here": [
        Command("adapt", prints_result=True),
        Command("estimate"),
        Command("apply"),
        Command("report"),
        Command("fast-vtn"),
        Command("warp-model"),
    ],
    "Other ways to adapt": [
        Command("adapt-means"),
        Command("formant-warps"),
        Command("perturb"),
    ],
    "Matrices": [
        Command("matrix", function_name="write_matrix"),
        Command("make-transforms"),
        Command("transform-feats"),
        Command("make-lvtln"),
    ],
    "Front ends": [
        Command("compute-feats"),
        Command("make-feats"),
        Command("search-warps"),
        Command("list", function_name="list_choices", prints_result=True),
    ],
    "The embedded engine": [
        Command("prepare-lang"),
        Command("make-grammar"),
        Command("train-mono"),
        Command("make-graph"),
        Command("align"),
        Command("decode"),
        Command("score", prints_result=True),
    ],
    "For the recipes": [
        Command("prepare-demo"),
        Command("prepare-an4"),
        Command("download-speechocean762"),
        Command("prepare-speechocean762"),
        Command("prepare-tidigits"),
        Command("subset-data"),
        Command("split-data"),
        Command("cut-words"),
        Command("add-noise"),
        Command("make-table", prints_result=True),
    ],
}

COMMANDS = {command.name: command for group in GROUPS.values() for command in group}
