"""The output directory of `adapt`, and its record."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._version import __version__
from ..evaluation.report import Listing
from ..importers.corpus import Corpus
from ..importers.table import COLUMNS, TABLE, table_rows, write_table
from ..support.atomic import (
    KEEP,
    SCRATCH,
    PathLike,
    earlier_output,
    existing_output,
    refuse_overwrite,
    remove,
    staged_directory,
)
from ..support.errors import VtlnError, log, require
from ..support.jobs import HOW_TO_RESUME
from ..support.textfile import read_record, write_record
from ..support.unpacking import user_path
from .evidence import Example
from .summary import Adaptation

RECORD = "adapt.json"
REPORT = "report.html"
MODEL_ZIP = "model.zip"  # for Montreal Forced Aligner
VERSION = 1  # of the record's format
_ROWS_IN_REPORT = 2000  # more would slow a browser
_KIND = "adapt"


@dataclass(frozen=True)
class Output:
    final: Path  # where the user will find it
    staging: Path  # where it is written
    scratch: Path  # empty at first, and never published

    def new_directory(self) -> Path:
        """Make a scratch directory for one step, in which jobs can run as in a staged output."""
        directory = Path(tempfile.mkdtemp(prefix="step.", dir=self.scratch))
        (directory / SCRATCH).mkdir()
        return directory

    def show_speech(self, corpus: Corpus, examples: Sequence[Example]) -> list[Listing]:
        """Write the table of what was read, and give the report its listings."""
        write_table(self.staging / TABLE, corpus)
        unused_first = sorted(corpus.rows, key=lambda utterance: not (utterance.left_out or utterance.set_aside))
        shown = table_rows(unused_first[:_ROWS_IN_REPORT])
        note = f"{len(shown)} of {len(corpus.rows)} utterances, the unused ones first. {TABLE} has them all."
        return [
            Listing(
                "What was heard",
                "A few utterances of the test, taken at even steps.",
                ("utterance", "transcript", "before", "after"),
                examples,
            ),
            Listing("What was read", note, [column.replace("_", " ") for column in COLUMNS], shown),
        ]

    def write_record(self, result: Adaptation, inputs: dict[str, PathLike | None], **details: Any) -> None:
        """Write adapt.json. This comes last, as it lists what was written."""
        content = {
            "release": __version__,
            **{name: path and os.path.abspath(user_path(path)) for name, path in inputs.items()},
            "helped": result.helped,
            "outcome": result.outcome,
            "verdict": result.verdict.splitlines(),
            **details,
            "contents": sorted(path.name for path in self.staging.iterdir() if path.name != SCRATCH),
        }
        write_record(self.staging / RECORD, _KIND, VERSION, content)


def write_dry_run(output: Output, corpus: Corpus, model_dir: Path, speech: Path) -> Adaptation:
    """Write the table alone."""
    require(
        not (output.final / "spk2warp").exists(),
        f"{output.final}: --dry-run would replace the adaptation in it. Choose another directory.",
    )
    write_table(output.staging / TABLE, corpus)
    verdict = (
        f"Nothing was adapted. {output.final / TABLE} shows what was read: {len(corpus.utterances)} of"
        f" {len(corpus.rows)} utterances would be used.\nIf it is right, leave out --dry-run. If not, correct it in a"
        " spreadsheet, and pass it as the speech, with a new output directory."
    )
    result = Adaptation(helped=False, warp=None, warps={}, errors=None, score=None, verdict=verdict)
    output.write_record(result, inputs={"model": model_dir, "speech": speech}, kind="dry run")
    return result


def recorded_input(directory: Path, name: str) -> str | None:
    """Give an input that an output of `adapt` was made with, if this is one and the input is still there."""
    if not (directory / RECORD).exists():
        return None
    path = read_record(directory / RECORD, _KIND, VERSION, ()).get(name)
    if not (isinstance(path, str) and os.path.exists(path)):
        return None
    log.info("Taking %s, with which %s was made. --%s names another.", path, directory, name)
    return path


@contextmanager
def staged_output(out_dir: PathLike, inputs: Sequence[PathLike | None], keep_logs: bool = False) -> Iterator[Output]:
    """Stage the output, which replaces an earlier output of `adapt` whole, and nothing else.

    With `keep_logs`, a run that fails leaves its scratch directory, where the jobs of a cluster have their logs.
    """
    target = existing_output(out_dir)
    refuse_overwrite([target], inputs, may_hold=False)
    record = read_record(target / RECORD, _KIND, VERSION, ("contents",)) if (target / RECORD).exists() else None
    stale = earlier_output(target, record["contents"] if record else None, "adapt")
    # Without the first three no client takes the directory, so they appear late.
    last = ["am", "final.mdl", "trans.1", RECORD]
    with staged_directory(target, last=last, stale=stale) as staging:
        scratch = staging / SCRATCH / "work"
        remove(scratch)  # of a run that was killed
        scratch.mkdir()
        if keep_logs:
            (staging / SCRATCH / KEEP).touch()
        try:
            yield Output(target, staging, scratch)
        except VtlnError as error:
            error.args = (str(error).removesuffix(HOW_TO_RESUME),)  # `adapt` starts afresh each time
            raise
