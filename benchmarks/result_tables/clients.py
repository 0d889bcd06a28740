"""Test data for `adapt`, and ordinary decoding with its output. The working directory must be kaldi-reference."""

from __future__ import annotations

import ctypes
import json
import multiprocessing
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import soundfile

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.evaluation.scoring import Score
from kaldi_vtlnlt.support.textfile import read_lines, read_map, write_map

from .memo import Memo, digest
from .reference import SENTENCES

CORPUS = Path("../speechocean762")

# Vosk must not share a process with kaldifst.
_vosk_process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def audio_file(key: str) -> Path:
    speaker, name = key.split("-")
    return CORPUS / f"WAVE/SPEAKER{speaker}/{name}.flac"


def prepare_groups(work: Path) -> list[Path]:
    """Write the data directories `children` and `adults`, with audio, features and transcripts."""
    children, adults = work / "children", work / "adults"
    if not children.exists():
        vtln.subset_data("data/children", "data/children/text", children)
        write_map(children / "wav.scp", {key: audio_file(key) for key in read_map(children / "text")})
    if not adults.exists():
        text = read_map(CORPUS / "train/text") | read_map(CORPUS / "test/text")
        keys = []
        for speaker in read_lines("data/held_out_adults.list"):
            keys += [f"{speaker}-{file.stem}" for file in sorted(CORPUS.glob(f"WAVE/SPEAKER{speaker}/*.flac"))]
        audio = work / "adults_audio"
        write_map(audio / "wav.scp", {key: audio_file(key) for key in keys})
        write_map(audio / "utt2spk", {key: key.split("-")[0] for key in keys})
        write_map(audio / "text", {key: text[key.split("-")[1]] for key in keys})
        vtln.make_feats(audio, adults, mfcc_config="conf/mfcc.conf", nj=1)
    return [children, adults]


def vosk_client(model_dir: Path, files: list[Path], is_by_speaker: bool = False) -> list[str]:
    """Decode as a client would, by default with a new recogniser for each file."""
    import vosk

    vosk.SetLogLevel(-1)
    model = vosk.Model(model_path=str(model_dir))
    texts = []
    recogniser = speaker = None
    for file in files:
        samples, rate = soundfile.read(file, dtype="int16")
        if recogniser is None or not is_by_speaker or file.parent != speaker:
            recogniser, speaker = vosk.KaldiRecognizer(model, rate), file.parent
        ctypes.CDLL(None).srand(2)  # for Kaldi's dither, which must not depend on what was decoded before
        recogniser.AcceptWaveform(samples.tobytes())
        texts.append(json.loads(recogniser.FinalResult())["text"])
    return texts


def decode_with_vosk(work: Path, model: Path, data: Path, warps: dict[str, float] | None = None) -> dict[str, str]:
    """Decode with the given model, or with a copy warped for each speaker by `warp-model`. Hypotheses are cached."""
    utt2spk = read_map(data / "utt2spk")
    if warps is None:
        return _decode_once(work, model, list(utt2spk))
    hypotheses = {}
    for warp in set(warps.values()):
        with tempfile.TemporaryDirectory(dir=work) as scratch:
            vtln.warp_model(model, Path(scratch, "model"), warp=warp)
            keys = [key for key, speaker in utt2spk.items() if warps[speaker] == warp]
            hypotheses |= _decode_once(work, Path(scratch, "model"), keys)
    return hypotheses


def _decode_once(work: Path, model: Path, keys: list[str]) -> dict[str, str]:
    memo = Memo(work / "clients.db")
    name = digest((model / "am/final.mdl").read_bytes() + (model / "ivector/final.mat").read_bytes())
    new = [key for key in keys if memo.get(f"{name} {key}") is None]
    if new:
        texts = _vosk_process.submit(vosk_client, model, [audio_file(key) for key in new]).result()
        for key, text in zip(new, texts, strict=True):
            memo.put(f"{name} {key}", text)
    return {key: memo.get(f"{name} {key}") for key in keys}


def decode_with_gmms(
    work: Path, model: Path, data: Path, transforms: Path | None, with_means: bool = True
) -> dict[str, str]:
    """Decode with `decode` and the unigram, at the settings of docs/results.md."""
    with tempfile.TemporaryDirectory(dir=work) as scratch:
        graph, out = Path(scratch, "graph"), Path(scratch, "decode")
        graph.mkdir()
        shutil.copyfile(model / "HCLG_unigram.fst", graph / "HCLG.fst")
        shutil.copyfile("data/lang/words.txt", graph / "words.txt")
        has_means = with_means and transforms is not None and (transforms / "final.alimdl").exists()
        system = transforms if has_means else model
        vtln.decode(graph, data, system, out, transform_dir=transforms, nj=1, **SENTENCES[model.name].search)
        return read_map(out / "hyp.txt", allow_empty=True)


def count_errors(data: Path, hypotheses: dict[str, str]) -> Score:
    with tempfile.TemporaryDirectory() as scratch:
        write_map(Path(scratch, "hyp.txt"), hypotheses)
        return vtln.score(data, Path(scratch, "hyp.txt"))
