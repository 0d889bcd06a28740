"""The commands `report`, which writes an HTML report on estimated warps, and `score`, which computes WER."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from pathlib import Path
from typing import overload

from ..evaluation.hypotheses import MAX_LM_WEIGHT, MIN_LM_WEIGHT, Hypotheses, read_decode_dir
from ..evaluation.report import write_report
from ..evaluation.scoring import Score, ScoreComparison, UtteranceErrors
from ..kaldi.data.datadir import DataDir, read_utt2spk
from ..kaldi.data.feature_config import disagreement
from ..kaldi.results import RECORD, StoredResults
from ..options import warn_unused
from ..support.atomic import PathLike, refuse_overwrite
from ..support.errors import abbreviate_keys, log, require, warn_about
from ..support.textfile import read_map

_LM_WEIGHT_LIMIT = 100


@overload
def score(
    data_dir: PathLike,
    hypotheses: PathLike,
    *,
    baseline: None = None,
    min_lmwt: int | None = None,
    max_lmwt: int | None = None,
    words: PathLike | None = None,
) -> Score: ...


@overload
def score(
    data_dir: PathLike,
    hypotheses: PathLike,
    *,
    baseline: PathLike,
    min_lmwt: int | None = None,
    max_lmwt: int | None = None,
    words: PathLike | None = None,
) -> ScoreComparison: ...


def score(
    data_dir: PathLike,
    hypotheses: PathLike,
    *,
    baseline: PathLike | None = None,
    min_lmwt: int | None = None,
    max_lmwt: int | None = None,
    words: PathLike | None = None,
) -> Score | ScoreComparison:
    """Print the word error rate, or compare two with a paired interval.

    Letter case is ignored. In a decode directory, the first of the following that exists is scored: the best
    hypotheses of Kaldi's scoring script, against the references as that script filtered them; hyp.txt; the lattices,
    at their best LM weight.

    Args:
        data_dir: A data directory, whose text file has the references.
        hypotheses: A decode directory, Kaldi's or ours, or a file in the format of text.

    Options:
        baseline: A second decode directory or file of hypotheses. Also print its WER, and the difference with its 95%
            interval.

    Options for lattices:
        min_lmwt: The lowest LM weight to try, by default 7. With this or `max_lmwt`, a directory's lattices are
            scored even if it has other hypotheses.
        max_lmwt: The highest LM weight to try, by default 17.
        words: The words.txt of the decoding graph, or its directory. By default it is the file named in the decoder's
            log, or else the words.txt of the model's graphs.

    Returns:
        Each speaker's counts of words and errors. With `baseline`, an object with the counts of both systems, `score`
        and `baseline`, and the WER difference, `change`. From Python, nothing is printed.

    Raises:
        VtlnError: An input is missing or damaged, the hypotheses are for other data, or the two systems have different
            references.

    Example:
        kaldi-vtlnlt score --baseline=exp/tri3/decode_kids data/kids exp/tri3/decode_vtln_kids
    """
    sources = [Path(source) for source in (hypotheses, baseline) if source]
    if not any(source.is_dir() for source in sources):
        warn_unused("without a decode directory", min_lmwt=min_lmwt, max_lmwt=max_lmwt, words=words)
    lm_weights = _lm_weights(min_lmwt, max_lmwt)
    references = read_map(Path(data_dir) / "text", allow_empty=True)
    utt2spk = read_utt2spk(Path(data_dir), references)
    _require_utterances(references, utt2spk, f"{data_dir}/utt2spk")

    counts = []
    for source in sources:
        if source.is_dir():
            candidates = read_decode_dir(source, Path(words) if words else None, lm_weights)
            counts.append(_count_best(candidates, references, utt2spk))
        else:
            texts = read_map(source, allow_empty=True)
            _require_utterances(references, texts, source)
            counts.append(UtteranceErrors.align(references, texts, utt2spk))
        require(any(counts[-1].references), f"{data_dir}/text: it has no words.")
    if not baseline:
        return counts[0].by_speaker()
    require(
        counts[0].references == counts[1].references,
        f"{hypotheses} and {baseline} were scored against differently filtered references. Score both with the same"
        " script, or pass --min-lmwt to score their lattices.",
    )
    return counts[0].compared_with(counts[1])


def _lm_weights(lowest: int | None, highest: int | None) -> range | None:
    if lowest is None and highest is None:
        return None
    if highest is None:
        highest = max(MAX_LM_WEIGHT, lowest or 0)
    if lowest is None:
        lowest = min(MIN_LM_WEIGHT, highest)
    require(
        1 <= lowest <= highest <= _LM_WEIGHT_LIMIT,
        f"--min-lmwt and --max-lmwt must lie between 1 and {_LM_WEIGHT_LIMIT}, in this order.",
    )
    return range(lowest, highest + 1)


def _count_best(
    candidates: Sequence[Hypotheses], references: dict[str, str], utt2spk: dict[str, str]
) -> UtteranceErrors:
    """Score each set of hypotheses, and return the per-utterance word error counts of the set with the lowest WER.

    `candidates` are alternative decodings of the same utterances, such as one for each LM weight.
    """
    first = candidates[0]
    missing = [key for key in references if key not in first.texts]
    if 2 * len(missing) > len(references):  # a decoder fails on only a few utterances, so this is other data
        _require_utterances(references, first.texts, first.source)
    if first.filtered_references:
        filtered = read_map(first.filtered_references, allow_empty=True)
        _require_utterances(references, filtered, first.filtered_references)
        if any(filtered[key].split() != text.split() for key, text in references.items()):
            log.info("Using the references from %s, which differ from the data's text.", first.filtered_references)
        references = {key: filtered[key] for key in references}

    counts = [UtteranceErrors.align(references, candidate.texts, utt2spk) for candidate in candidates]
    totals = [count.edits.sum() for count in counts]
    best = totals.index(min(totals))
    log.info("Scoring %s.", candidates[best].source)
    warn_about(missing, f"{candidates[best].source}: utterances were not decoded, and their words count as deleted")
    if len(totals) > 2 and totals[best] < min(totals[1:-1]):
        log.warning("the best LM weight is at the edge of the range. See --min-lmwt and --max-lmwt.")
    return counts[best]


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
    """Write an HTML report on the estimated warps.

    Args:
        data_dir: The data directory that the warps were estimated on. Its spk2gender and spk2age, if it has
            them, group the warps.
        estimate_dir: The output directory of estimate, search-warps or fast-vtn.
        report_out: The HTML file to write. It is self-contained.

    Options:
        csv: Also write the table of speakers to this file.
        plots: Add the WER plots in this output directory of make-table.

    Raises:
        VtlnError: An input is missing or damaged, or an output cannot be written or would overwrite an input.

    Example:
        kaldi-vtlnlt report data/kids exp/vtln_kids report.html
    """
    results = StoredResults.read(estimate_dir)
    has_features = (Path(data_dir) / "feats.scp").exists()
    data = DataDir.read(data_dir, audio=not has_features)
    # An earlier report in one of these directories may be replaced.
    inputs = [path for path in (*data.path.iterdir(), *results.path.iterdir()) if path.suffix not in (".html", ".csv")]
    refuse_overwrite([report_out, csv], inputs)
    # The figures use only the estimate, so the page is correct for the feature configuration that it names.
    problem = disagreement(data, results.config, str(results.path / RECORD)) if has_features else None
    if problem:
        log.warning("%s The page shows the features of the estimate.", problem)
    if plots and not any(Path(plots).glob("wer-*.svg")):
        warn_unused(f"because {plots} has no wer-*.svg of make-table", plots=plots)

    write_report(data, results, report_out, title=str(data_dir), csv=csv, plots=plots)
    log.info("Wrote %s.", report_out)
