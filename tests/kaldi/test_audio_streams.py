"""Audio as pipes and archives deliver it. The headers are built by hand, after those of sox, ffmpeg and flac."""

import io
import struct
from pathlib import Path

import kaldiio
import numpy as np
import pytest
import soundfile

from kaldi_vtlnlt import MfccConfig, VtlnError
from kaldi_vtlnlt.audio.faults import skipping_bad_audio
from kaldi_vtlnlt.kaldi.data.datadir import StoredUtterance
from kaldi_vtlnlt.kaldi.data.recordings import AudioReader
from kaldi_vtlnlt.kaldi.tables.streams import output_of

SAMPLES = np.random.default_rng(0).integers(-9999, 9999, 10_001).astype(np.int16)
UNKNOWN = b"\xff" * 4


@pytest.fixture(autouse=True, params=["short", "long"])
def in_empty_directory(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if request.param == "long":
        request.getfixturevalue("small_blocks")


def encoded(kind, endian="FILE"):
    stream = io.BytesIO()
    soundfile.write(stream, SAMPLES, 16000, "PCM_16", endian, kind)
    return stream.getvalue()


def patched(data, marker, offset, new):
    """With `new` written `offset` bytes after the start of `marker`."""
    start = data.index(marker) + offset
    return data[:start] + new + data[start + len(new) :]


def flac_claiming(count):
    return patched(encoded("FLAC"), b"fLaC", 22, struct.pack(">I", count))


def sphere_with(line):
    data = encoded("NIST")
    return data[:1024].replace(b"sample_count -i 10001\n", line).ljust(1024)[:1024] + data[1024:]


def wave64_of_sox():
    header = patched(encoded("W64")[: -SAMPLES.nbytes - 6], b"data", 16, struct.pack("<Q", 23))
    header = header[: header.index(b"data") + 24]
    return header + header + SAMPLES.tobytes() + header


def read(entry):
    with skipping_bad_audio():
        return AudioReader("wav.scp", MfccConfig()).samples(StoredUtterance("u", entry))


def read_bytes(data):
    Path("audio").write_bytes(data)
    return read("audio")


WAV = encoded("WAV")
WITHOUT_WARNING = {
    "ffmpeg wav": patched(patched(WAV, b"RIFF", 4, UNKNOWN), b"data", 4, UNKNOWN),
    "odd byte": patched(WAV, b"data", 4, UNKNOWN) + b"\0",
    "no riff length": patched(patched(WAV, b"RIFF", 4, bytes(4)), b"data", 4, struct.pack("<I", 100)),
    "unpadded chunk": WAV.replace(b"data", b"LIST\3\0\0\0abcdata", 1),
    "padded chunk": WAV.replace(b"data", b"LIST\3\0\0\0abc\0data", 1),
    "chunk at the end": WAV + b"LIST\4\0\0\0INFO",
    "rifx": patched(encoded("WAV", "BIG"), b"data", 4, bytes(4)),
    "ffmpeg rf64": patched(encoded("RF64"), b"ds64", 8, bytes(24)),
    "ffmpeg w64": patched(wave64_of_sox()[104:-104], b"data", 16, struct.pack("<Q", 2**63 - 1)),
    "sox w64": wave64_of_sox(),
    "ffmpeg aiff": patched(patched(encoded("AIFF"), b"SSND", 4, bytes(4)), b"COMM", 10, bytes(4)),
    "sox aiff": patched(encoded("AIFF"), b"SSND", 4, b"\x7f\0\0\x08"),
    "au": patched(encoded("AU"), b".snd", 8, UNKNOWN),
    "empty au": patched(encoded("AU"), b".snd", 8, bytes(4)),
    "ffmpeg caf": patched(encoded("CAF"), b"data", 4, UNKNOWN * 2),
    "flac": flac_claiming(0),
    "sox sphere": sphere_with(b""),
}
OVERSTATED = {
    "wav": patched(WAV, b"data", 4, struct.pack("<I", len(WAV))),
    "resampled by sox": patched(WAV, b"data", 4, struct.pack("<I", 0xFFFFFFFF // 3)),
    "rifx": patched(encoded("WAV", "BIG"), b"data", 4, struct.pack(">I", 99999)),
    "rf64": patched(encoded("RF64"), b"ds64", 16, struct.pack("<Q", 2**33)),
    "w64": patched(wave64_of_sox()[104:-104], b"data", 16, struct.pack("<Q", 99999)),
    "aiff": patched(encoded("AIFF"), b"SSND", 4, struct.pack(">I", 99999)),
    "au": patched(encoded("AU"), b".snd", 8, struct.pack(">I", 99999)),
    "flac": flac_claiming(99999),
    "huge flac": flac_claiming(2**31 - 1),
    "sphere": sphere_with(b"sample_count -i 99999999999\n"),
}


@pytest.mark.parametrize("name", WITHOUT_WARNING)
def test_a_stream_of_unknown_length_is_read_whole(name, caplog):
    np.testing.assert_array_equal(read_bytes(WITHOUT_WARNING[name]), SAMPLES)
    assert not caplog.text


@pytest.mark.parametrize("name", OVERSTATED)
def test_an_overstated_length_is_a_warning_or_if_strict_an_error(name, caplog, monkeypatch):
    np.testing.assert_array_equal(read_bytes(OVERSTATED[name]), SAMPLES)
    assert "shorter than their header says, and may be truncated (1): u" in caplog.text
    monkeypatch.setenv("VTLNLT_STRICT", "true")
    with pytest.raises(VtlnError, match=r"utterance u .*truncated"):
        read("audio")


@pytest.mark.parametrize("kind", ["WAV", "RF64", "W64", "AIFF", "AU", "CAF", "FLAC", "NIST"])
def test_a_truncated_file_gives_its_start_and_a_warning(kind, caplog):
    samples = read_bytes(encoded(kind)[:-1001])
    assert 8000 < len(samples) < len(SAMPLES)
    np.testing.assert_array_equal(samples, SAMPLES[: len(samples)])
    assert "truncated" in caplog.text


@pytest.mark.parametrize("status", [1, 224])
@pytest.mark.parametrize("form", ["{} | {}", "cd . && {} 2>&1 | cat | {}", "({}) | ({})"])
def test_a_stage_that_was_cut_off_is_no_failure(status, form, caplog):
    Path("a.wav").write_bytes(WITHOUT_WARNING["ffmpeg wav"])
    Path("ffmpeg.sh").write_text(f"trap '' PIPE; cat a.wav; cat /dev/zero 2>/dev/null; exit {status}")
    np.testing.assert_array_equal(read(form.format("sh ffmpeg.sh", f"head -c {len(WAV)}") + " |"), SAMPLES)
    assert not caplog.text


@pytest.mark.parametrize("status", [1, 224])
@pytest.mark.parametrize("data", [WAV, WITHOUT_WARNING["ffmpeg wav"]], ids=["known", "unknown"])
def test_a_stage_that_really_fails_gives_no_short_audio(status, data):
    Path("a.wav").write_bytes(data)
    with pytest.raises(VtlnError, match=f"utterance u .*failed with status {status}"):
        read(f"(head -c 9000 a.wav; exit {status}) | cat |")


def test_whole_audio_from_a_command_that_fails_is_used_with_a_warning(caplog):
    Path("a.wav").write_bytes(WAV)
    np.testing.assert_array_equal(read("cat a.wav; false |"), SAMPLES)
    assert "command failed" in caplog.text


@pytest.mark.parametrize(
    ("command", "output"),
    [
        ("echo 'a|b' | tr '|' \"|\" | cat", "a|b"),
        (r"echo a\|b | cat # | rev", "a|b"),
        ('echo "$(echo "a|b")" | cat', "a|b"),
        ("echo $(echo a | tr a b) `echo c | cat` | cat", "b c"),
        ("false || echo a | { cat; echo b; }", "a\nb"),
        ("for x in a b; do echo $x | cat; done | tr a c", "c\nb"),
        ("case b in a|b) echo c;; esac | cat", "c"),
        ("x=a; echo ${x/a/|} >| f; cat f |& cat", "|"),
    ],
)
def test_watching_the_stages_leaves_a_command_its_meaning(command, output):
    assert output_of(f"{command} |") == (f"{output}\n".encode(), 0)


@pytest.mark.parametrize(
    ("value", "options"),
    [
        ((16000, SAMPLES), {}),
        ((16000, SAMPLES), {"write_function": "soundfile", "write_kwargs": {"format": "flac"}}),
        (SAMPLES, {"write_function": "numpy"}),
        (SAMPLES / 32768, {"write_function": "numpy"}),
    ],
    ids=["wav", "flac", "integers", "floats"],
)
def test_audio_in_archives_of_kaldiio(value, options):
    kaldiio.save_ark("a.ark", {"a": value, "b": value}, scp="a.scp", **options)
    for line in Path("a.scp").read_text().splitlines():
        np.testing.assert_array_equal(read(line.split()[1]), SAMPLES)


def test_a_pickle_is_never_loaded():
    kaldiio.save_ark("a.ark", {"a": SAMPLES}, write_function="pickle")
    with pytest.raises(VtlnError, match="pickle"):
        read("a.ark:2")
