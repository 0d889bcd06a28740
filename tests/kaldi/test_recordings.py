"""What people really record: any container under any name, floats of any scale, and audio of poor quality."""

import io
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import butter, resample_poly, sosfilt

from kaldi_vtlnlt import MfccConfig, VtlnError
from kaldi_vtlnlt.audio.faults import skipping_bad_audio
from kaldi_vtlnlt.audio.samples import find_flaws
from kaldi_vtlnlt.kaldi.data.datadir import StoredUtterance
from kaldi_vtlnlt.kaldi.data.recordings import LOUDEST_CHANNEL, AudioReader, looks_like_audio

TIMES = np.arange(5 * 16000) / 16000
SWEEP = 8000 * np.sin(2 * np.pi * (200 * TIMES + 40 * TIMES**2))  # any shift in time shows
VIDEO = ["-f", "lavfi", "-i", "color=size=16x16:rate=5:duration=5"]


@pytest.fixture(autouse=True)
def in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("sweep.wav", SWEEP / 32768, 16000)


@pytest.fixture
def no_ffmpeg(monkeypatch):
    monkeypatch.setenv("PATH", "")


def read(name, segment=None):
    with skipping_bad_audio():
        return AudioReader(Path.cwd(), MfccConfig(), LOUDEST_CHANNEL).samples(StoredUtterance("u", name, segment))


def assert_alike(samples, expected):
    assert abs(len(samples) - len(expected)) < 1200  # encoders pad their last frame
    size = min(len(samples), len(expected))
    assert np.std(samples[:size] - expected[:size]) < 0.2 * np.std(expected)


@pytest.mark.parametrize(
    "options",
    [
        ["-ar", "44100", "-f", "ipod"],
        ["-c:a", "alac", "-af", "pan=stereo|c1=c0", "-f", "ipod"],
        ["-c:a", "flac", "-live", "1", "-f", "matroska"],
        [*VIDEO, "-c:v", "mpeg4", "-f", "mov"],
        [*VIDEO, "-c:v", "mpeg4", "-c:a", "pcm_s16le", "-f", "avi"],
        ["-c:a", "g726", "-ar", "8000", "-f", "wav"],
    ],
    ids=["m4a", "dead left channel", "browser", "mov", "avi", "dictaphone"],
)
def test_ffmpeg_reads_the_rest_whatever_its_name(ffmpeg, options, caplog, request):
    name = "-i concat:a|b%d.txt"
    ffmpeg("-i", "sweep.wav", *options, f"file:{name}")
    assert looks_like_audio(Path(name))
    assert_alike(read(name), SWEEP)
    request.getfixturevalue("small_blocks")
    assert_alike(read(name, (3.3, 4.5)), SWEEP[52800:72000])
    assert "truncated" not in caplog.text


def test_joined_ogg_files_are_read_to_their_end(ffmpeg):
    for name in ("a.ogg", "b.ogg"):
        soundfile.write(name, SWEEP / 32768, 16000, "OPUS")
    Path("joined").write_bytes(Path("a.ogg").read_bytes() + Path("b.ogg").read_bytes())
    assert len(read("joined")) / 16000 == pytest.approx(10, abs=0.1)


def test_mp3_in_a_wav_file_is_whole(ffmpeg, caplog):
    ffmpeg("-i", "sweep.wav", "-c:a", "libmp3lame", "a.wav")
    assert len(read("a.wav")) / 16000 == pytest.approx(5, abs=0.1)
    assert "truncated" not in caplog.text


@pytest.mark.parametrize("order", ["le", "be"])
def test_long_shorten_goes_to_ffmpeg_for_the_same_samples(ffmpeg, shared, order, monkeypatch, caplog):
    path = str(shared / f"sphere/123_1pc{order}_shn.sph")
    expected = read(path)
    monkeypatch.setattr("kaldi_vtlnlt.audio.codecs._LONG_SHORTEN_BYTES", 0)
    monkeypatch.delattr("desphere.transcode_bytes")
    np.testing.assert_array_equal(read(path), expected)
    assert "truncated" not in caplog.text


def test_a_pipe_of_wav_scp_may_give_any_format(ffmpeg):
    ffmpeg("-i", "sweep.wav", "a.m4a")
    assert_alike(AudioReader("wav.scp", MfccConfig()).samples(StoredUtterance("u", "cat a.m4a |")), SWEEP)


@pytest.mark.parametrize(
    "text",
    [
        "ffconcat version 1.0\nfile sweep.wav\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:5\n#EXTINF:5,\n{folder}/sweep.wav\n#EXT-X-ENDLIST\n",
    ],
    ids=["concat", "playlist"],
)
def test_ffmpeg_follows_no_list_of_other_files(ffmpeg, text):
    Path("a.m4a").write_text(text.format(folder=Path.cwd()))
    with pytest.raises(VtlnError, match=r"a\.m4a: not WAV or any other audio"):
        read("a.m4a")


def test_damage_that_ffmpeg_finds_is_reported(ffmpeg, caplog):
    ffmpeg(*VIDEO, "-c:v", "mpeg4", "mute.mp4")
    ffmpeg("-i", "sweep.wav", "cut.m4a", "-c:a", "flac", "cut.mka")
    for path in Path().glob("cut.*"):
        path.write_bytes(path.read_bytes()[:-9000])
    for name, cause in {"mute.mp4": "no sound track", "cut.m4a": "M4A, but damaged.*moov"}.items():
        with pytest.raises(VtlnError, match=f"{name}: .*{cause}"):
            read(name)
    assert 16000 < len(read("cut.mka")) < len(SWEEP)
    assert "may be truncated (1): cut.mka" in caplog.text


