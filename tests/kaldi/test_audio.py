import io
import struct

import numpy as np
import pytest
import soundfile

from kaldi_vtlnlt import MfccConfig, VtlnError
from kaldi_vtlnlt.audio.samples import decode_audio
from kaldi_vtlnlt.kaldi.data.datadir import StoredUtterance
from kaldi_vtlnlt.kaldi.data.recordings import LOUDEST_CHANNEL, AudioReader, looks_like_audio

SAMPLES = np.random.default_rng(0).integers(-9999, 9999, 1600).astype(np.int16)


def encoded(samples=SAMPLES, rate=16000, kind="WAV", subtype="PCM_16"):
    stream = io.BytesIO()
    soundfile.write(stream, samples / 32768 if subtype == "FLOAT" else samples, rate, subtype, format=kind)
    return stream.getvalue()


@pytest.mark.parametrize(
    "form", [("WAV", "PCM_24"), ("WAV", "FLOAT"), ("WAVEX", "PCM_16"), ("FLAC", "PCM_16"), ("NIST", "PCM_16")]
)
def test_formats_give_the_same_samples(form):
    samples, rate = decode_audio(encoded(SAMPLES, 16000, *form))
    assert rate == 16000
    np.testing.assert_array_equal(samples[:, 0], SAMPLES)


@pytest.mark.parametrize("order", ["le", "be"])
def test_shorten(shared, order):
    samples, rate = decode_audio((shared / f"sphere/123_1pc{order}_shn.sph").read_bytes())
    assert (len(samples), rate, samples.min(), samples.max()) == (37120, 20000, -2677, 2234)
    assert samples.astype(int).sum() % 65536 == 55857


@pytest.mark.parametrize("length", [0, 0xFFFFFFFF, 0x7FFFF000, 0x7FFFFFFF])
def test_a_streamed_header_has_no_true_length(length):
    data, size = encoded(), struct.pack("<I", length)
    np.testing.assert_array_equal(decode_audio(data[:4] + size + data[8:40] + size + data[44:])[0][:, 0], SAMPLES)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (encoded()[:-100], "truncated"),
        (encoded(kind="FLAC")[:-100], "truncated|damaged"),
        (encoded(kind="NIST")[:-100], "SPHERE|truncated"),
        (encoded(kind="FLAC")[:21] + b"\xff" * 5 + encoded(kind="FLAC")[26:], "truncated"),
        (encoded(kind="NIST").replace(b"count -i 1600", b"count -i 99999999999"), "truncated"),
        (encoded(SAMPLES * np.nan, subtype="FLOAT"), "NaN"),
        (b"", "not WAV"),
    ],
    ids=["wav", "flac", "sphere", "huge flac", "huge sphere", "nan", "empty"],
)
def test_damaged_audio(data, message):
    with pytest.raises(VtlnError, match=message):
        decode_audio(data)


def test_channels_rates_and_segments(tmp_path):
    (tmp_path / "a b.wav").write_bytes(encoded(np.column_stack([SAMPLES, -SAMPLES])))
    whole = StoredUtterance("u", str(tmp_path / "a b.wav"))

    def read(utterance=whole, channel=1, **options):
        return AudioReader("wav.scp", MfccConfig(**options), channel).samples(utterance)

    np.testing.assert_array_equal(read(whole._replace(segment=(0.05, -1))), -SAMPLES[800:])
    assert len(read(sample_frequency=8000, allow_downsample=True)) == 800
    for options, message in [
        ({"channel": None}, "2 channels"),
        ({"channel": 2}, "no channel 2"),
        ({"sample_frequency": 8000}, "16000 Hz.*--allow-downsample"),
        ({"utterance": whole._replace(segment=(0, 2))}, "outside the recording"),
    ]:
        with pytest.raises(VtlnError, match=rf"wav\.scp: utterance u .*{message}"):
            read(**options)


@pytest.mark.parametrize("name", ["take |", "take:12", "take.gz"])
def test_in_a_folder_an_entry_is_a_plain_path(tmp_path, name):
    (tmp_path / name).write_bytes(encoded())
    samples = AudioReader(tmp_path, MfccConfig()).samples(StoredUtterance("u", str(tmp_path / name)))
    np.testing.assert_array_equal(samples, SAMPLES)


@pytest.mark.parametrize("table", ["", "wav.scp"])
def test_the_start_of_the_loudest_channel(tmp_path, table):
    (tmp_path / "a.wav").write_bytes(encoded(np.column_stack([SAMPLES // 9, SAMPLES])))
    reader = AudioReader(tmp_path / table, MfccConfig(), LOUDEST_CHANNEL)
    utterance = StoredUtterance("u", str(tmp_path / "a.wav"))
    start = reader.excerpt(utterance, 0.05)
    np.testing.assert_array_equal(start.samples, SAMPLES[:800])
    assert not start.is_whole
    assert reader.excerpt(utterance, 0.1).is_whole
    np.testing.assert_array_equal(reader.samples(utterance._replace(channel=0)), SAMPLES // 9)


@pytest.mark.parametrize("kind", ["WAV", "RF64", "W64", "FLAC", "NIST", "AIFF", "AU", "CAF", "VOC", "OGG", "MP3"])
def test_audio_is_known_by_its_content(tmp_path, kind):
    (tmp_path / "blob.txt").write_bytes(encoded(kind=kind, subtype=None))
    assert looks_like_audio(tmp_path / "blob.txt")


@pytest.mark.parametrize(
    "content",
    [
        b"",
        "one two".encode("utf-16"),
        b"ID3 tags",
        b"FORM 2B reads aloud",
        b"Go on, " * 999,
        b"GO" * 999,
        b"\xff\xd8\xff\xe0\0\x10JFIF",
        b"\0\0\0\x18ftypheic",
        b"RIFF\0\0\0\0WEBP",
        b"#EXTM3U\na.wav\n",
    ],
    ids=range(10),
)
def test_text_and_photos_are_no_audio_unless_their_ending_says_so(tmp_path, content):
    for name in ("a.dat", "a.M4A"):
        (tmp_path / name).write_bytes(content)
    assert not looks_like_audio(tmp_path / "a.dat")
    assert looks_like_audio(tmp_path / "a.M4A")
