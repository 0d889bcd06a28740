"""Opening Kaldi's extended file names: a path, `path:offset`, `-`, `command |` and `| command`.

In a shell pipeline, a stage that really failed must be distinguished from one whose output pipe was closed early.

Kaldi checks only the exit status of the last stage, so a failure in an earlier stage looks like a short input. bash's
pipefail checks every stage, but is too strict: in `ffmpeg ... | sox ... trim 0 1`, ffmpeg fails only because sox has
stopped reading. The two cases differ in whether the later stage left input unread. If it did, it never reached the end
of its input, so no data is missing.
"""

from __future__ import annotations

import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedReader
from typing import IO, Any, BinaryIO, cast

from ...support.atomic import atomic_file
from ...support.errors import RefusedError, VtlnError, shorten
from ...support.processes import ALLOW_COMMANDS, Switches
from ...support.spool import Bytes, read_spooled

_CUT_OFF = 141  # the shell's status for death by SIGPIPE
# Success, or death by SIGPIPE (directly, or as a shell reports it) because we had read all that we wanted.
_GOOD_STATUSES = (0, -13, _CUT_OFF)

_TOKEN = re.compile(
    r"""
    \\. | '[^']*' | "(?:\\.|[^"\\])*" | `[^`]*` | \$\{[^}]*\}   # quoted text
    | \d*[<>][&|]                                              # redirections, such as 2>&1
    | \|\| | \|& | .
    """,
    re.VERBOSE | re.DOTALL,
)
_ENDS_A_PIPELINE = (";", "&", "||", "|&", "\n")
_TOO_INTRICATE = ("#", "'", '"', "`", "\\", "{", "}", "[", "]")  # outside quotes, or a quote that is not closed


def is_input_pipe(name: str) -> bool:
    return name.rstrip().endswith("|")


def split_offset(name: str) -> tuple[str, int | None]:
    """Split `feats.ark:1042` into the path and the byte offset. Return (name, None) if there is no offset."""
    path, _, offset = name.rpartition(":")
    if path and offset.isdecimal() and len(offset) < 19:  # more digits might not fit 64 bits
        return path, int(offset)
    return name, None


def file_behind(name: str) -> str | None:
    """Return the path in an rxfilename or wxfilename, without any offset, or None for a pipe or a standard stream."""
    if name in ("", "-") or is_input_pipe(name) or name.lstrip().startswith("|"):
        return None
    return split_offset(name)[0]


def is_plain_file_name(path: str) -> bool:
    """Return whether `path`, used as an scp entry, is read as a plain file with exactly that name.

    >>> [is_plain_file_name(name) for name in ("/a b;c.wav", "/a |", "/a:12", "/a[0:9]", "/a ", "-")]
    [True, False, False, False, False, False]
    """
    is_one_line = path.splitlines() == [path.strip()]
    return is_one_line and file_behind(path) == path and not re.search(r"(\[[\d:,]+\]|\.gz)$", path)


def file_entry(path: str) -> str:
    """Return `path` as an scp entry. Raise a `VtlnError` if it would be misread, say as a command or an offset."""
    if not is_plain_file_name(path):
        raise VtlnError(
            f"'{shorten(path)}': Kaldi's tables cannot hold this name. It would be read as a command, an offset into"
            " an archive, or another file. Rename the file."
        )
    return path


def check_entry_allowed(entry: str) -> None:
    """Raise a `RefusedError` if an scp entry is standard input, or is a command while commands are disallowed.

    Call this before opening any scp entry.
    """
    if entry == "-":
        raise RefusedError("an entry cannot be standard input: the program would wait for it.")
    if is_input_pipe(entry) and not Switches.current().allow_commands:
        raise RefusedError(
            f"the entry '{entry}' is a command, which --allow-commands=false or {ALLOW_COMMANDS} forbids."
        )


def _start_command(command: str, stdin: int | None = None, stdout: int | None = None) -> Any:
    import shutil
    import subprocess

    if not shutil.which("bash"):
        return subprocess.Popen(["sh", "-c", command], stdin=stdin, stdout=stdout)
    if stdout:
        command = excusing_cut_off_stages(command)
    # Without pipefail, a failure early in a pipeline looks like a short input.
    return subprocess.Popen(["bash", "-o", "pipefail", "-c", command], stdin=stdin, stdout=stdout)


def _check_status(process: Any, command: str) -> None:
    if process.wait() not in _GOOD_STATUSES:
        raise VtlnError(f"the command '{command.strip()}' failed with status {process.returncode}.")


@contextmanager
def _read_command(command: str) -> Iterator[BufferedReader]:
    from subprocess import PIPE, TimeoutExpired

    process = _start_command(command, stdout=PIPE)
    try:
        yield process.stdout
        process.stdout.close()
        _check_status(process, command)
    except VtlnError as error:
        # If the command failed, add its status to the error: it probably explains the truncated input.
        process.stdout.close()
        with suppress(TimeoutExpired):
            has_failed = process.wait(timeout=1) not in _GOOD_STATUSES
            already_said = "failed with status" in str(error)
            if has_failed and not already_said:
                raise VtlnError(f"{error} Its command failed with status {process.returncode}.") from error
        raise
    finally:
        process.stdout.close()
        process.kill()
        process.wait()


