"""Staging and writing the output directory of `adapt`, including its record, adapt.json."""

from __future__ import annotations

import hashlib
import os
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from .._version import __version__
from ..evaluation.report import Listing
from ..importers.corpus import Corpus
from ..importers.table import COLUMNS, TABLE, table_rows, write_table
from ..support.atomic import (
    SCRATCH,
    PathLike,
    earlier_output,
    existing_output,
    refuse_overwrite,
    remove,
    staged_directory,
)
from ..support.errors import log, require
from ..support.jobs import Jobs
from ..support.textfile import read_record, write_lines, write_record
from ..support.unpacking import user_path
from .adapter import Evidence, Exported, Workspace
from .evidence import Example
from .summary import Adaptation, check_record, describe_verdict
from .verdict import Verdict

RECORD = "adapt.json"
REPORT = "report.html"
OOV_WORDS = "oovs.txt"
MODEL_ZIP = "model.zip"  # for Montreal Forced Aligner
VERSION = 1  # of the record's format
_ROWS_IN_REPORT = 2000  # more would slow a browser
_KIND = "adapt"
_TABLE_CHECKSUM = "utterances_sha256"  # in the record; releases up to 0.3.0 wrote none


def write_summary(
    workspace: Workspace, as_read: Corpus, evidence: Evidence, verdict: Verdict, exported: Exported, write_anyway: bool
) -> Adaptation:
    """Write utterances.csv, oovs.txt, report.html and finally adapt.json, and return the result of `adapt`."""
    comparison = evidence.comparison
    where_to_transcribe, answer = _where_to_transcribe(as_read, workspace.speech), exported.answers.get(verdict.outcome)
    text = describe_verdict(evidence, exported.advice, where_to_transcribe, write_anyway, exported.findings, answer)
    result = Adaptation(
        verdict.is_better,
        exported.warp,
        exported.warps,
        comparison.errors,
        comparison.score,
        text,
        verdict.outcome.value,
    )
    write_table(workspace.staging / TABLE, evidence.corpus)
    _write_oov_words(workspace, as_read)
    exported.write_report(workspace.staging / REPORT, text, _listings(evidence.corpus, comparison.examples))
    check = check_record(evidence, exported.comparisons)
    _write_record(workspace, result, exported.inputs, **exported.details, warp=exported.warp, check=check)
    if exported.next_command:
        log.info("Next: %s", exported.next_command)
    return result


def _write_oov_words(workspace: Workspace, corpus: Corpus) -> None:
    """Write the OOV words and their counts to oovs.txt, most frequent first. Rejected transcripts are included."""
    vocabulary = corpus.vocabulary
    words = (word for utterance in corpus.utterances for word in vocabulary.spell(utterance.text))
    if counts := Counter(word for word in words if word not in vocabulary):
        write_lines(workspace.staging / OOV_WORDS, [f"{word}\t{number}" for word, number in counts.most_common()])
        log.info("%s lists all OOV words, with their counts.", workspace.out_dir / OOV_WORDS)


def _where_to_transcribe(corpus: Corpus, speech: Path) -> str:
    if corpus.data:
        return f"as lines of {speech / 'text'}"
    if any(utterance.row for utterance in corpus.rows):
        return f"in the words column of {speech}"
    if corpus.table.is_file():
        return "as the text of the manifest's supervisions"
    return "in a .txt file beside each recording"


def _listings(corpus: Corpus, examples: Sequence[Example]) -> list[Listing]:
    unused_first = sorted(corpus.rows, key=lambda utterance: not (utterance.left_out or utterance.set_aside))
    shown = table_rows(unused_first[:_ROWS_IN_REPORT])
    note = f"{len(shown)} of {len(corpus.rows)} utterances, the unused ones first. {TABLE} has them all."
    return [
        Listing(
            "Hypotheses",
            "An evenly spaced sample of the tested utterances.",
            ("utterance", "transcript", "before", "after"),
            examples,
        ),
        Listing("Utterances", note, [column.replace("_", " ") for column in COLUMNS], shown),
    ]


