"""The commands that analyse audio for many warps hold only a part of a long recording at a time."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
from running import FIXTURES

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.support.textfile import write_lines

SYSTEM = FIXTURES / "exp/mono"
COMMANDS = {
    "formant-warps": lambda data: vtln.formant_warps("short", data, "warps")["a"],
    "add-noise": lambda data: vtln.add_noise(data, f"{data}_noisy"),
    "fast-vtn": lambda data: vtln.fast_vtn(data, "fast", train_data="short", num_gauss=4, nj=1).warps["a"],
    "search-warps": lambda data: vtln.search_warps(
        data, FIXTURES / "data/lang", SYSTEM, "found", posteriors=f"ark:{data}/post", warp_step=0.2, nj=1
    ).warps["a"],
}


def write_data(name, seconds):
    """One recording, in which a second of a child repeats. Each frame is labelled with one state of speech."""
    samples = np.resize(soundfile.read(FIXTURES / "mfcc/child.wav", dtype="int16")[0], seconds * 16000)
    write_lines(f"{name}/conf/mfcc.conf", ["--use-energy=false"])
    soundfile.write(f"{name}/a.wav", samples, 16000)
    write_lines(f"{name}/wav.scp", [f"a {name}/a.wav"])
    write_lines(f"{name}/utt2spk", ["a a"])
    write_lines(f"{name}/post", ["a " + "[ 30 1 ] " * (100 * seconds - 2)])


@pytest.mark.parametrize("command", COMMANDS)
def test_memory_does_not_grow_with_a_recording(tmp_path, monkeypatch, small_blocks, command):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("kaldi_vtlnlt.kaldi.data.feature_sources._PART_FRAMES", 500)
    monkeypatch.setattr("kaldi_vtlnlt.vtln.formants._RUN_FRAMES", 500)
    write_data("short", 9)
    expected = COMMANDS[command]("short")
    peaks = []
    for seconds in (40, 200):
        write_data(f"long{seconds}", seconds)
        tracemalloc.start()
        found = COMMANDS[command](f"long{seconds}")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert found == pytest.approx(expected, abs=0.03)
    assert peaks[1] - peaks[0] < Path("long200/a.wav").stat().st_size / 2
