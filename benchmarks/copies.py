"""Measure the duplicate detector of `adapt`: false alarms among different clips, and misses among converted copies.

    python benchmarks/copies.py speechocean762 ../shared   # words cut from the 38 children; used to set the thresholds
    python benchmarks/copies.py an4 ../shared              # AN4's one-word recordings; never used for tuning

It needs ffmpeg, and takes about a minute.
"""

from __future__ import annotations

import argparse
import gzip
import json
import random
import re
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile

from kaldi_vtlnlt import MfccConfig
from kaldi_vtlnlt.adaptation.sound import Fingerprint, fingerprint_of, is_copy
from kaldi_vtlnlt.frontends import make_frontend
from kaldi_vtlnlt.vtln.fast import summary_matrix

RATE = 16000
CONFIG = MfccConfig(use_energy=False)
FRONTEND = make_frontend("kaldi", CONFIG, warp_function=None, order=None)
TO_CEPSTRA = summary_matrix(CONFIG, CONFIG.dim).T
MARGIN = 0.25  # seconds of the neighbouring pauses that a word keeps
NUM_CONVERTED = 100
NUM_PROMPTED = 100
CONVERSIONS = {
    "44kHz.mp3": "-ar 44100",
    "32kbit.mp3": "-b:a 32k",
    "quiet.m4a": "-af volume=0.3",
    "24kbit.opus": "-b:a 24k",
    "8kHz.ogg": "-ar 8000",
    "8kHz-mulaw.wav": "-ar 8000 -c:a pcm_mulaw",
    "5ms-later.wav": "-af adelay=5",
}


def childrens_words(shared: Path) -> Iterator[np.ndarray]:
    with gzip.open(shared / "aligner/children_reference.json.gz") as stream:
        reference = json.load(stream)
    for key, entry in reference.items():
        samples, _ = soundfile.read(shared / f"speechocean762/WAVE/SPEAKER{key.replace('-', '/')}.flac", dtype="int16")
        words = entry["words"]
        for number, (start, end, _) in enumerate(words):
            first = max(words[number - 1][1] if number else 0, start - MARGIN)
            last = min(words[number + 1][0] if number + 1 < len(words) else np.inf, end + MARGIN)
            if last - first > 0.3:
                yield samples[int(first * RATE) : int(last * RATE)]


def an4_words(shared: Path) -> Iterator[np.ndarray]:
    files = {path.stem: path for path in (shared / "an4/wav").rglob("*.flac")}
    for transcription in sorted((shared / "an4/etc").glob("*.transcription")):
        for line in transcription.read_text().splitlines():
            *words, key = re.sub("</?s>", "", line).split()
            if len(words) == 1:
                yield soundfile.read(files[key.strip("()")], dtype="int16")[0]


def after_prompt(clips: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """Imitate picture naming: each clip follows the same recorded prompt, in a window of fixed length with noise."""
    generator = np.random.default_rng(0)
    prompt, *words = [clip for clip in clips if len(clip) > RATE // 2][: NUM_PROMPTED + 1]
    for word in words:
        pause = np.zeros(generator.integers(RATE // 8, RATE // 3))
        samples = np.concatenate([prompt, pause, word, np.zeros(3 * RATE)])[: len(prompt) + 3 * RATE]
        yield samples + generator.normal(0, 10, len(samples))


def count_flagged(prints: Sequence[Fingerprint]) -> str:
    flagged = sum(any(is_copy(each, other) for other in prints[:number]) for number, each in enumerate(prints))
    return f"{flagged} of {len(prints)}"


def fingerprint(samples: np.ndarray) -> Fingerprint:
    return fingerprint_of(FRONTEND(samples.astype(np.float32), 1.0, 0) @ TO_CEPSTRA)


def converted(samples: np.ndarray, scratch: Path) -> list[np.ndarray]:
    """Encode a clip in each format of CONVERSIONS, and decode it again at the original rate."""
    soundfile.write(scratch / "clip.wav", samples, RATE)
    encode = "-i clip.wav " + " ".join(f"{options} {name}" for name, options in CONVERSIONS.items())
    decode = " ".join(f"-i {name}" for name in CONVERSIONS)
    decode += "".join(f" -map {number} -ar {RATE} {number}.wav" for number in range(len(CONVERSIONS)))
    for arguments in (encode, decode):
        subprocess.run(["ffmpeg", "-nostdin", "-y", "-v", "error", *arguments.split()], cwd=scratch, check=True)
    return [soundfile.read(scratch / f"{number}.wav", dtype="int16")[0] for number in range(len(CONVERSIONS))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", choices=["speechocean762", "an4"])
    parser.add_argument("shared", type=Path)
    arguments = parser.parse_args()
    clips = list((an4_words if arguments.corpus == "an4" else childrens_words)(arguments.shared))
    prints = [fingerprint(clip) for clip in clips]
    print(f"different clips flagged as duplicates: {count_flagged(prints)}")
    print(f"the same after one prompt: {count_flagged([fingerprint(clip) for clip in after_prompt(clips)])}")

    found = []
    with tempfile.TemporaryDirectory() as scratch:
        for number in random.Random(0).sample(range(len(clips)), NUM_CONVERTED):
            copies = converted(clips[number], Path(scratch))
            found.append([is_copy(fingerprint(copy), prints[number]) for copy in copies])
    for name, count in zip(CONVERSIONS, np.sum(found, axis=0), strict=True):
        print(f"{name}: {count} of {NUM_CONVERTED} copies found")


if __name__ == "__main__":
    main()