def _write_record(workspace: Workspace, result: Adaptation, inputs: dict[str, PathLike | None], **details: Any) -> None:
    """Write adapt.json. This comes last, as it lists what was written."""
    inputs = inputs | {"speech": workspace.speech}
    content = {
        "release": __version__,
        **{name: path and os.path.abspath(user_path(path)) for name, path in inputs.items()},
        "helped": result.helped,
        "outcome": result.outcome,
        "verdict": result.verdict.splitlines(),
        **details,
        _TABLE_CHECKSUM: _checksum(workspace.staging / TABLE),
        "contents": sorted(path.name for path in workspace.staging.iterdir() if path.name != SCRATCH),
    }
    write_record(workspace.staging / RECORD, _KIND, VERSION, content)


def write_dry_run(workspace: Workspace, corpus: Corpus, model_dir: Path) -> Adaptation:
    """Write the output of --dry-run: utterances.csv, oovs.txt and adapt.json, but no adaptation."""
    require(
        not (workspace.out_dir / "spk2warp").exists(),
        f"{workspace.out_dir}: --dry-run would replace the adaptation in it. Choose another directory.",
    )
    write_table(workspace.staging / TABLE, corpus)
    _write_oov_words(workspace, corpus)
    verdict = (
        f"Nothing was adapted. {workspace.out_dir / TABLE} shows what was read: {len(corpus.utterances)} of"
        f" {len(corpus.rows)} utterances would be used.\nIf it is right, leave out --dry-run. If not, correct it in a"
        " spreadsheet, and pass it as the speech, with a new output directory."
    )
    result = Adaptation(helped=False, warp=None, warps={}, errors=None, score=None, verdict=verdict)
    _write_record(workspace, result, {"model": model_dir}, kind="dry run")
    return result


def recorded_input(directory: Path, name: str) -> str | None:
    """Return the path that an earlier `adapt` used for the input `name`, such as "lang", from its adapt.json.

    Returns None if `directory` has no adapt.json, or the path is not recorded or no longer exists.
    """
    if not (directory / RECORD).exists():
        return None
    path = read_record(directory / RECORD, _KIND, VERSION, ()).get(name)
    if not (isinstance(path, str) and os.path.exists(path)):
        return None
    log.info("Taking %s, which %s was made with. Pass --%s to override it.", path, directory, name)
    return path


@contextmanager
def staged_output(
    speech: Path, out_dir: PathLike, inputs: Sequence[PathLike | None], nj: int | None, cmd: str | None
) -> Iterator[Workspace]:
    """Yield a `Workspace` whose staging directory becomes `out_dir` on success.

    An earlier output of `adapt` is replaced completely. No other files are overwritten.
    """
    target = existing_output(out_dir)
    refuse_overwrite([target], [speech, *inputs], may_hold=False)
    record = read_record(target / RECORD, _KIND, VERSION, ("contents",)) if (target / RECORD).exists() else None
    stale = earlier_output(target, record["contents"] if record else None, "adapt")
    as_written = record.get(_TABLE_CHECKSUM) if record else None
    require(
        not as_written or _checksum(target / TABLE) in (as_written, None),
        f"{target / TABLE}: it was edited after adapt wrote it, and this run would replace it. To use the corrections,"
        " pass it as the speech, with a new output directory. To discard them, delete it.",
    )
    # Decoders cannot load the directory without the first three, so moving them last hides an incomplete output.
    last = ["am", "final.mdl", "trans.1", RECORD]
    with staged_directory(target, last=last, stale=stale) as staging:
        workspace = Workspace(speech, target, staging, Jobs(staging, nj, cmd, resumable=False))
        remove(workspace.scratch)  # of a run that was killed
        workspace.scratch.mkdir()
        yield workspace
        if _checksum(target / TABLE) not in (as_written, None, _checksum(staging / TABLE)):
            _keep_table(target, staging)


def _checksum(path: Path) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None


def _keep_table(target: Path, staging: Path) -> None:
    """Back up the old utterances.csv under a numbered name, because it may contain the user's edits.

    This is called if the file changed while `adapt` was running, or if the old adapt.json has no checksum of it. The
    backup is not among the outputs listed in the new adapt.json, so a later `adapt` does not delete it.
    """
    names = (f"{Path(TABLE).stem}.{number}.csv" for number in count(1))
    name = next(name for name in names if not os.path.lexists(target / name))
    shutil.copyfile(target / TABLE, staging / name)
    log.warning("%s may hold your corrections, so it is kept as %s.", target / TABLE, name)
