"""Evidence that is none: copies of a recording, noise and music."""

import json
import shutil
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import soundfile
from running import FIXTURES
from sounds import RATE, SOUNDS, bursts, chords

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.adaptation.sound import is_copy, outline_of, sound_like_speech
from kaldi_vtlnlt.frontends import make_frontend
from kaldi_vtlnlt.vtln.fast import summary_matrix

CONFIG = vtln.read_mfcc_config(FIXTURES / "conf/mfcc.conf")
TO_CEPSTRA = summary_matrix(CONFIG, CONFIG.dim).T
GMMS = {"model_dir": FIXTURES / "exp/mono", "lang": FIXTURES / "data/lang"}


def cepstra(samples):
    frontend = make_frontend("kaldi", CONFIG, warp_function=None, order=None)
    return frontend((32768 * samples).astype(np.float32), 1.0, 0) @ TO_CEPSTRA


@pytest.fixture(params=["gmms", "network"])
def model(request, tiny_model):
    return GMMS if request.param == "gmms" else {"model_dir": tiny_model}


@pytest.mark.parametrize("sound", SOUNDS[:-1])
def test_noise_and_notes_do_not_sound_like_speech(sound):
    random = np.random.default_rng(0)
    assert not sound_like_speech([cepstra(sound(random)) for _ in range(4)])


def test_every_real_speaker_sounds_like_speech_even_in_noise(shared):
    random = np.random.default_rng(0)
    for folder in sorted((shared / "speechocean762/WAVE").iterdir())[::3]:
        recordings = [soundfile.read(file)[0] for file in sorted(folder.iterdir())[5:10]]
        assert sound_like_speech([cepstra(each) for each in recordings])
        assert sound_like_speech([cepstra(each + random.normal(0, each.std() / 2, len(each))) for each in recordings])


def test_no_two_real_recordings_are_copies(reference):
    stored = vtln.read_matrices("scp:data/children/feats.scp")
    outlines = [outline_of(features @ TO_CEPSTRA[:, 0]) for _, features in stored]
    assert not any(is_copy(first, second) for first, second in combinations(outlines, 2))


@pytest.mark.parametrize("sound", [bursts, chords, SOUNDS[-1]])
def test_noise_and_music_are_never_better(model, sound, tmp_path):
    random = np.random.default_rng(0)
    (tmp_path / "noise").mkdir()
    for number in range(6):
        soundfile.write(tmp_path / f"noise/{number}.wav", sound(random), RATE)
    assert not vtln.adapt(speech=tmp_path / "noise", out_dir=tmp_path / "out", **model).helped


def test_the_same_speech_counts_once_however_it_was_converted(model, child_recordings, ffmpeg, tmp_path, caplog):
    speech = tmp_path / "speech"
    speech.mkdir()
    for file in sorted((child_recordings / "child001").iterdir())[:6]:
        shutil.copyfile(file, speech / file.name)

    def check():
        vtln.adapt(speech=speech, out_dir=tmp_path / "out", **model)
        return json.loads((tmp_path / "out/adapt.json").read_text())["check"]

    once = check()
    assert "copies" not in caplog.text
    conversions = {"wav": [], "mp3": ["-ar", "44100"], "m4a": ["-af", "volume=0.3"], "ogg": ["-ar", "8000"]}
    for file in sorted(speech.glob("*.flac")):
        for ending, options in conversions.items():
            copy = Path(speech, f"copy {ending} {file.stem}.{ending}")
            ffmpeg("-i", file, *options, copy)
            shutil.copyfile(file.with_suffix(".txt"), copy.with_suffix(".txt"))
    again = check()
    assert (again["pieces"], again["own"]["words"]) == (once["pieces"], once["own"]["words"])
    assert "copies of others" in caplog.text and "(12)" in caplog.text