def test_without_ffmpeg_the_message_names_the_format_and_the_way_out(no_ffmpeg):
    Path("a.wav").write_bytes(b"\x1a\x45\xdf\xa3" + bytes(99))
    with pytest.raises(VtlnError, match=r"a\.wav: it is WebM.*apt install ffmpeg"):
        read("a.wav")


@pytest.mark.parametrize(
    "form", [("MP3", None), ("OGG", "VORBIS"), ("OGG", "OPUS"), ("NIST", "ULAW"), ("NIST", "ALAW")]
)
def test_what_libsndfile_reads_needs_no_ffmpeg(no_ffmpeg, form, request, capfd):
    soundfile.write("a.wav", SWEEP / 32768, 16000, format=form[0], subtype=form[1])
    whole = read("a.wav")
    assert_alike(whole, SWEEP)
    request.getfixturevalue("small_blocks")
    assert_alike(read("a.wav", (3.3, 4.5)), whole[52800:72000])
    assert not capfd.readouterr().err


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_an_mp3_is_read_to_its_end_whatever_its_first_frame_says(no_ffmpeg, rate, caplog):
    loud_start = np.concatenate([np.random.default_rng(0).normal(0, 0.1, rate), np.zeros(9 * rate)])
    stream = io.BytesIO()
    soundfile.write(stream, loud_start, rate, format="MP3")
    data = stream.getvalue()
    Path("bare.mp3").write_bytes(b"ID3\3\0\0\0\0\1\0" + bytes(128) + data[data.index(data[:2], 99) :])
    Path("joined.mp3").write_bytes(data + data)
    assert len(read("bare.mp3")) / 16000 == pytest.approx(10, abs=0.3)
    assert len(read("joined.mp3")) / 16000 == pytest.approx(20, abs=0.6)
    assert "truncated" not in caplog.text


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize(("full_scale", "peak"), [(2**15, 8000), (2**23, 8000), (2**31, 8000), (20, 32768), (6, 32768)])
def test_floats_beyond_full_scale_are_scaled(full_scale, peak, is_long, request):
    if is_long:
        request.getfixturevalue("small_blocks")
    soundfile.write("a.wav", SWEEP / 32768 * full_scale, 16000, "FLOAT")
    np.testing.assert_allclose(read("a.wav"), SWEEP * peak / 8000, atol=0.5)


def voice(rate=16000):
    """Bursts of noise that falls off with frequency, as speech does."""
    noise = sosfilt(butter(1, 500, fs=rate, output="sos"), np.random.default_rng(0).laplace(size=2 * rate))
    return 0.08 * noise / noise.std() * np.sin(np.linspace(0, 9, len(noise))) ** 2


FLAWED = {
    "very quiet": (voice() / 50, 16000),
    "or silent": (0 * voice(), 16000),
    "heavily clipped": (np.clip(30 * voice(), -1, 1), 16000),
    "distorts": (np.clip(30 * voice(), -1, 1) / 3, 16000),
    "telephone bandwidth": (resample_poly(voice(8000), 2, 1), 16000),
    "above 4000 Hz": (resample_poly(voice(8000), 6, 1), 48000),
    "below the model's 16000 Hz": (voice(8000), 8000),
}


@pytest.mark.parametrize("strict", ["false", "true"])
@pytest.mark.parametrize("flaw", FLAWED)
def test_a_flaw_is_pointed_out_once_for_all_its_recordings(flaw, strict, caplog, monkeypatch):
    monkeypatch.setenv("VTLNLT_STRICT", strict)
    soundfile.write("good.wav", voice(), 16000)
    soundfile.write("bad.wav", *FLAWED[flaw])
    reader = AudioReader("wav.scp", MfccConfig(), as_recorded=True)
    with skipping_bad_audio():
        for key, name in [("a", "bad.wav"), ("b", "good.wav"), ("c", "bad.wav"), ("a", "bad.wav")]:
            assert len(reader.samples(StoredUtterance(key, name))) == 32000
    [message] = caplog.messages
    assert flaw in message and message.endswith("(2): a, c")


def test_clipping_shows_through_the_overshoot_of_a_lossy_codec(caplog):
    soundfile.write("a.mp3", np.sign(np.diff(voice())), 16000)
    assert np.abs(soundfile.read("a.mp3")[0]).max() > 2
    assert np.abs(read("a.mp3")).max() == pytest.approx(32768)
    [message] = caplog.messages
    assert "heavily clipped" in message


def test_a_telephone_model_misses_nothing():
    assert not find_flaws(32768 * FLAWED["telephone bandwidth"][0], 16000, MfccConfig(sample_frequency=8000))


def test_real_speech_has_no_flaws_until_it_is_given_them(shared):
    paths = sorted(shared.glob("speechocean762/WAVE/*/*.flac"))
    narrow = []
    for number, path in enumerate(paths):
        samples = soundfile.read(path, dtype="int16")[0].astype(np.float32)
        assert not find_flaws(samples, 16000, MfccConfig()), path
        if number % 20 == 0:
            telephone = resample_poly(resample_poly(samples, 1, 2), 2, 1).round()
            narrow.append("telephone" in "".join(find_flaws(telephone, 16000, MfccConfig())))
    assert len(paths) > 2000 and np.mean(narrow) > 0.95
