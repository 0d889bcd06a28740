"""The text of `--help`: the overview of all commands, and each command's page, built from their docstrings.

The format is Google's, with the keyword-only parameters in groups of their own:

    One-line summary, as the overview of commands shows it.

    Paragraphs, with parameter names in backticks: `ali_dir`.

    Args:
        data_dir: Each positional parameter. A long text
            continues, indented further.

    Options:
        refine: The common keyword-only parameters.

    Options for jobs:
        nj: The other keyword-only parameters, under any titles that start with "Options".
        {grid}

    Returns:
        For Python callers; `--help` leaves it out.

    Raises:
        VtlnError: Also for Python callers; `--help` leaves it out.

    Example:
        kaldi-vtlnlt estimate data/kids data/lang exp/tri_ali_kids exp/vtln_kids

A name in braces stands for entries of `SHARED_OPTIONS`, which `with_shared_options` fills in.
Each parameter is documented once. `--help` adds the defaults, and the choices of method, warp function and front end.
"""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ..frontends import FRONTENDS
from ..options import spell_option
from ..warping.functions import WARP_FUNCTIONS
from ..warping.methods import METHODS
from .arguments import CommandSignature, Option, read_signature, spell_argument
from .table import GROUPS, Command

_PAGE_WIDTH = 110
_LABEL_WIDTH = 30

_REGISTRIES: dict[str, Iterable[str]] = {"method": METHODS, "warp_function": WARP_FUNCTIONS, "frontend": FRONTENDS}
_STANDARD_OPTIONS = {
    "--config=FILE": "Read options from a file; the command line overrides it.",
    "--allow-commands=true": "false forbids scp and wav.scp entries that run commands.",
    "--strict=false": "true stops at bad audio, which is otherwise skipped or used with a warning.",
    "--verbose=0": "Below 0, show only warnings and errors.",
}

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


def overview() -> str:
    blocks = [
        "Vocal tract length normalisation for Vosk and Kaldi.",
        "usage: kaldi-vtlnlt <command> [options] <arguments>",
    ]
    for title, commands in GROUPS.items():
        summaries = {}
        for command in commands:
            function = command.load_function()
            signature = read_signature(command.name, function)
            summaries[command.name] = _in_shell_terms(read_docstring(function).summary, signature)
        blocks.append(_section(title, summaries, label_width=23))
    blocks.append("Each command has --help, for example: kaldi-vtlnlt estimate --help")
    return "\n\n".join(blocks)


def command_page(command: Command) -> str:
    function = command.load_function()
    signature = read_signature(command.name, function)
    docstring = read_docstring(function)

    blocks = [signature.usage()]
    for paragraph in [docstring.summary, *docstring.paragraphs]:
        if paragraph:
            blocks.append(_paragraph(_in_shell_terms(paragraph, signature)))
    if docstring.arguments:
        blocks.append(_section("Arguments", _argument_rows(docstring.arguments, signature)))
    for title, entries in _option_groups(docstring, signature).items():
        blocks.append(_section(title, _option_rows(entries, signature)))
    blocks.append(_section("Standard options", _STANDARD_OPTIONS))
    if docstring.example:
        blocks.append("Example:\n" + textwrap.indent(docstring.example, "  "))
    return "\n\n".join(blocks)


def _option_groups(docstring: Docstring, signature: CommandSignature) -> dict[str, list[Entry]]:
    """Return a command's options and their help texts, grouped by the title of their docstring section.

    Under `python -OO`, which drops docstrings, the options form one group and have no help text.
    """
    if docstring.option_groups or not signature.options:
        return docstring.option_groups
    return {"Options": [Entry(name, "") for name in signature.options]}


def _argument_rows(entries: Iterable[Entry], signature: CommandSignature) -> dict[str, str]:
    return {spell_argument(entry.parameter): _in_shell_terms(entry.text, signature) for entry in entries}


def _option_rows(entries: Iterable[Entry], signature: CommandSignature) -> dict[str, str]:
    rows = {}
    for name, text in entries:
        option = signature.options[name]
        sentences = [_in_shell_terms(text, signature)]
        if name in _REGISTRIES:
            sentences.append(f"Choices: {', '.join(_REGISTRIES[name])}.")
        if option.required:
            sentences.append("Required.")
        rows[f"{spell_option(name)}={_format_default(option)}"] = " ".join(sentences).strip()
    return rows


def _format_default(option: Option) -> str:
    if option.default is None or option.default == "":
        return "..."
    if isinstance(option.default, bool):
        return str(option.default).lower()
    return str(option.default)


def _in_shell_terms(text: str, signature: CommandSignature) -> str:
    """Replace the parameter names in backticks by their command-line forms, such as <ali-dir> and --min-warp.

    Other text in backticks is left unchanged.
    """
    for name in signature.arguments:
        text = text.replace(f"`{name}`", spell_argument(name))
    for name in signature.options:
        text = text.replace(f"`{name}`", spell_option(name))
        # With a value: `refine="auto"` becomes --refine=auto.
        text = re.sub(rf'`{name}="?([^`"]*)"?`', rf"{spell_option(name)}=\1", text)
    return text


def _paragraph(text: str) -> str:
    is_laid_out = re.search(r"^( |- )", text, re.MULTILINE)  # a list or an indented block
    return text if is_laid_out else _wrap(text)


def _section(title: str, rows: Mapping[str, str], label_width: int = _LABEL_WIDTH) -> str:
    """Format a titled help section in two columns: the keys of `rows`, and their wrapped descriptions."""
    lines = [f"{title}:"]
    text_margin = " " * (label_width + 3)
    for label, text in rows.items():
        if text:
            lines.append(_wrap(text, first_margin=f"  {label:<{label_width}} ", margin=text_margin))
        else:
            lines.append(f"  {label}")
    return "\n".join(lines)


def _wrap(text: str, first_margin: str = "", margin: str = "") -> str:
    return textwrap.fill(
        text,
        _PAGE_WIDTH,
        initial_indent=first_margin,
        subsequent_indent=margin,
        break_on_hyphens=False,  # options and paths stay whole
        break_long_words=False,
    )


def read_docstring(documented: object) -> Docstring:
    """Parse an object's docstring into summary, paragraphs, arguments, groups of options and example.

    All of these are empty under `python -OO`, which drops docstrings.
    """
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
    """Return the text before the first heading, and each heading's name with the text that follows it."""
    pieces = heading.split(text)  # before, name, text, name, text, ...
    return pieces[0], list(zip(pieces[1::2], pieces[2::2], strict=True))


def _read_entries(body: str) -> list[Entry]:
    _, entries = _split_at(_ENTRY, body)
    return [Entry(parameter, " ".join(text.split())) for parameter, text in entries]
