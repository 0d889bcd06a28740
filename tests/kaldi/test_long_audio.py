"""A long recording is read and analysed in blocks, which must give what the whole gives, in bounded memory."""

import gzip
import io
import struct
import tracemalloc
from pathlib import Path

import kaldiio
import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.audio import codecs as decoding
from kaldi_vtlnlt.audio.faults import skipping_bad_audio
from kaldi_vtlnlt.frontends import base
from kaldi_vtlnlt.kaldi.data.datadir import StoredUtterance
from kaldi_vtlnlt.kaldi.data.recordings import AudioReader
from kaldi_vtlnlt.support import processes, spool

NOISE = np.random.default_rng(0).integers(-9999, 9999, (100_003, 2)).astype(np.int16)
ANY_RATE = vtln.MfccConfig(allow_downsample=True, allow_upsample=True)


@pytest.fixture(autouse=True)
def in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def all_is_long(small_blocks, monkeypatch):
    monkeypatch.setattr(base, "_RUN", 256)


def write_data(entry, config="", segments=None):
    Path("data/conf").mkdir(parents=True, exist_ok=True)
    Path("data/conf/mfcc.conf").write_text(f"--allow-downsample=true\n--channel=1\n{config}\n")
    Path("data/wav.scp").write_text(f"u {entry}\n")
    Path("data/utt2spk").write_text("u s\n")
    if segments:
        Path("data/segments").write_text(f"u u {segments}\n")


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 44100, 48000])
@pytest.mark.parametrize("entry", ["a.wav", "a.flac", "a.sph", "cat a.wav |", "a.wav.gz", "a.ark:2"])
def test_segments_are_those_of_the_whole_recording_resampled(all_is_long, rate, entry):
    for name, kind in {"a.wav": "WAV", "a.flac": "FLAC", "a.sph": "NIST"}.items():
        soundfile.write(name, NOISE, rate, format=kind)
    Path("a.wav.gz").write_bytes(gzip.compress(Path("a.wav").read_bytes(), 0))
    kaldiio.save_ark("a.ark", {"a": (rate, NOISE), "b": (rate, -NOISE)})
    whole = resample_poly(NOISE[:, 1].astype(np.float32), 16000, rate).astype(np.float32)
    reader = AudioReader("wav.scp", ANY_RATE, channel=1)
    np.testing.assert_array_equal(reader.samples(StoredUtterance("u", entry)), whole)
    random = np.random.default_rng(rate)
    for start, stop in [*np.sort(random.integers(0, len(whole), (4, 2))), (len(whole) - 9, len(whole) + 999), (0, 7)]:
        segment = StoredUtterance("u", entry, (start / 16000, stop / 16000))
        np.testing.assert_array_equal(reader.samples(segment), whole[start:stop])
    for start, stop in [(1, len(whole) / 16000 + 0.6), (99, -1), (1e30, -1)]:
        with pytest.raises(vtln.VtlnError, match="outside the recording of"):
            reader.samples(StoredUtterance("u", entry, (start, stop)))


def test_a_file_in_which_nobody_can_seek_has_segments_too(all_is_long):
    soundfile.write("a.wav", NOISE[:, 0], 16000, "GSM610")
    reader = AudioReader("wav.scp", ANY_RATE)
    whole = reader.samples(StoredUtterance("u", "a.wav"))
    for start in (3, 4, 1):
        segment = reader.samples(StoredUtterance("u", "a.wav", (start, start + 1)))
        np.testing.assert_array_equal(segment, whole[16000 * start :][:16000])


@pytest.mark.parametrize("frontend", ["kaldi", "ife", "warped-mvdr"])
@pytest.mark.parametrize("option", ["", "--snip-edges=false", "--subtract-mean=true", "--frame-shift=5"])
@pytest.mark.parametrize("form", ["ark", "ark,t"])
def test_features_in_parts_are_those_of_the_whole_with_its_dither(monkeypatch, request, frontend, option, form):
    soundfile.write("a.wav", np.tile(NOISE // 999, (2, 1)), 16000)
    write_data("a.wav", option)
    options = {"frontend": frontend, "mfcc_config": "data/conf/mfcc.conf", "vtln_warp": 0.9}
    vtln.compute_feats("scp:data/wav.scp", "ark:whole", **options)
    request.getfixturevalue("all_is_long")
    vtln.compute_feats("scp:data/wav.scp", f"{form}:parts", **options)
    [(_, whole)], [(_, parts)] = kaldiio.load_ark("whole"), kaldiio.load_ark("parts")
    np.testing.assert_allclose(parts, whole, atol=1e-3)  # BLAS rounds such small parts in its own way


def test_a_fault_late_in_a_recording_leaves_nothing_of_it(all_is_long, caplog):
    samples = np.tile(NOISE / 32768, (3, 1))
    soundfile.write("good.wav", samples, 16000, "FLOAT")
    samples[-9] = np.nan
    soundfile.write("bad.wav", samples, 16000, "FLOAT")
    write_data("bad.wav\nv good.wav")
    Path("data/utt2spk").write_text("u s\nv s\n")
    vtln.make_feats("data", "out")
    [(key, features)] = kaldiio.load_ark("out/feats.ark")
    [(_, stats)] = kaldiio.load_ark("out/cmvn.ark")
    assert key == "v" and "utterance u (bad.wav): the audio holds NaN" in caplog.text
    np.testing.assert_allclose(stats[0], [*features.sum(axis=0, dtype=float), len(features)])


def test_a_wav_stream_beyond_four_gigabytes_is_read_to_its_end():
    stream = io.BytesIO()
    soundfile.write(stream, NOISE[:0], 16000, format="WAV")
    seconds = 70_000
    with open("a.wav", "wb") as file:
        file.write(stream.getvalue()[:-4] + struct.pack("<I", (seconds * 64000 + NOISE.nbytes) % 2**32))
        file.seek(seconds * 64000, io.SEEK_CUR)  # a hole, which takes no room
        file.write(NOISE.tobytes())
    with skipping_bad_audio():
        samples = AudioReader("wav.scp", ANY_RATE, 1).samples(StoredUtterance("u", "a.wav", (seconds, -1)))
    np.testing.assert_array_equal(samples, NOISE[:, 1])


@pytest.mark.parametrize("entry", ["a.wav", "cat a.wav |", "a.mka"])
def test_memory_does_not_grow_with_the_length(monkeypatch, request, entry):
    """With all limits an eighth of their size, so that minutes stand for hours."""
    monkeypatch.setattr(spool, "MAX_IN_MEMORY", spool.MAX_IN_MEMORY // 8)
    monkeypatch.setattr(decoding, "_SHORT_SAMPLES", decoding._SHORT_SAMPLES // 8)
    monkeypatch.setattr(decoding, "_BLOCK_SAMPLES", decoding._BLOCK_SAMPLES // 8)
    monkeypatch.setattr(base, "_RUN", base._RUN // 8)
    monkeypatch.setattr(processes, "bytes", int, raising=False)  # its 30 MB for the allocator would hide the rest
    write_data(entry, "--dither=0\n--num-mel-bins=80\n--num-ceps=80")
    peaks = []
    for repeats in (20, 20, 120):  # the first run imports
        soundfile.write("a.wav", np.tile(NOISE, (repeats, 1)), 48000)
        if entry == "a.mka":
            request.getfixturevalue("ffmpeg")("-i", "a.wav", "-c:a", "copy", entry)
        tracemalloc.start()
        vtln.make_feats("data", "out", nj=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert Path("out/feats.ark").stat().st_size > 7e6
    assert 2e6 < peaks[2] < min(peaks[1] + 2e6, 20e6)
