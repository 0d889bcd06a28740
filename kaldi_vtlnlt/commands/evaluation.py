"""`report` and `score`."""

from __future__ import annotations

from collections.abc import Container, Iterable
from pathlib import Path

import numpy as np

from ..evaluation.report import write_report
from ..evaluation.scoring import Score
from ..kaldi.data.datadir import DataDir, read_utt2spk
from ..kaldi.data.feature_config import disagreement
from ..kaldi.results import RECORD, StoredResults
from ..options import warn_unused
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import abbreviate_keys, import_extra, log, require
from ..support.textfile import c_sorted, fields, read_map


def score(data_dir: PathLike, hypotheses: PathLike) -> Score:
    """Print the word error rate.

    Words are compared whatever their letter case.

    Args:
        data_dir: A data directory, whose text file has the references.
        hypotheses: A file in the format of text, such as the hyp.txt of decode.

    Returns:
        Each speaker's counts of words and errors. From Python, nothing is printed.

    Example:
        kaldi-vtlnlt score data/kids exp/mono/decode_kids/hyp.txt
    """
    edit_distance = import_extra("kaldialign", "engine").edit_distance
    references = read_map(Path(data_dir) / "text", allow_empty=True)
    recognised = read_map(hypotheses, allow_empty=True)
    utt2spk = read_utt2spk(Path(data_dir), references)
    _require_utterances(references, recognised, hypotheses)
    _require_utterances(references, utt2spk, f"{data_dir}/utt2spk")

    speakers = c_sorted({utt2spk[key] for key in references})
    row_of_speaker = {speaker: row for row, speaker in enumerate(speakers)}
    words = np.zeros(len(speakers), int)
    edits = np.zeros((len(speakers), 3), int)
    for key, text in references.items():
        reference = fields(text.casefold())
        hypothesis = fields(recognised[key].casefold())
        row = row_of_speaker[utt2spk[key]]
        words[row] += len(reference)
        if reference:
            counts = edit_distance(reference, hypothesis)
            edits[row] += [counts["ins"], counts["del"], counts["sub"]]
        else:  # every word is an insertion
            edits[row] += [len(hypothesis), 0, 0]
    require(words.sum() > 0, f"{data_dir}/text: it has no words.")
    return Score(speakers, words, edits)


def _require_utterances(keys: Iterable[str], table: Container[str], table_name: PathLike) -> None:
    missing = [key for key in keys if key not in table]
    require(not missing, f"{table_name}: it lacks the utterances {abbreviate_keys(missing)}.")


def report(
    data_dir: PathLike,
    estimate_dir: PathLike,
    report_out: PathLike,
    *,
    csv: PathLike | None = None,
    plots: PathLike | None = None,
) -> None:
    """Write one HTML page about an estimation.

    Args:
        data_dir: The data directory that the warps were estimated on. Its spk2gender and spk2age, if it has
            them, group the warps.
        estimate_dir: The output directory of that estimation.
        report_out: The page to write. It needs no other file.

    Options:
        csv: Also write the table of speakers to this file.
        plots: Add the WER plots of this directory from make-table.

    Example:
        kaldi-vtlnlt report data/kids exp/vtln_kids report.html
    """
    results = StoredResults.read(estimate_dir)
    has_features = (Path(data_dir) / "feats.scp").exists()
    data = DataDir.read(data_dir, audio=not has_features)
    # An earlier report that lies in one of these directories may be replaced.
    inputs = [path for path in (*data.path.iterdir(), *results.path.iterdir()) if path.suffix not in (".html", ".csv")]
    refuse_overwrite([report_out, csv], inputs)
    # The figures come from the estimate alone, so the page is right for the features that it names.
    problem = disagreement(data, results.config, str(results.path / RECORD)) if has_features else None
    if problem:
        log.warning("%s The page shows the features of the estimate.", problem)
    if plots and not any(Path(plots).glob("wer-*.svg")):
        warn_unused(f"because {plots} has no wer-*.svg of make-table", plots=plots)

    write_report(data, results, report_out, title=str(data_dir), csv=csv, plots=plots)
    log.info("Wrote %s.", report_out)
