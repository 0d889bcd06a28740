"""The WER and CPU time of `adapt` for a group of speakers with a Vosk model. Prints the tables of docs/vosk.md.

    python benchmarks/adaptation.py ../shared <work-dir> [networks]
    python benchmarks/adaptation.py ../shared <work-dir> cost --model=<vosk-model-dir>

Each speaker's first five sentences are the adaptation data, and the others are the test set. The models from `adapt`
and `warp-model` are tested as an application would use them: in unmodified Vosk, with a new recogniser for each
utterance. Finished steps are kept in the work directory, so remove that directory after a change to the code.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import shutil
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from result_tables.clients import (
    audio_file,
    count_errors,
    decode_with_vosk,
    prepare_groups,
    vosk_client,
)
from result_tables.page import markdown_table, paired_difference

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.evaluation.scoring import Score
from kaldi_vtlnlt.kaldi.tables.reading import read_numbers
from kaldi_vtlnlt.support.textfile import read_lines, read_map, write_lines

# The model, the speakers, and whether their transcripts are given.
NETWORK_ROWS = [
    ("men", "children", False),
    ("men", "children", True),
    ("adults", "children", False),
    ("adults", "children", True),
    ("adults", "adults", False),
]
ADAPTATION_UTTERANCES = 5
COST_ROWS = [(1, 20), (4, 5), (2, 20), (4, 20), (38, 5)]  # (children, utterances per child)


def prepare(work: Path) -> None:
    """Write, for each group of speakers, <group>_adapt, <group>_adapt_untranscribed and <group>_test."""
    children, adults = prepare_groups(work)
    vtln.subset_data(children, "data/children/adapt.list", work / "children_adapt")
    vtln.subset_data(children, "data/children/sentences_all.list", work / "children_test")
    keys = [line.split()[1:] for line in read_lines(adults / "spk2utt")]
    for name, part in (("adapt", slice(ADAPTATION_UTTERANCES)), ("test", slice(ADAPTATION_UTTERANCES, None))):
        write_lines(work / "list", [key for own in keys for key in own[part]])
        vtln.subset_data(adults, work / "list", work / f"adults_{name}")
    for name in ("children_adapt", "adults_adapt"):
        without_text = shutil.ignore_patterns("text")
        shutil.copytree(work / name, work / f"{name}_untranscribed", ignore=without_text, dirs_exist_ok=True)


def cpu_seconds() -> float:
    """Return the CPU time of this process and of its finished child processes."""
    return sum(os.times()[:4])


def run_adapt(model: Path, speech: Path) -> tuple[Path, dict, float]:
    """Run `adapt`, and return its output directory, the contents of adapt.json, and its CPU time in seconds."""
    out = speech.with_name(f"{model.name}_{speech.name}")
    if not (out / "cpu_seconds").exists():
        start = cpu_seconds()
        vtln.adapt(model, speech, out)
        write_lines(out / "cpu_seconds", [cpu_seconds() - start])
    return out, json.loads((out / "adapt.json").read_text()), float((out / "cpu_seconds").read_text())


def speech_of(work: Path, group: str, is_transcribed: bool) -> Path:
    return work / (f"{group}_adapt" if is_transcribed else f"{group}_adapt_untranscribed")


def against(before: Score, after: Score) -> str:
    """Format the WER after adaptation, with the 95% interval of its change from a bootstrap over speakers."""
    if np.array_equal(before.edits, after.edits):
        return "unchanged"
    change = paired_difference(after, before)
    return f"{after.wer:.1f} ({change.low:+.1f} to {change.high:+.1f})"


def network_table(work: Path) -> str:
    rows = []
    for name, group, is_transcribed in NETWORK_ROWS:
        model, test = Path("../vosk", name), work / f"{group}_test"
        out, record, seconds = run_adapt(model, speech_of(work, group, is_transcribed))
        before = count_errors(test, decode_with_vosk(work, model, test))
        rows.append(
            [
                f"`{name}`",
                group,
                "yes" if is_transcribed else "no",
                f"{record['warp']:g}",
                f"{before.wer:.1f}",
                against(before, count_errors(test, decode_with_vosk(work, out, test))),
                against(
                    before, count_errors(test, decode_with_vosk(work, model, test, read_numbers(out / "spk2warp")))
                ),
                f"{seconds:.0f}",
            ]
        )
    header = ["model", "speakers", "transcripts", "warp", "unadapted"]
    header += ["one warp for the group", "per-speaker warps", "CPU s"]
    return markdown_table(header, rows)


def time_plain_decode(model: Path, files: list[Path]) -> float:
    start = cpu_seconds()
    vosk_client(model, files, is_by_speaker=True)
    return cpu_seconds() - start


def cost_table(work: Path, model: Path) -> str:
    """Compare `adapt` with one plain decode of the same speech, which has one recogniser for each speaker."""
    rows = []
    children = [line.split()[1:] for line in read_lines("data/children/spk2utt")]
    for num_speakers, num_utterances in COST_ROWS:
        speech = work / f"cost_{num_speakers}_{num_utterances}"
        write_lines(work / "list", [key for own in children[:num_speakers] for key in own[:num_utterances]])
        vtln.subset_data(work / "children", work / "list", speech)
        (speech / "text").unlink()
        files = [audio_file(key) for key in read_map(speech / "wav.scp")]

        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
            plain = apart.submit(time_plain_decode, model, files).result()
        _, record, seconds = run_adapt(model, speech)
        has_searched = len(record["tried"]["warps"]) > 2
        figures = ["yes" if has_searched else "no", f"{plain:.0f}", f"{seconds:.0f}", f"{seconds / plain:.1f}"]
        rows.append([str(num_speakers), str(len(files)), record["outcome"], *figures])
    return markdown_table(
        ["children", "utterances", "verdict", "search", "one decode, CPU s", "`adapt`, CPU s", "ratio"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shared", type=Path, help="the directory with kaldi-reference, vosk and speechocean762")
    parser.add_argument("work", type=Path)
    parser.add_argument("table", nargs="?", choices=["networks", "cost"], default="networks")
    parser.add_argument("--model", type=lambda path: Path(path).resolve(), help="the Vosk model to time")
    arguments = parser.parse_args()
    if (arguments.table == "cost") != bool(arguments.model):
        parser.error("cost and --model go together.")
    work = arguments.work.resolve()
    os.chdir(arguments.shared / "kaldi-reference")  # its scp files have relative paths
    prepare(work)
    print(cost_table(work, arguments.model) if arguments.table == "cost" else network_table(work))


if __name__ == "__main__":
    main()
