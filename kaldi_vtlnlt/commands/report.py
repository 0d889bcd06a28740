"""`report`: one self-contained page about an estimation."""

from __future__ import annotations

from pathlib import Path

from ..evaluation.report import write_report
from ..kaldi.data.datadir import DataDir
from ..kaldi.data.feature_config import disagreement
from ..kaldi.results import RECORD, StoredResults
from ..options import warn_unused
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import log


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
