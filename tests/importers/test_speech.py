"""How recordings are read, cut and sampled."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
from folders import read

from kaldi_vtlnlt import MfccConfig
from kaldi_vtlnlt.adaptation.sampling import Segment, by_speaker, cut_at_pauses, draw_sample
from kaldi_vtlnlt.adaptation.vosk_recogniser import AudioSegments
from kaldi_vtlnlt.audio.faults import skipping_bad_audio
from kaldi_vtlnlt.importers.corpus import Corpus, Utterance
from kaldi_vtlnlt.kaldi.data.recordings import LOUDEST_CHANNEL, AudioReader

CONFIG = MfccConfig()


def test_any_rate_and_the_loudest_channel(tmp_path, caplog):
    tone = 0.5 * np.sin(2 * np.pi * 440 * np.arange(44100) / 44100)
    soundfile.write(tmp_path / "a.wav", np.column_stack([0 * tone, tone]), 44100, subtype="PCM_24")
    (tmp_path / "b.wav").write_text("not audio")
    corpus = read(tmp_path)
    reader = AudioReader(tmp_path, CONFIG, LOUDEST_CHANNEL)
    with skipping_bad_audio():
        good, bad = (reader.excerpt(each.as_stored, 10) for each in corpus.utterances)
    expected = 16384 * np.sin(2 * np.pi * 440 * np.arange(16000) / 16000)
    np.testing.assert_allclose(good.samples[100:-100], expected[100:-100], atol=40)
    assert (good.is_whole, len(bad.samples)) == (True, 0)
    assert "b.wav: not WAV" in caplog.text


@pytest.mark.parametrize("seconds", [2, 600])
def test_a_file_that_breaks_off_is_read_with_a_warning(tmp_path, caplog, seconds):
    noise = np.random.default_rng(0).integers(-999, 999, 16000 * seconds, np.int16)
    path = tmp_path / "cut.wav"
    soundfile.write(path, noise, 16000)
    path.write_bytes(path.read_bytes()[:-2000])
    corpus = read(tmp_path)
    with skipping_bad_audio():
        sound = AudioReader(tmp_path, CONFIG).excerpt(corpus.utterances[0].as_stored, seconds)
    np.testing.assert_array_equal(sound.samples, noise[:-1000])
    assert "shorter than their header" in caplog.text and "cut.wav" in caplog.text


def test_only_the_start_of_a_long_file_is_read(tmp_path):
    noise = np.random.default_rng(0).integers(-999, 999, 16000, np.int16)
    noise[:4000] = 0
    soundfile.write(tmp_path / "long.wav", np.tile(noise, 900), 16000)
    corpus = read(tmp_path)
    audio = AudioSegments(corpus, CONFIG, tmp_path)
    tracemalloc.start()
    sample = draw_sample(corpus, audio.cut, seconds=20)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < (tmp_path / "long.wav").stat().st_size
    assert 20 <= sum(segment.seconds for segment in sample) <= 30
    assert not sample[-1].is_last


@pytest.mark.parametrize("seed", range(10))
def test_cuts_fall_into_pauses_and_lose_no_speech(seed):
    random = np.random.default_rng(seed)
    stretches = [[np.ones(random.integers(50, 500)), np.zeros(random.choice([30, 60, 2500]))] for _ in range(30)]
    is_speech = np.concatenate([part for stretch in stretches for part in stretch]).astype(bool)
    segments = cut_at_pauses(10 * is_speech + random.normal(0, 0.5, len(is_speech)), longest=1000)
    assert all(333 <= end - start <= 1000 and is_speech[start:end].any() for start, end in segments)
    assert not any(is_speech[start] for start, _ in segments[1:])
    assert sum(is_speech[start:end].sum() for start, end in segments) == is_speech.sum()


@pytest.mark.parametrize(("num_speakers", "num_recordings"), [(1, 5000), (7, 100), (3000, 5), (3000, 1)])
def test_the_sample_is_bounded_and_fair_and_prefers_transcripts(num_speakers, num_recordings):
    utterances = [
        Utterance(key=f"s{speaker}-{number}", speaker=f"s{speaker}", transcript="one" if number == 4 else None)
        for speaker in range(num_speakers)
        for number in range(num_recordings)
    ]
    read = []

    def cut(recording, seconds):
        read.append(recording)
        return [Segment(recording.key, recording, "", 3.0, True, True)]

    sample = draw_sample(Corpus(Path(), utterances), cut, seconds=600)
    assert len(read) == len(sample) == 200
    groups = by_speaker(sample).values()
    assert np.ptp([len(group) for group in groups]) <= 1
    if num_recordings > 1:
        assert all(group[0].utterance.transcript for group in groups)