def output_of(pipe: str) -> tuple[Bytes, int]:
    """Run the rxfilename `command |`. Return its whole output, and the exit status of a failed stage or else 0."""
    from subprocess import PIPE

    process = _start_command(pipe.rstrip()[:-1], stdout=PIPE)
    try:
        output = read_spooled(process.stdout)
        status = process.wait()
    finally:
        process.stdout.close()
        process.kill()
        process.wait()
    return output, 0 if status in _GOOD_STATUSES else status


def open_file(path: str) -> BufferedReader:
    try:
        return open(path, "rb")
    except (OSError, ValueError) as error:
        hint = ""
        if isinstance(error, FileNotFoundError) and not os.path.isabs(path):
            hint = f" Relative paths start from the current directory, {os.getcwd()}."
        cause = error.strerror if isinstance(error, OSError) else error
        raise VtlnError(f"{path}: cannot read it: {cause}.{hint}") from error


@contextmanager
def open_input(name: str) -> Iterator[BufferedReader]:
    """Open an rxfilename. A file that ends in .gz is decompressed."""
    if name in ("", "-"):
        yield cast(BufferedReader, sys.stdin.buffer)
    elif is_input_pipe(name):
        with _read_command(name.rstrip()[:-1]) as stream:
            yield stream
    elif name.endswith(".gz"):
        import gzip

        try:
            with open_file(name) as packed, gzip.open(packed) as unpacked:
                yield BufferedReader(unpacked)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise VtlnError(f"{name}: truncated or damaged gzip file: {error}.") from error
    else:
        path, offset = split_offset(name)
        with open_file(path) as stream:
            if offset:
                seek(stream, offset, path)
            yield stream


def seek(stream: IO[bytes], offset: int, path: str) -> None:
    try:
        stream.seek(offset)
    except (OSError, ValueError) as error:
        raise VtlnError(f"{path}: cannot go to byte {offset}.") from error


@contextmanager
def open_output(name: str) -> Iterator[BinaryIO]:
    """Open a wxfilename. A file appears only when it is complete; one that ends in .gz is compressed."""
    if name in ("", "-"):
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif name.lstrip().startswith("|"):
        with _write_command(name.lstrip()[1:]) as stream:
            yield stream
    elif name.endswith(".gz"):
        import gzip

        # Omit the name and the time from the gzip header, so that the output is reproducible.
        with (
            atomic_file(name) as packed,
            gzip.GzipFile(filename="", mode="wb", compresslevel=4, fileobj=packed, mtime=0) as unpacked,
        ):
            yield cast(BinaryIO, unpacked)
    else:
        with atomic_file(name) as stream:
            yield stream


@contextmanager
def _write_command(command: str) -> Iterator[BinaryIO]:
    from subprocess import PIPE

    process = _start_command(command, stdin=PIPE)
    try:
        yield process.stdin
        process.stdin.close()
    except BrokenPipeError as error:
        raise VtlnError(f"the command '{command.strip()}' stopped reading (status {process.wait()}).") from error
    except BaseException:
        process.kill()
        raise
    finally:
        with suppress(BrokenPipeError):
            process.stdin.close()
        process.wait()
    _check_status(process, command)


def excusing_cut_off_stages(command: str) -> str:
    """Rewrite a pipeline so that bash's pipefail ignores a stage that fails because the next stage stopped reading.

    A stage that succeeds but leaves input unread is made to exit with `_CUT_OFF`, which counts as success. pipefail
    reports the last non-zero status, so this hides the statuses of the earlier stages.
    """
    first, *later = _split_last_pipeline(command)
    # `read` succeeds only if there is a further byte.
    watched = [f"{{ {stage} || exit; if read -r -n 1 -d ''; then exit {_CUT_OFF}; fi; }}" for stage in later]
    return "|".join([first, *watched])


def _split_last_pipeline(command: str) -> list[str]:
    """Split a shell command at the `|` operators of its last pipeline. A command too complex to parse is not split.

    >>> _split_last_pipeline("cd x && a '|' 2>&1|(b|c)|d")
    ["cd x && a '|' 2>&1", '(b|c)', 'd']
    """
    stages = [""]
    depth = 0  # of parentheses
    for token in _TOKEN.findall(command):
        has_nested_quotes = token.startswith('"') and "$(" in token
        if has_nested_quotes or token == "#" or (token in _TOO_INTRICATE and len(stages) > 1 and depth == 0):
            return [command]
        if token == "|" and depth == 0:
            stages.append("")
            continue
        if token in _ENDS_A_PIPELINE and depth == 0:
            stages = ["|".join(stages)]
        elif token == "(":
            depth += 1
        elif token == ")":
            depth -= 1
        stages[-1] += token
    return stages if depth == 0 else [command]
