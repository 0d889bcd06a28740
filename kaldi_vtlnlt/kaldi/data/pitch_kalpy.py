"""A stand-in for Kaldi's compute-and-process-kaldi-pitch-feats, run as a script by a Python that has kalpy.

    python pitch_kalpy.py --config=pitch.conf scp:wav.scp ark:pitch.ark

That interpreter is usually MFA's, which lacks kaldi_vtlnlt, so this script must not import from the package.
"""

from __future__ import annotations

import importlib
import struct
import sys
import wave
from pathlib import Path

import numpy as np


def _read_config(path: Path) -> dict[str, float]:
    """Read Kaldi's options as arguments of kalpy's PitchComputer, which has the same names."""
    options: dict[str, float] = {"snip_edges": True}  # the only default in which kalpy differs from Kaldi
    switches = {"": True, "true": True, "false": False}
    for line in path.read_text().splitlines():
        name, _, text = (part.strip() for part in line.removeprefix("--").lower().partition("="))
        value = switches[text] if text in switches else int(text) if text.isdecimal() else float(text)
        options[name.replace("-", "_")] = value
    return options


def main(config: str, rspecifier: str, wspecifier: str) -> None:
    options = _read_config(Path(config.removeprefix("--config=")))
    computer = importlib.import_module("kalpy.feat.pitch").PitchComputer(**options)
    compute_pitch = importlib.import_module("_kalpy.feat").compute_pitch
    with open(wspecifier.removeprefix("ark:"), "wb") as archive:
        for key, path in map(str.split, Path(rspecifier.removeprefix("scp:")).read_text().splitlines()):
            with wave.open(path) as file:
                samples = np.frombuffer(file.readframes(file.getnframes()), np.int16).astype(np.float32)
            track = compute_pitch(samples, computer.extraction_opts, computer.process_opts)
            if track.NumRows():
                shape = struct.pack("<bibi", 4, track.NumRows(), 4, track.NumCols())
                archive.write(f"{key} \0BFM ".encode() + shape + track.numpy().astype("<f4").tobytes())


if __name__ == "__main__":
    main(*sys.argv[1:])
