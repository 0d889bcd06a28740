"""Measure how often the verdict of `adapt` is right. Prints the tables of docs/verdict.md.

    python benchmarks/verdict.py ../shared <work-dir> [--short] [--alone] [men adults mono tri_sat]

Each cell gives the shares of runs with the verdicts "Better" and "No gain", the change in WER when the runs' outputs
are used for decoding, and how many of the "Better" runs are harmed, which means that they make more word errors than
the baseline. The cells use the same speech, so decoding results are cached: see result_tables/memo.py. Finished runs
are also kept in the work directory, so remove that directory after a change to the code.
"""

from __future__ import annotations

import argparse
import json
import logging
import os
import shutil
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from result_tables import memo
from result_tables.clients import audio_file, count_errors, decode_with_gmms, decode_with_vosk, prepare_groups
from result_tables.page import markdown_table, percent

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.support.textfile import read_map, write_lines

NETWORKS = ("men", "adults")
GMMS = ("mono", "tri_sat")
SHORT_SECONDS = 30
COLUMNS = list(product((True, False), (False, True)))  # whether the speech is short, and whether it is transcribed


class Run(NamedTuple):
    outcome: str
    words: int
    more_errors: int  # word errors after adaptation minus those before


def utterances_by_speaker(data: Path) -> list[list[str]]:
    return [keys.split() for keys in read_map(data / "spk2utt").values()]


def first_half_minute(keys: list[str]) -> Iterator[str]:
    seconds = 0.0
    for key in keys:
        yield key
        seconds += soundfile.info(audio_file(key)).duration
        if seconds >= SHORT_SECONDS:
            return


def subset(data: Path, keys: list[str], target: Path) -> Path:
    write_lines(target.with_suffix(".list"), keys)
    vtln.subset_data(data, target.with_suffix(".list"), target)
    return target


def run(work: Path, model: str, data: Path, speakers: list[list[str]], is_short: bool, is_transcribed: bool) -> Run:
    """Adapt on half a minute of each speaker and recognise the rest, or adapt on all and recognise the same."""
    scratch = work / f"scratch_{model}"
    shutil.rmtree(scratch, ignore_errors=True)
    given = [key for keys in speakers for key in (first_half_minute(keys) if is_short else keys)]
    tested = [key for keys in speakers for key in keys if not is_short or key not in given]
    speech, test, out = subset(data, given, scratch / "speech"), subset(data, tested, scratch / "test"), scratch / "out"
    if not is_transcribed:
        (speech / "text").unlink()

    model_dir = Path("../vosk" if model in NETWORKS else "exp", model)
    result = vtln.adapt(model_dir, speech, out, nj=1)
    words = sum(len(text.split()) for text in read_map(test / "text").values())
    if not result.helped:
        return Run(result.outcome, words, 0)
    if model in GMMS:
        before, after = (decode_with_gmms(scratch, model_dir, test, transforms) for transforms in (None, out))
    else:
        before, after = (decode_with_vosk(work, each, test) for each in (model_dir, out))
    return Run(
        result.outcome, words, int(count_errors(test, after).errors.sum() - count_errors(test, before).errors.sum())
    )


def cell(work: Path, model: str, data: Path, size: int, is_short: bool, is_transcribed: bool) -> list[Run]:
    """Run `adapt` on consecutive groups of `size` speakers. Speakers who do not fill a last group are omitted."""
    speakers = utterances_by_speaker(data)
    runs = []
    for first in range(0, len(speakers) - size + 1, size):
        kept = work / "runs" / f"{model}_{data.name}_{size}_{is_short:d}_{is_transcribed:d}_{first}.json"
        if not kept.exists():
            result = run(work, model, data, speakers[first : first + size], is_short, is_transcribed)
            write_lines(kept, [json.dumps(result)])
        runs.append(Run(*json.loads(kept.read_text())))
    return runs


def describe(runs: list[Run]) -> str:
    better, no_gain = (np.mean([each.outcome == outcome for each in runs]) for outcome in ("better", "no gain"))
    change = 100 * sum(each.more_errors for each in runs) / sum(each.words for each in runs)
    shares = f"{percent(better)} / {percent(no_gain)}"
    told_better = [each for each in runs if each.outcome == "better"]
    if not told_better:
        return f"{shares}, 0"
    harms = [100 * each.more_errors / each.words for each in told_better if each.more_errors > 0]
    worst = f", at worst {max(harms):+.1f}" if harms else ""
    return f"{shares}, {change:+.1f}, {len(harms)} of {len(told_better)} harmed{worst}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shared", type=Path, help="the directory with kaldi-reference, vosk and speechocean762")
    parser.add_argument("work", type=Path)
    parser.add_argument("models", nargs="*", default=[*NETWORKS, *GMMS], help="by default all four")
    parser.add_argument("--short", action="store_true", help="only the columns of 30 s")
    parser.add_argument("--alone", action="store_true", help="only the rows of one speaker at a time")
    arguments = parser.parse_intermixed_args()
    columns = COLUMNS[:2] if arguments.short else COLUMNS
    work = arguments.work.resolve()
    os.chdir(arguments.shared / "kaldi-reference")  # its scp files have relative paths
    logging.disable(logging.WARNING)
    memo.remember_decoding(work)
    groups = prepare_groups(work)

    rows = []
    for model, data in product(arguments.models, groups):
        more_errors = 0
        for size in [1] if arguments.alone else sorted({1, 5, len(utterances_by_speaker(data))}):
            cells = [cell(work, model, data, size, *column) for column in columns]
            rows.append([f"`{model}`", data.name, f"{len(cells[0])} of {size}", *map(describe, cells)])
            print(*rows[-1], sep=" | ", flush=True)
            more_errors += sum(each.more_errors for runs in cells for each in runs)
        print(f"{model}, {data.name}: the runs told Better make {more_errors:+d} errors in sum.", flush=True)
    header = ["model", "speakers", "runs", "30 s", "30 s, transcribed", "all", "all, transcribed"][: 3 + len(columns)]
    print(f"\n{markdown_table(header, rows)}")


if __name__ == "__main__":
    main()
