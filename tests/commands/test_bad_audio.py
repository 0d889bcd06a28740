"""Bad utterances are skipped and named, and channels and warps reach the utterances that they are meant for."""

from pathlib import Path

import kaldiio
import numpy as np
import pytest
import soundfile
from running import cli_error

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.kaldi.data.datadir import lookup_keys

LEFT, RIGHT = np.random.default_rng(0).integers(-9999, 9999, (2, 16000)).astype(np.int16)
GOOD_SEGMENTS = "s-1 r 0 0.5\ns-2 r 0.5 1.2\n"


@pytest.fixture(autouse=True)
def audio(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("conf", {"mfcc.conf": "--dither=0\n"})
    for name, samples in {"left": LEFT, "right": RIGHT, "both": np.column_stack([LEFT, RIGHT])}.items():
        soundfile.write(f"{name}.wav", samples, 16000)


def write(directory, files):
    for name, text in files.items():
        path = Path(directory, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)


def segmented(segments, recordings="r left.wav\n"):
    utt2spk = "".join(f"{line.split()[0]} {line[0]}\n" for line in segments.splitlines())
    write("data", {"wav.scp": recordings, "segments": segments, "utt2spk": utt2spk})


def computed(rspecifier, **options):
    vtln.compute_feats(rspecifier, "ark:out.ark", **options)
    return dict(vtln.read_matrices("ark:out.ark"))


def of_file(name, **options):
    write(".", {"one.scp": f"u {name}\n"})
    return computed("scp:one.scp", **options)["u"]


def made(**options):
    vtln.make_feats("data", "out", **options)
    return dict(vtln.read_matrices("scp:out/feats.scp"))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("r 0.5 1.9", "outside the recording"),
        ("r 1.1 1.3", "outside the recording"),
        ("r 0.5 0.55", "shorter than 0.1 s"),
        ("r 0.5 0.2", "not a valid time range"),
        ("r 0.5 x", "'x'"),
        ("r 0.5", "expected a recording"),
        ("r 0 1 1", "no channel 1"),
        ("r 0 1 A", "the channel"),
        ("unlisted 0 1", "no recording unlisted"),
        ("absent 0 1", "cannot read it"),
        ("failing 0 1", "failed with status 1"),
    ],
)
def test_one_bad_segment_is_skipped_and_named(line, cause, caplog):
    segmented(f"{GOOD_SEGMENTS}t-1 {line}\n", "r left.wav\nabsent absent.wav\nfailing false |\n")
    assert list(made(nj=2)) == ["s-1", "s-2"]
    assert Path("out/spk2utt").read_text() == "s s-1 s-2\n"
    [message] = [message for message in caplog.messages if message.startswith("skipped")]
    assert "utterance t-1" in message and cause in message


@pytest.mark.parametrize(
    "run",
    [
        lambda: vtln.compute_feats("scp:data/wav.scp", "ark:out", segments="data/segments"),
        lambda: vtln.make_feats("data", "out"),
        lambda: vtln.add_noise("data", "out"),
        lambda: vtln.formant_warps("data", "data", "out"),
    ],
    ids=["compute-feats", "make-feats", "add-noise", "formant-warps"],
)
def test_each_command_skips_unless_it_is_strict(run, caplog, monkeypatch):
    segmented("s-0 r 0 9\n" + GOOD_SEGMENTS)
    with monkeypatch.context() as strict:
        strict.setenv("VTLNLT_STRICT", "true")
        with pytest.raises(vtln.VtlnError, match="utterance s-0"):
            run()
    assert not Path("out").exists()
    run()
    assert "utterance s-0" in caplog.text and Path("out").exists()


def test_strict_is_an_option_of_the_command_line():
    segmented("s-0 r 0 9\n" + GOOD_SEGMENTS)
    assert "utterance s-0" in cli_error("make-feats", "--strict", "data", "out")


@pytest.mark.parametrize(("bad", "total", "passes"), [(1, 2, True), (2, 3, False), (5, 100, True), (6, 100, False)])
@pytest.mark.parametrize("nj", [1, 2])
def test_a_run_fails_if_many_are_bad(bad, total, passes, nj):
    speakers = "st"
    segmented("".join(f"{speakers[2 * n // total]}-{n:03} r 0 {9 if n < bad else 0.1}\n" for n in range(total)))
    if passes:
        assert len(made(nj=nj)) == total - bad
    else:
        with pytest.raises(vtln.VtlnError, match=f"{bad} of {total} utterances are bad"):
            made(nj=nj)
        assert not Path("out").exists()


def test_a_rerun_repeats_only_the_jobs_that_had_bad_audio():
    recordings = "a echo >>ran; cat left.wav |\nb cat late.wav |\nc cat late.wav |\n"
    write("data", {"wav.scp": recordings, "utt2spk": "a a\nb b\nc c\n"})
    with pytest.raises(vtln.VtlnError, match="job 2, 3 of 3"):
        made(nj=3)
    soundfile.write("late.wav", LEFT, 16000)
    assert list(made(nj=3)) == ["a", "b", "c"]
    assert Path("ran").read_text() == "\n"


def test_a_forbidden_command_is_never_skipped(monkeypatch):
    segmented(GOOD_SEGMENTS + "s-3 piped 0 1\n", "r left.wav\npiped cat left.wav |\n")
    monkeypatch.setenv("VTLNLT_ALLOW_COMMANDS", "false")
    with pytest.raises(vtln.VtlnError, match="allow-commands"):
        made()


