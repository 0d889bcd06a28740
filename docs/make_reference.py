"""Write docs/commands.md and docs/api.md from the docstrings: python docs/make_reference.py

It needs the extra [lhotse]. With --check it writes nothing, and fails if a page is out of date.
"""

from __future__ import annotations

import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import kaldi_vtlnlt
from kaldi_vtlnlt.cli.help_pages import command_page
from kaldi_vtlnlt.cli.table import COMMANDS, GROUPS

DOCS = Path(__file__).parent
NOTICE = "<!-- Generated from the docstrings by make_reference.py. Edit those, and not this page. -->"
SECTION = re.compile(r"^(Args|Options[^:\n]*|Returns|Yields|Raises|Attributes|Examples?):$", re.MULTILINE)
ENTRY = re.compile(r"^(\*{0,2}\w+):", re.MULTILINE)
INTERNAL = {f"VtlnEstimator.{name}" for name in ("space", "in_space", "pooled", "estimate_speech")}
STANDARD_OPTIONS = re.compile(r"Standard options:\n(?: .*\n)+\n?")


def commands_page() -> str:
    standard = STANDARD_OPTIONS.search(command_page(COMMANDS["estimate"]))
    assert standard
    blocks = [
        "# Commands",
        NOTICE,
        "`kaldi-vtlnlt <command> --help` prints these texts. Each command is also a [Python function](api.md), and"
        " `decode_vtln.sh --help` describes that script. Every command takes the standard options:",
        code_block(standard[0]),
    ]
    for title, commands in GROUPS.items():
        blocks.append(f"## {title}")
        for command in commands:
            blocks += [f"### {command.name}", code_block(STANDARD_OPTIONS.sub("", command_page(command) + "\n"))]
    return "\n\n".join(blocks) + "\n"


def api_page() -> str:
    from kaldi_vtlnlt import lhotse

    blocks = [
        "# Python API",
        NOTICE,
        "These are all the public names. [Python](python.md) and [Lhotse](lhotse.md) have examples.",
        "## kaldi_vtlnlt",
    ]
    command_of = {command.load_function().__name__: command.name for command in COMMANDS.values()}
    for name in sorted(set(kaldi_vtlnlt.__all__) - set(command_of), key=str.lower):
        blocks += describe(kaldi_vtlnlt, name)
    blocks += ["## Commands as functions", "Their options are keyword arguments, with `_` for `-`."]
    for name, command in sorted(command_of.items()):
        function = getattr(kaldi_vtlnlt, name)
        blocks += [f"### {name}", signature(name, function), f"See the command [`{command}`](commands.md#{command})."]
        blocks += as_markdown(function, only=("Returns", "Raises"))
    blocks.append("## kaldi_vtlnlt.lhotse")
    for name in sorted(lhotse.__all__, key=str.lower):
        blocks += describe(lhotse, name, prefix="lhotse.")
    return "\n\n".join(blocks) + "\n"


def describe(module: ModuleType, name: str, prefix: str = "") -> Iterator[str]:
    """Yield the blocks of a function, or of a class with its methods and properties."""
    item = getattr(module, name)
    yield f"### {prefix}{name}"
    is_made_by_load = hasattr(item, "load")
    if not (is_made_by_load or (inspect.isclass(item) and issubclass(item, Exception))):
        yield signature(name, item)
    yield from as_markdown(item, skip=("Args",) if is_made_by_load else ())
    if not inspect.isclass(item):
        return
    for attribute, member in vars(item).items():
        is_public = not attribute.startswith("_") and f"{name}.{attribute}" not in INTERNAL
        if is_public and isinstance(member, property) and member.__doc__:
            yield f"`{name}.{attribute}`: {' '.join(member.__doc__.split())}"
        elif is_public and (inspect.isfunction(member) or isinstance(member, classmethod)) and member.__doc__:
            yield from (f"#### {name}.{attribute}", signature(attribute, getattr(item, attribute)))
            yield from as_markdown(getattr(item, attribute))


def signature(name: str, function: Any) -> str:
    """Format a call with its defaults. The annotations are left out, as the texts of the parameters give the types."""
    parameters = inspect.signature(function).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    call = f"{name}{inspect.Signature(plain)}"
    return code_block(textwrap.fill(call, 110, subsequent_indent="    ", break_on_hyphens=False))


def as_markdown(item: Any, only: tuple[str, ...] = (), skip: tuple[str, ...] = ()) -> Iterator[str]:
    """Yield the blocks of a docstring in Google's format, or of `only` some of its sections."""
    introduction, *rest = SECTION.split(inspect.getdoc(item) or "")
    if not only:
        yield introduction.strip()
    for title, indented in zip(rest[::2], rest[1::2], strict=True):
        body = textwrap.dedent(indented).strip()
        if title in skip or (only and title not in only):
            continue
        if title.startswith("Example"):
            yield from (f"**{title}**", code_block(body))
        elif title in ("Returns", "Yields"):
            yield f"**{title}** {' '.join(body.split())}"
        else:
            _, *entries = ENTRY.split(body)
            rows = [
                f"- `{name}`: {' '.join(text.split())}" for name, text in zip(entries[::2], entries[1::2], strict=True)
            ]
            yield from (f"**{title}**", "\n".join(rows))


def code_block(text: str) -> str:
    return f"```text\n{text.strip()}\n```"


def main() -> None:
    for name, text in {"commands.md": commands_page(), "api.md": api_page()}.items():
        if "--check" not in sys.argv:
            (DOCS / name).write_text(text, encoding="utf-8")
        elif (DOCS / name).read_text(encoding="utf-8") != text:
            sys.exit(f"docs/{name} is out of date. Run: python docs/make_reference.py")


if __name__ == "__main__":
    main()
