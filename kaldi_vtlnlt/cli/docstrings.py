"""The parts of a command's docstring, which is both `help()` and `--help`.

The format is Google's, with the keyword-only parameters in groups of their own:

    One-line summary, as the overview of commands shows it.

    Paragraphs, in which parameters stand in backticks: `ali_dir`.

    Args:
        data_dir: Each positional parameter. A long text
            goes on, indented further.

    Options:
        refine: The common keyword-only parameters.

    Options for jobs:
        nj: The others, under any titles that start with "Options".

    Returns:
        For Python callers; `--help` leaves it out.

    Example:
        kaldi-vtlnlt estimate data/kids data/lang exp/tri_ali_kids exp/vtln_kids

Each parameter stands once. `--help` adds the defaults, and the choices that the registries hold.
"""

from __future__ import annotations

import inspect
import re
import textwrap
from typing import NamedTuple

_TITLE = re.compile(r"^(Args|Options[^:\n]*|Returns|Yields|Raises|Attributes|Examples?):$", re.MULTILINE)
_ENTRY = re.compile(r"^\*{0,2}(\w+):", re.MULTILINE)  # `name:`, `*args:` or `**options:`


class Entry(NamedTuple):
    parameter: str
    text: str


class Docstring(NamedTuple):
    summary: str
    paragraphs: list[str]  # between the summary and the first section
    arguments: list[Entry]
    option_groups: dict[str, list[Entry]]  # by title, in the docstring's order
    example: str


def read_docstring(documented: object) -> Docstring:
    """The parts of a function's or class's docstring. All are empty under `python -OO`, which drops docstrings."""
    introduction, sections = _split_at(_TITLE, inspect.getdoc(documented) or "")
    summary, *paragraphs = introduction.strip().split("\n\n")
    arguments = []
    option_groups: dict[str, list[Entry]] = {}
    example = ""
    for title, indented_body in sections:
        body = textwrap.dedent(indented_body).strip()
        if title in ("Args", "Attributes"):  # a record's attributes are its arguments
            arguments.extend(_read_entries(body))
        elif title.startswith("Options"):
            option_groups.setdefault(title, []).extend(_read_entries(body))
        elif title.startswith("Example"):
            example = body
    return Docstring(summary, paragraphs, arguments, option_groups, example)


def _split_at(heading: re.Pattern[str], text: str) -> tuple[str, list[tuple[str, str]]]:
    """The text before the first heading, and each heading's name with the text that follows it."""
    pieces = heading.split(text)  # before, name, text, name, text, ...
    return pieces[0], list(zip(pieces[1::2], pieces[2::2], strict=True))


def _read_entries(body: str) -> list[Entry]:
    _, entries = _split_at(_ENTRY, body)
    return [Entry(parameter, " ".join(text.split())) for parameter, text in entries]
