"""What `adapt` gains on real speech, as the Markdown tables of docs/adapt.md.

    python benchmarks/adaptation.py ../shared <work-dir> [networks|gmms]

Each speaker's first five sentences are adapted on, and the others recognised. The networks are tried as a client
would: a model from `adapt` or `warp-model` in plain Vosk, with a new recogniser for each utterance. Finished steps
are kept in the work directory, so remove that after a change.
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
from result_tables.page import markdown_table, paired_difference
from result_tables.reference import SENTENCES

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.evaluation.scoring import Score
from kaldi_vtlnlt.kaldi.data.audio import decode_audio
from kaldi_vtlnlt.kaldi.data.recordings import load_recording
from kaldi_vtlnlt.kaldi.tables.reading import read_numbers
from kaldi_vtlnlt.support.textfile import read_lines, read_map, write_lines, write_map

# The model, the speakers, and whether their transcripts are given.
NETWORK_ROWS = [
    ("men", "children", False),
    ("men", "children", True),
    ("adults", "children", False),
    ("adults", "children", True),
    ("adults", "adults", False),
]
ADAPTATION_UTTERANCES = 5


def prepare(work: Path) -> None:
    """For each group of speakers: <group>_adapt, <group>_adapt_untranscribed and <group>_test."""
    vtln.subset_data("data/children", "data/children/adapt.list", work / "children_adapt")
    vtln.subset_data("data/children", "data/children/sentences_all.list", work / "children_test")

    corpus = Path("../speechocean762")
    text = read_map(corpus / "train/text") | read_map(corpus / "test/text")
    parts: dict[str, dict[str, Path]] = {"adults_adapt": {}, "adults_test": {}}
    for speaker in read_lines("data/held_out_adults.list"):
        for number, file in enumerate(sorted(corpus.glob(f"WAVE/SPEAKER{speaker}/*.flac"))):
            parts["adults_adapt" if number < ADAPTATION_UTTERANCES else "adults_test"][f"{speaker}-{file.stem}"] = file
    for name, files in parts.items():
        write_map(work / name / "wav.scp", files)
        write_map(work / name / "utt2spk", {key: key.split("-")[0] for key in files})
        write_map(work / name / "text", {key: text[file.stem] for key, file in files.items()})

    for name in ("children_adapt", "adults_adapt"):
        without_text = shutil.ignore_patterns("text")
        shutil.copytree(work / name, work / f"{name}_untranscribed", ignore=without_text, dirs_exist_ok=True)


def run_adapt(work: Path, model: Path, group: str, is_transcribed: bool) -> tuple[Path, dict, float]:
    """Its output, its record, and the CPU seconds that it took."""
    speech = work / (f"{group}_adapt" if is_transcribed else f"{group}_adapt_untranscribed")
    out = work / f"{model.name}_{speech.name}"
    if not (out / "cpu_seconds").exists():
        start = sum(os.times()[:4])  # of this process and its children
        vtln.adapt(model, speech, out)
        write_lines(out / "cpu_seconds", [sum(os.times()[:4]) - start])
    return out, json.loads((out / "adapt.json").read_text()), float((out / "cpu_seconds").read_text())


def vosk_client(model_dir: Path, wav_scp: dict[str, str]) -> dict[str, str]:
    import vosk

    vosk.SetLogLevel(-1)
    model = vosk.Model(model_path=str(model_dir))
    texts = {}
    for key, entry in wav_scp.items():
        samples, rate = decode_audio(load_recording(entry).data)
        recogniser = vosk.KaldiRecognizer(model, rate)
        recogniser.AcceptWaveform(samples[:, 0].astype(np.int16).tobytes())
        texts[key] = json.loads(recogniser.FinalResult())["text"]
    return texts


def vosk_score(work: Path, model: Path, group: str, spk2warp: dict[str, float]) -> Score:
    test = work / f"{group}_test"
    wav_scp, utt2spk = read_map(test / "wav.scp"), read_map(test / "utt2spk")
    hypotheses = {}
    # Vosk must not share a process with kaldifst.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:
        for warp in sorted(set(spk2warp.values())):
            kept = work / f"{model.name}_{warp:g}.txt"
            texts = read_map(kept, allow_empty=True) if kept.exists() else {}
            keys = [key for key in wav_scp if spk2warp[utt2spk[key]] == warp]
            new = {key: wav_scp[key] for key in keys if key not in texts}
            if new:
                vtln.warp_model(model, work / "warped", warp=warp)
                texts |= apart.submit(vosk_client, work / "warped", new).result()
                write_map(kept, texts)
            hypotheses |= {key: texts[key] for key in keys}
    write_map(work / "hyp.txt", hypotheses)
    return vtln.score(test, work / "hyp.txt")


def gmm_score(work: Path, model: Path, transforms: Path | None) -> Score:
    out = work / f"decode_{transforms.name if transforms else model.name}"
    if not (out / "hyp.txt").exists():
        graph = work / f"graph_{model.name}"
        graph.mkdir(exist_ok=True)
        shutil.copyfile(model / "HCLG_unigram.fst", graph / "HCLG.fst")
        shutil.copyfile("data/lang/words.txt", graph / "words.txt")
        vtln.decode(graph, work / "children_test", model, out, transform_dir=transforms, **SENTENCES[model.name].search)
    return vtln.score(work / "children_test", out / "hyp.txt")


def against(before: Score, after: Score) -> str:
    """The word error rate, and the 95% interval over speakers of its change."""
    if np.array_equal(before.edits, after.edits):
        return "unchanged"
    change = paired_difference(after, before)
    return f"{after.wer:.1f} ({change.low:+.1f} to {change.high:+.1f})"


def network_table(work: Path) -> str:
    rows = []
    for name, group, is_transcribed in NETWORK_ROWS:
        model = Path("../vosk", name)
        out, record, seconds = run_adapt(work, model, group, is_transcribed)
        own = read_numbers(out / "spk2warp")
        before = vosk_score(work, model, group, dict.fromkeys(own, 1.0))
        rows.append(
            [
                f"`{name}`",
                group,
                "yes" if is_transcribed else "no",
                f"{record['warp']:g}",
                f"{before.wer:.1f}",
                against(before, vosk_score(work, model, group, dict.fromkeys(own, record["warp"]))),
                against(before, vosk_score(work, model, group, own)),
                f"{seconds:.0f}",
            ]
        )
    header = ["model", "speakers", "transcripts", "warp", "unadapted", "one warp for all", "each one's own", "CPU s"]
    return markdown_table(header, rows)


def gmm_table(work: Path) -> str:
    rows = []
    for name in ("mono", "tri_sat"):
        model = Path("exp", name)
        before = gmm_score(work, model, None)
        for is_transcribed in (True, False):
            out, record, seconds = run_adapt(work, model, "children", is_transcribed)
            after = gmm_score(work, model, out) if record["helped"] else before
            transcripts = "yes" if is_transcribed else "no"
            rows.append([f"`{name}`", transcripts, f"{before.wer:.1f}", against(before, after), f"{seconds:.0f}"])
    return markdown_table(["model", "transcripts", "unadapted", "`adapt`", "CPU s"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shared", type=Path, help="the directory with kaldi-reference, vosk and speechocean762")
    parser.add_argument("work", type=Path)
    parser.add_argument("table", nargs="?", choices=["networks", "gmms"], help="by default both")
    arguments = parser.parse_args()
    work = arguments.work.resolve()
    os.chdir(arguments.shared / "kaldi-reference")  # its scp files have relative paths
    prepare(work)
    if arguments.table != "gmms":
        print(network_table(work), flush=True)
    if arguments.table != "networks":
        print(gmm_table(work))


if __name__ == "__main__":
    main()