def test_permissive_tables_go_on_as_in_kaldi(caplog):
    write(".", {"wav.scp": "a x.wav\nb left.wav\nc y.wav\n"})
    with pytest.raises(vtln.VtlnError, match=r"utterance a .*scp,p:"):
        computed("scp:wav.scp")
    assert list(computed("scp,p:wav.scp")) == ["b"]
    write(".", {"feats.scp": "a x.ark:2\nb out.ark:2\n"})
    assert list(dict(vtln.read_matrices("scp,p:feats.scp"))) == ["b"]
    Path("cut.ark").write_bytes(Path("out.ark").read_bytes() + b"d \0BFM ")
    assert list(dict(vtln.read_matrices("ark,p:cut.ark"))) == ["b"]
    assert all(name in caplog.text for name in ("utterance a", "utterance c", "key a", "key d"))
    for rspecifier in ("scp:feats.scp", "ark:cut.ark"):
        with pytest.raises(vtln.VtlnError):
            list(vtln.read_matrices(rspecifier))


def test_an_archive_of_audio_is_an_input(caplog):
    kaldiio.save_ark("wav.ark", {"l": (16000, LEFT), "r": (16000, RIGHT)})
    np.testing.assert_array_equal(computed("ark:cat wav.ark |")["r"], of_file("right.wav"))
    write(".", {"segments": "a r 0 1\nb l 0 1\nc nowhere 0 1\nd r 0 -1\n"})
    features = computed("ark:wav.ark", segments="segments")
    assert list(features) == ["a", "b", "d"] and "no recording nowhere" in caplog.text
    np.testing.assert_array_equal(features["b"], of_file("left.wav"))
    np.testing.assert_array_equal(features["d"], of_file("right.wav"))


def test_each_segment_has_its_own_channel():
    segmented("s-1 r 0 1 1\ns-2 r 0 1 0\n", "r both.wav\n")
    features = made()
    np.testing.assert_array_equal(features["s-1"], of_file("right.wav"))
    np.testing.assert_array_equal(features["s-2"], of_file("left.wav"))
    segmented(GOOD_SEGMENTS, "r both.wav\n")
    with pytest.raises(vtln.VtlnError, match="2 channels"):
        made()


def test_the_channel_comes_from_the_option_then_the_configuration_and_is_recorded(caplog):
    left, right = of_file("left.wav"), of_file("right.wav")
    np.testing.assert_array_equal(of_file("both.wav"), left)
    assert "several channels" in caplog.text
    write("data", {"wav.scp": "u both.wav\n", "utt2spk": "u u\n", "conf/mfcc.conf": "--dither=0\n--channel=1\n"})
    np.testing.assert_array_equal(made()["u"], right)
    np.testing.assert_array_equal(made(channel=0)["u"], left)
    np.testing.assert_array_equal(of_file("both.wav", mfcc_config="out/conf/mfcc.conf"), left)


def test_an_utterance_never_gets_the_warp_of_a_speaker_of_its_name():
    write("data", {"wav.scp": "1 left.wav\n2 left.wav\n3 left.wav\n", "utt2spk": "1 1\n2 1\n3 2\n"})
    write(".", {"warps": "1 0.8\n2 1.2\n", "spk2warp": "1 0.8\n2 1.2\n3 0.9\n", "utt2warp": "1 0.8\n2 1.2\n3 0.9\n"})
    low, high = of_file("left.wav", vtln_warp=0.8), of_file("left.wav", vtln_warp=1.2)
    np.testing.assert_array_equal(computed("data/wav.scp", vtln_map="warps", utt2spk="data/utt2spk")["2"], low)
    for table, expected in {"warps": low, "spk2warp": low, "utt2warp": high}.items():
        np.testing.assert_array_equal(made(vtln_map=table)["2"], expected)


def test_a_table_that_can_be_read_both_ways_is_refused():
    with pytest.raises(vtln.VtlnError, match="speakers or utterances"):
        lookup_keys({"1", "2"}, {"1": "2", "2": "1"}, "warps")
    assert lookup_keys({"1", "2"}, {"1": "1", "2": "2"}, "warps") == {"1": "1", "2": "2"}


@pytest.mark.parametrize("name", ["spk2warp", "utt2warp"])
def test_a_warp_table_in_the_directory_is_applied_or_mentioned(name, caplog):
    write("data", {"wav.scp": "u left.wav\n", "utt2spk": "u u\n", name: "u 0.8\n"})
    made(vtln_map=f"ark:data/{name}")
    assert "not applied" not in caplog.text
    made(vtln_warp=0.9)
    assert f"data/{name} is not applied" in caplog.text


def test_the_searches_go_on_without_a_missing_recording(synthetic, caplog):
    for name in ("wav.scp", "utt2spk"):
        write("data", {name: (synthetic / "test" / name).read_text()})
    first, *others = Path("data/wav.scp").read_text().splitlines(keepends=True)
    key = first.split()[0]
    write("data", {"wav.scp": f"{key} absent.wav\n{''.join(others)}"})
    options = {"mfcc_config": synthetic / "conf/mfcc.conf", "warp_step": 0.1, "nj": 1}
    for search in (
        lambda: vtln.search_warps("data", synthetic / "lang", synthetic / "ali", "search", **options),
        lambda: vtln.fast_vtn("data", "fast", num_gauss=2, **options),
    ):
        caplog.clear()
        assert all(frames > 0 for frames in search().frames.values())
        assert f"skipped: data/wav.scp: utterance {key}" in caplog.text
