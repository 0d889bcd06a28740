"""`adapt` and `warp-model` from end to end in real Vosk, with a model of synthetic men and synthetic speech."""

import json
import shutil
import sys

import numpy as np
import pytest
import soundfile
from running import FIXTURES, ROOT, VOSK_FIXTURES, cli, contents, succeed

import kaldi_vtlnlt as vtln


def read_warps(path):
    return {speaker: float(warp) for speaker, warp in map(str.split, path.read_text().splitlines())}


TRUE_WARPS = read_warps(VOSK_FIXTURES / "spk2true_warp")
MEAN_WARP = np.mean(list(TRUE_WARPS.values()))


@pytest.fixture
def error_rate(tmp_path):
    """Gives a function that scores a model on a folder of recordings, in Vosk with none of our code around it."""

    def score(model, folder):
        audio = {f"{path.parent.name}-{path.stem}": path for path in sorted(folder.rglob("*.flac"))}
        listing = "".join(f"{key} {path}\n" for key, path in audio.items())
        decoded = succeed([sys.executable, ROOT / "tests/helpers/vosk_decode.py", model], input=listing)
        (tmp_path / "hyp").write_text(decoded.stdout)
        texts = [f"{key} {path.with_suffix('.txt').read_text()}" for key, path in audio.items()]
        (tmp_path / "text").write_text("".join(texts))
        return vtln.score(tmp_path, tmp_path / "hyp").wer

    return score


def test_adapt_halves_the_childrens_errors(tiny_model, child_recordings, error_rate, tmp_path):
    out = tmp_path / "out"
    cli("adapt", tiny_model, child_recordings, out)
    record = json.loads((out / "adapt.json").read_text())
    assert record["helped"] and record["warp"] == pytest.approx(MEAN_WARP, abs=0.03)
    assert read_warps(out / "spk2warp") == pytest.approx(TRUE_WARPS, abs=0.03)

    before, after = error_rate(tiny_model, child_recordings), error_rate(out, child_recordings)
    assert after < before / 2  # measured: 36.6 and 81.1; one warp cannot suit voices from 0.73 to 0.89
    # The check's own figures are those that a user of either model gets.
    checked = record["check"]["group"]["errors"]
    assert (checked["before"], checked["after"]) == pytest.approx((before, after), abs=5)
    assert checked["high"] < 0
    # Neither model understands the child of 0.73, whose transcripts are true all the same.
    assert "the recognised text" not in (out / "utterances.csv").read_text()
    assert record["check"]["own"]["errors"]["after"] <= 3.5  # 2.3


def test_adapt_finds_the_warps_without_transcripts(tiny_model, child_recordings, tmp_path):
    speech = shutil.copytree(child_recordings, tmp_path / "speech", ignore=shutil.ignore_patterns("*.txt"))
    result = vtln.adapt(tiny_model, speech, tmp_path / "out")
    assert result.helped and result.errors is None and result.score.low > 0
    assert result.warp == pytest.approx(MEAN_WARP, abs=0.03)
    assert result.warps == pytest.approx(TRUE_WARPS, abs=0.03)


def test_the_model_recognises_men_and_adapt_leaves_it_alone(tiny_model, synthetic, tmp_path):
    result = vtln.adapt(tiny_model, synthetic / "corpus/train", tmp_path / "out")
    assert result.errors.before <= 2.2  # measured: 1.1
    assert not result.helped and {result.warp, *result.warps.values()} == {1}
    assert contents(tiny_model).items() <= contents(tmp_path / "out").items()


@pytest.mark.parametrize("child", ["child001", "child003"])
def test_warp_model_with_a_childs_true_warp_mends_its_errors(tiny_model, child_recordings, error_rate, tmp_path, child):
    cli("warp-model", f"--warp={TRUE_WARPS[child]}", tiny_model, tmp_path / "out")
    assert error_rate(tiny_model, child_recordings / child) > 90  # measured: 93.5 for both
    assert error_rate(tmp_path / "out", child_recordings / child) < 3.3  # measured: 2.2 and 0


def test_a_recording_beyond_the_sample_is_counted_at_its_own_pace(tiny_model, child_recordings, tmp_path, monkeypatch):
    monkeypatch.setattr("kaldi_vtlnlt.adaptation.vosk.SAMPLE_SECONDS", 60)
    files = sorted((child_recordings / "child001").glob("*.flac")) * 6
    samples = np.concatenate([soundfile.read(file, dtype="int16")[0] for file in files])
    words = " ".join(file.with_suffix(".txt").read_text() for file in files).split()
    soundfile.write(tmp_path / "long.wav", samples, 16000)
    (tmp_path / "long.txt").write_text(" ".join(words))
    vtln.adapt(tiny_model, tmp_path / "long.wav", tmp_path / "out")
    check = json.loads((tmp_path / "out/adapt.json").read_text())["check"]
    assert check["group"]["words"] == pytest.approx(len(words) * check["seconds"] * 16000 / len(samples), rel=0.15)


def test_a_recording_of_steady_noise_is_marked_as_left_out(tiny_model, child_recordings, tmp_path, caplog):
    speech = shutil.copytree(child_recordings / "child001", tmp_path / "ann", ignore=shutil.ignore_patterns("00[4-9]*"))
    speech.chmod(0o755)
    soundfile.write(speech / "000.wav", np.random.default_rng(0).normal(0, 0.05, 32000), 16000)
    (speech / "000.txt").write_text("one two")
    vtln.adapt(tiny_model, speech, tmp_path / "out", nj=1)
    [row] = [row for row in (tmp_path / "out/utterances.csv").read_text().splitlines() if "steady noise" in row]
    assert "000.wav" in row and "steady noise (1)" in caplog.text


def test_lang_tells_which_words_of_a_vosk_model_are_silence(tiny_model, child_recordings, tmp_path):
    model, lang, speech = tmp_path / "model", tmp_path / "lang", tmp_path / "ann"
    for source, copy in ((tiny_model, model), (FIXTURES / "data/lang", lang), (child_recordings / "child001", speech)):
        shutil.copytree(source, copy, copy_function=shutil.copyfile)
    for table in (model / "graph/words.txt", lang / "words.txt"):
        number = len(table.read_text().splitlines())
        table.write_text(f"{table.read_text()}SIL {number}\n")
    with open(lang / "phones/align_lexicon.int", "a") as lexicon:
        print(number, number, 1, file=lexicon)
    spoken = sum(len(path.read_text().split()) for path in speech.glob("*.txt"))
    for path in speech.glob("*.txt"):
        path.write_text(f"SIL {path.read_text()}")
    vtln.adapt(model, speech, tmp_path / "out", lang=lang, nj=1)
    assert json.loads((tmp_path / "out/adapt.json").read_text())["check"]["group"]["words"] == spoken
