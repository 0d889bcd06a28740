"""Audio that must not count as evidence: duplicates of a recording, noise and music."""

import csv
import gzip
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
from kaldi_vtlnlt.adaptation.sound import fingerprint_of, is_copy, sound_like_speech
from kaldi_vtlnlt.frontends import make_frontend
from kaldi_vtlnlt.support.textfile import read_map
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
    fingerprints = [fingerprint_of(features @ TO_CEPSTRA) for _, features in stored]
    assert not any(is_copy(first, second) for first, second in combinations(fingerprints, 2))


def test_real_single_words_are_no_copies_of_each_other_but_of_their_conversions(shared, ffmpeg, tmp_path):
    clips = []
    reference = json.loads(gzip.decompress((shared / "aligner/children_reference.json.gz").read_bytes()))
    for key, entry in list(reference.items())[:120]:
        samples, _ = soundfile.read(shared / f"speechocean762/WAVE/SPEAKER{key.replace('-', '/')}.flac")
        clips += [samples[int(start * RATE) : int(end * RATE)] for start, end, _ in entry["words"] if end > start + 0.3]
    fingerprints = [fingerprint_of(cepstra(clip)) for clip in clips]
    assert len(clips) > 300 and not any(is_copy(first, second) for first, second in combinations(fingerprints, 2))

    for clip, fingerprint in list(zip(clips, fingerprints, strict=True))[::100]:
        soundfile.write(tmp_path / "word.wav", clip, RATE)
        ffmpeg("-i", tmp_path / "word.wav", "-af", "volume=0.3,adelay=30", "-b:a", "32k", tmp_path / "word.mp3")
        assert is_copy(fingerprint, fingerprint_of(cepstra(soundfile.read(tmp_path / "word.mp3")[0])))


def test_the_same_loudness_contour_does_not_make_a_copy():
    random = np.random.default_rng(0)
    first, second = (np.hanning(RATE // 2) ** 4 * random.normal(0, 0.1, RATE // 2) for _ in range(2))
    first, second, quieter = (fingerprint_of(cepstra(each)) for each in (first, second, first / 4))
    assert first.contour @ second.contour > 0.8
    assert not is_copy(first, second) and is_copy(first, quieter)


@pytest.mark.parametrize(("num_syllables", "num_shared"), [(12, 8), (4, 2)])
def test_utterances_that_share_only_their_start_are_no_copies(num_syllables, num_shared):
    random = np.random.default_rng(0)
    syllables = np.tile(np.hanning(RATE // 4), num_syllables)
    first, other = (syllables * random.normal(0, 0.1, len(syllables)) for _ in range(2))
    second = np.concatenate([first[: num_shared * RATE // 4], other[num_shared * RATE // 4 :]])
    first, second, quieter = (fingerprint_of(cepstra(each)) for each in (first, second, first / 4))
    assert not is_copy(first, second) and is_copy(first, quieter)


@pytest.mark.parametrize("frames", [0, 3, 100])
def test_silence_is_no_copy_of_silence(frames):
    silence = fingerprint_of(np.zeros((frames, 13)))
    assert not is_copy(silence, silence)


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


def test_a_copy_under_another_speaker_is_really_left_out(child_recordings, tmp_path):
    def run(name):
        vtln.adapt(speech=tmp_path / "speech", out_dir=tmp_path / name, write_anyway=True, nj=1, **GMMS)
        with open(tmp_path / name / "utterances.csv", encoding="utf-8-sig") as table:
            copies = [Path(row["file"]) for row in csv.DictReader(table) if row["left_out"]]
        return copies, [float(frames) for frames in read_map(tmp_path / name / "spk2frames").values()]

    for child in ("child001", "child002"):
        (tmp_path / "speech" / child).mkdir(parents=True)
        for file in [*child_recordings.glob(f"{child}/00[12].*"), *child_recordings.glob("child003/00[3-6].*")]:
            shutil.copyfile(file, tmp_path / "speech" / child / file.name)
    copies, frames = run("with")
    assert len(copies) == 4
    for file in copies:
        file.unlink()
    none, expected = run("without")
    assert not none and frames == pytest.approx(expected, rel=0.15)
