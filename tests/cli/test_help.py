"""A function's docstring and signature are all that `--help` has, so they must agree."""

import inspect
import re
import shlex
import sys
from importlib.util import find_spec

import pytest
from running import cli, run, skip_unless, succeed

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.cli.arguments import parse_command_line, read_signature
from kaldi_vtlnlt.cli.help_pages import command_page, read_docstring
from kaldi_vtlnlt.cli.table import COMMANDS, Command

each_command = pytest.mark.parametrize("command", COMMANDS.values(), ids=list(COMMANDS))
COMMAND_FUNCTIONS = {command.load_function().__name__ for command in COMMANDS.values()}


def option_entries(docstring):
    return [entry for group in docstring.option_groups.values() for entry in group]


def listed_options(page):
    return re.findall(r"^  (--[a-z0-9-]+)=", page, re.MULTILINE)


@each_command
def test_each_parameter_of_a_command_is_documented_once(command):
    function = command.load_function()
    signature = read_signature(command.name, function)
    docstring = read_docstring(function)
    assert docstring.summary and "\n" not in docstring.summary
    assert [entry.parameter for entry in docstring.arguments] == signature.arguments
    assert sorted(entry.parameter for entry in option_entries(docstring)) == sorted(signature.options)
    assert all(entry.text for entry in docstring.arguments + option_entries(docstring))
    assert len(listed_options(command_page(command))) == len(signature.options) + 4


@each_command
def test_no_shared_option_is_left_unexplained(command):
    assert not re.search(r"\{\w+\}", command.load_function().__doc__)


@each_command
def test_the_example_of_a_command_parses(command):
    function = command.load_function()
    program, name, *words = shlex.split(read_docstring(function).example.replace("\\\n", ""))
    assert (program, name) == ("kaldi-vtlnlt", command.name)
    call = parse_command_line(read_signature(name, function), words)
    inspect.signature(function).bind(*call.arguments, **call.options)


def assert_explains_each_parameter(public):
    docstring = read_docstring(public)
    explained = [entry.parameter for entry in docstring.arguments + option_entries(docstring) if entry.text]
    assert sorted(explained) == sorted(inspect.signature(public).parameters), public.__name__


@pytest.mark.parametrize("name", sorted(set(vtln.__all__) - COMMAND_FUNCTIONS - {"VtlnError"}))
def test_other_public_functions_and_classes_explain_each_parameter(name):
    assert_explains_each_parameter(getattr(vtln, name))


def test_the_lhotse_interface_explains_each_parameter():
    skip_unless(find_spec("lhotse"), "the lhotse extra is not installed")
    from kaldi_vtlnlt import lhotse

    for name in lhotse.__all__:
        assert_explains_each_parameter(getattr(lhotse, name))


def stretch(in_dir, *, factor: float, frontend: str = "kaldi", dry_run: bool = False, nj: int | None = None):
    """Stretch `in_dir`.

    It is `factor` times as long, unless `dry_run`
    is set. Try `frontend="ife"` on `feats.scp`.

    Args:
        in_dir: The input, whose text
            goes on: like this.

    Options:
        dry_run: Do nothing.
        factor: How much.

    Options for experts:
        nj: Jobs.
        frontend: Which.

    Returns:
        Nothing for the shell.

    Raises:
        VtlnError: Only for Python callers.

    Example:
        kaldi-vtlnlt stretch --factor=2 data
    """


STRETCH_PAGE = """\
usage: kaldi-vtlnlt stretch [options] --factor=FACTOR <in-dir>

Stretch <in-dir>.

It is --factor times as long, unless --dry-run is set. Try --frontend=ife on `feats.scp`.

Arguments:
  <in-dir>                       The input, whose text goes on: like this.

Options:
  --dry-run=false                Do nothing.
  --factor=...                   How much. Required.

Options for experts:
  --nj=...                       Jobs.
  --frontend=kaldi               Which. Choices: kaldi, ife, """


def test_the_layout_of_a_page(monkeypatch):
    monkeypatch.setattr(vtln, "stretch", stretch, raising=False)
    page = command_page(Command("stretch"))
    assert page.startswith(STRETCH_PAGE)
    assert listed_options(page)[-4:] == ["--config", "--allow-commands", "--strict", "--verbose"]
    assert page.endswith("\n\nExample:\n  kaldi-vtlnlt stretch --factor=2 data")
    assert "Nothing for the shell" not in page
    assert "Raises" not in page and "VtlnError" not in page


def test_words_become_typed_values():
    words = ["--factor", "2", "--DRY_run", "--nj=3", "--verbose=-1", "--print-args=false", "--", "--odd-name"]
    call = parse_command_line(read_signature("stretch", stretch), words)
    assert call.arguments == ["--odd-name"]
    assert call.options == {"factor": 2.0, "dry_run": True, "nj": 3}
    assert call.verbose == -1


def test_the_overview_leads_with_the_main_job_and_lists_all():
    names = re.findall(r"^  (\S+)", cli("--help").stdout, re.MULTILINE)
    assert names[:5] == ["adapt", "estimate", "apply", "report", "fast-vtn"]
    assert names == list(COMMANDS)


def test_no_command_gets_the_overview_as_an_error():
    result = run([sys.executable, "-m", "kaldi_vtlnlt"])
    assert (result.returncode, result.stdout) == (2, "")
    assert "usage: " in result.stderr


def test_help_works_without_docstrings():
    optimised = [sys.executable, "-OO", "-m", "kaldi_vtlnlt"]
    assert "fast-vtn" in succeed([*optimised, "--help"]).stdout
    page = succeed([*optimised, "estimate", "--help"]).stdout
    assert sorted(listed_options(page)) == sorted(listed_options(command_page(COMMANDS["estimate"])))
