"""Either kind of model takes unprepared audio from a data directory as it does from a folder."""

import re
from pathlib import Path

import numpy as np
import pytest
import soundfile
from networks import make_vosk
from running import FIXTURES
from scipy.signal import resample_poly

import kaldi_vtlnlt as vtln


@pytest.mark.parametrize("speech", ["folder", "data"])
@pytest.mark.parametrize("kind", ["gmm", "network"])
def test_telephone_stereo_with_a_dead_side(tmp_path, monkeypatch, caplog, kind, speech):
    monkeypatch.chdir(tmp_path)
    for directory in ("folder", "data"):
        Path(directory).mkdir()
    for name in ("child", "man"):
        samples = resample_poly(soundfile.read(FIXTURES / f"mfcc/{name}.wav")[0], 1, 2)
        soundfile.write(f"folder/{name}.wav", np.column_stack([0 * samples, samples]), 8000)
    Path("data/wav.scp").write_text("child folder/child.wav\nman cat folder/man.wav |\n")
    Path("data/segments").write_text("child child 0.01 -1\nman man 0.01 -1\n")
    Path("data/utt2spk").write_text("child s\nman s\n")

    model = FIXTURES / "exp/mono" if kind == "gmm" else make_vosk(tmp_path / "vosk")
    vtln.adapt(model, speech, "out", graph=FIXTURES / "exp/mono/HCLG_digits.fst", lang=FIXTURES / "data/lang", nj=1)
    [note] = [message for message in caplog.messages if "below the model's 16000 Hz" in message]
    assert re.search(r"\(2\): .*child.*man", note)
    assert not re.search("quiet|channel", caplog.text)  # which the left side would be
