"""`adapt` on networks: tiny random ones in real Vosk, a stand-in whose best warps are known, and real models."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from networks import make_chain, make_online, make_vosk
from running import FIXTURES, cli_error, contents

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.adaptation import vosk_search as passes
from kaldi_vtlnlt.adaptation.evidence import Hypothesis
from kaldi_vtlnlt.adaptation.sampling import Segment
from kaldi_vtlnlt.adaptation.vosk_recogniser import Recogniser
from kaldi_vtlnlt.importers.corpus import Utterance
from kaldi_vtlnlt.kaldi.model.reading import model_kind, read_model_dir
from kaldi_vtlnlt.kaldi.tables.reading import read_numbers
from kaldi_vtlnlt.support.textfile import read_lines, read_map

GRAPH = {"graph": FIXTURES / "exp/mono/HCLG_digits.fst", "lang": FIXTURES / "data/lang"}


@pytest.fixture
def recordings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("speech").mkdir()
    for name in ("child", "man"):
        shutil.copyfile(FIXTURES / f"mfcc/{name}.wav", f"speech/{name}.wav")
    return "speech"


def first_words(segment):
    """Many errors, but clearly those of a model that understands the speech."""
    return " ".join((segment.utterance.transcript or "one").split()[:2])


def pretend(monkeypatch, best_warps, steepness=100, confidence=lambda warp: 0.5):
    """A recogniser whose score peaks at each speaker's best warp."""

    def decode(self, segments, warps):
        hypotheses = {}
        for segment, warp in zip(segments, warps, strict=True):
            score = -steepness * segment.seconds * np.log(warp / best_warps[segment.speaker]) ** 2
            hypotheses[segment.key] = Hypothesis(
                first_words(segment), score, [confidence(warp)] * self._manner["with_words"]
            )
        return hypotheses

    monkeypatch.setattr(Recogniser, "decode", decode)


def untranscribed_children(tmp_path):
    return shutil.copytree("corpus/test", tmp_path / "data", ignore=shutil.ignore_patterns("text"))


def test_the_recogniser_sets_the_level_and_fast_vtn_the_differences(voices, tmp_path, monkeypatch):
    best = {speaker: 1.08 * warp for speaker, warp in voices.items()}  # not where a GMM would put them
    pretend(monkeypatch, best)
    monkeypatch.setattr(passes, "_SEARCH_SECONDS", 0)
    model = make_vosk(tmp_path / "model")
    result = vtln.adapt(model, untranscribed_children(tmp_path), tmp_path / "out")
    assert result.helped and result.warp == pytest.approx(np.mean(list(best.values())), abs=0.015)
    assert read_numbers(tmp_path / "out/spk2warp") == result.warps == pytest.approx(best, abs=0.04)

    vtln.warp_model(model, tmp_path / "by_hand", warp=result.warp)
    written = contents(tmp_path / "out")
    assert contents(tmp_path / "by_hand").items() <= written.items()
    assert f"a warp of {result.warp:g}" in written["report.html"].decode()
    with pytest.raises(vtln.VtlnError, match="warped already"):
        vtln.adapt(tmp_path / "out", "corpus/test", tmp_path / "again")


def test_a_higher_score_with_no_fewer_errors_changes_nothing(voices, tmp_path, monkeypatch):
    pretend(monkeypatch, voices)
    model = make_vosk(tmp_path / "model")
    result = vtln.adapt(model, "corpus/test", tmp_path / "out")
    assert result.score.low > 0 and result.errors.before == result.errors.after
    assert not result.helped and str(result).startswith("No gain.")
    assert set(result.warps.values()) == {1}
    assert contents(model).items() <= contents(tmp_path / "out").items()


@pytest.mark.parametrize(
    ("best", "tried", "warp"), [(0.87, [0.85, 1], 0.85), (0.72, [0.7, 0.8, 0.9, 1], 0.78), (1.3, None, 1.24)]
)
def test_little_speech_is_searched_on_only_if_the_prior_warp_does_much(recordings, monkeypatch, best, tried, warp):
    pretend(monkeypatch, {"speech": best}, steepness=72)
    result = vtln.adapt(make_vosk(Path("model")), recordings, "out")
    assert result.helped and result.warp == warp
    assert tried is None or json.loads(Path("out/adapt.json").read_text())["tried"]["warps"] == tried


def test_a_modest_rise_is_written_only_on_request(recordings, monkeypatch):
    pretend(monkeypatch, {"speech": 0.85}, steepness=45)  # a rise of 1.2, or 2.4 times its own error
    model = make_vosk(Path("model"))
    result = vtln.adapt(model, recordings, "out")
    assert (result.outcome, result.warp) == ("cannot tell", 1)
    assert "likely" in str(result) and "--write-anyway" in str(result)
    assert json.loads(Path("out/adapt.json").read_text())["check"]["group"]["confidence"] is None  # it could not count

    result = vtln.adapt(model, recordings, "out", write_anyway=True)
    assert (result.outcome, result.helped, result.warp) == ("cannot tell", False, 0.85)
    assert json.loads(Path("out/warp_model.json").read_text())["warp"] == 0.85


@pytest.mark.parametrize(("confidence", "outcome"), [(lambda warp: warp, "cannot tell"), (lambda warp: 1, "better")])
def test_a_score_that_rises_is_held_to_the_confidence(recordings, monkeypatch, confidence, outcome):
    pretend(monkeypatch, {"speech": 0.85}, confidence=confidence)
    assert vtln.adapt(make_vosk(Path("model")), recordings, "out").outcome == outcome


def test_an_unchanged_model_has_not_helped_even_if_each_speakers_own_warp_would(voices, tmp_path, monkeypatch):
    def decode(self, segments, warps):
        """It is right only where the speakers have different warps."""
        warps = list(warps)
        is_own = len(set(warps)) > 1
        return {
            segment.key: Hypothesis(segment.utterance.transcript if is_own else first_words(segment), 0.0)
            for segment in segments
        }

    monkeypatch.setattr(Recogniser, "decode", decode)
    model = make_vosk(tmp_path / "model")
    result = vtln.adapt(model, "corpus/test", tmp_path / "out")
    assert (result.helped, result.outcome, result.warp) == (False, "no gain", 1)
    assert "a model for each speaker does lower the WER" in str(result)
    assert len(set(read_numbers(tmp_path / "out/spk2warp").values())) > 1
    assert json.loads((tmp_path / "out/adapt.json").read_text())["own_warps"]
    assert contents(model).items() <= contents(tmp_path / "out").items()


def test_vosk_is_repeatable_in_any_number_of_jobs(recordings):
    model = make_vosk(Path("model"))
    (model / "conf/mfcc.conf").write_text((model / "conf/mfcc.conf").read_text() + "--dither=100\n")
    soundfile.read("speech/child.wav", dtype="int16")[0].tofile("child.raw")
    segments = []
    for key in "abc":
        file = shutil.copyfile("child.raw", Path(key).absolute())
        segments.append(Segment(key, Utterance(key=key, speaker="ann", transcript=None), str(file), 1.0, True, True))
    results = Recogniser(read_model_dir(model), Path(), num_jobs=2, with_words=True).decode(segments, [0.9] * 3)
    assert results["a"] == results["b"] == results["c"] and results["a"].score is not None


@pytest.mark.parametrize("layout", ["chain", "online", "flat"])
def test_every_layout_gives_a_model_that_vosk_has_decoded_with(recordings, layout):
    if layout == "flat":
        model = make_vosk(Path("model"), flat=True)
    elif layout == "chain":
        model = make_chain(Path("s5"))
        (model / "frame_subsampling_factor").write_text("3\n")
    else:
        Path("online").mkdir()
        model = make_online(Path("online").absolute())
    result = vtln.adapt(model, recordings, "new model", **GRAPH)
    assert not result.helped and model_kind("new model") == "vosk"
    written = contents("new model")
    assert not any(path.is_symlink() for path in Path("new model").rglob("*"))
    assert json.loads(written["adapt.json"])["check"]["pieces"] == 2
    if layout == "chain":
        assert written["ivector/splice.conf"] == b"--left-context=1\n--right-context=1\n"
        assert b"--acoustic-scale=1.0\n--frame-subsampling-factor=3\n" in written["conf/model.conf"]
    if layout == "online":
        assert {"conf/pitch.conf", "am/global_cmvn.stats", "ivector/final.ie"} <= written.keys()


def test_refusals(recordings):
    model = make_vosk(Path("model"))
    chain = make_chain(Path("s5"))
    (chain / "cmvn_opts").write_text("--norm-vars=false\n")
    with pytest.raises(vtln.VtlnError, match="per-speaker CMVN, which Vosk cannot do"):
        vtln.adapt(chain, recordings, "out", **GRAPH)
    with pytest.raises(vtln.VtlnError, match="is inside it"):
        vtln.adapt(model, recordings, model / "children")
    shutil.copytree(FIXTURES / "data/children", "features", ignore=shutil.ignore_patterns("wav.scp"))
    with pytest.raises(vtln.VtlnError, match="Vosk needs audio"):
        vtln.adapt(model, "features", "out")
    Path("hiss").mkdir()
    soundfile.write("hiss/a.wav", np.random.default_rng(0).normal(0, 0.01, 48000), 16000)
    with pytest.raises(vtln.VtlnError, match="only silence or steady noise"):
        vtln.adapt(model, "hiss", "out")
    (model / "conf/model.conf").write_text("--frame-subsampling-factor=3\n--no-such-option=1\n")
    assert "--no-such-option" in cli_error("adapt", model, recordings, "out")
    assert not list(Path().glob("*out*"))


def test_the_search_is_rough_and_the_check_is_not(recordings, monkeypatch, caplog):
    caplog.set_level("INFO", "kaldi_vtlnlt")
    monkeypatch.setattr(passes, "_SEARCH_SECONDS", 0)
    model = make_vosk(Path("model"))
    for name in ("rescore/notes", "rnnlm/notes"):
        (model / name).parent.mkdir(exist_ok=True)
        (model / name).write_text("large\n")
    loaded = []
    real_run = Recogniser._run_worker

    def run(self, tasks):
        loaded.extend(contents(self._directory / name) for name, _ in tasks)
        return real_run(self, tasks)

    monkeypatch.setattr(Recogniser, "_run_worker", run)
    vtln.adapt(model, recordings, "out")
    *searched, unwarped, warped = loaded
    assert contents(model).items() <= unwarped.items() and unwarped.keys() == warped.keys()
    assert warped["conf/model.conf"] == unwarped["conf/model.conf"]
    assert len(searched) >= 2 and caplog.text.index("Time left: ") < caplog.text.index("Trying a warp of 0.9")
    for files in searched:
        assert b"--max-active=300" in files["conf/model.conf"] and not {"rescore/notes", "rnnlm/notes"} & files.keys()


@pytest.mark.parametrize("step", ["__init__", "AcceptWaveform", "SetWords"])  # in the worker, a job, and its fork
def test_being_killed_is_put_down_to_memory(recordings, monkeypatch, step):
    Path("speech/man.txt").write_text("one")  # for which Vosk is asked for its words
    Path("stand_in").mkdir()
    Path("stand_in/vosk.py").write_text(
        "import os\n"
        "class Model:\n"
        "    def __init__(self, *more, **options): pass\n"
        "    SetMaxAlternatives = AcceptWaveform = PartialResult = Result = __init__\n"
        "    def FinalResult(self): return '{}'\n"
        f"    def {step}(self, *more, **options): os.kill(os.getpid(), 9)\n"
        "KaldiRecognizer = SetLogLevel = lambda *more: more[1:] and Model()\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(Path("stand_in").absolute()))
    with pytest.raises(vtln.VtlnError, match="Vosk was killed, most likely for lack of memory"):
        vtln.adapt(make_vosk(Path("model")), recordings, "out")
    assert not Path("out").exists()


def real_folder(shared, keys, target, transcripts=None):
    """Link utterances of speechocean762, named like 0001-000010011, into a subfolder for each speaker."""
    for key in keys:
        speaker, name = key.split("-")
        (target / speaker).mkdir(parents=True, exist_ok=True)
        (target / speaker / f"{name}.flac").symlink_to(shared / f"speechocean762/WAVE/SPEAKER{speaker}/{name}.flac")
        if transcripts:
            (target / speaker / f"{name}.txt").write_text(transcripts[key])
    return target


def test_a_model_of_men_is_warped_for_real_children(shared, tmp_path):
    children = shared / "kaldi-reference/data/children"
    keys = read_lines(children / "digits.list")
    speech = real_folder(shared, keys, tmp_path / "speech", read_map(children / "text"))
    result = vtln.adapt(shared / "vosk/men", speech, tmp_path / "out", graph=shared / "vosk/men/graph/HCLG_digits.fst")
    assert result.helped and 0.82 <= result.warp <= 0.9  # measured: 0.86
    assert result.errors.after <= 18.9 and result.errors.before >= 19.2  # 17.9 and 20.3
    assert json.loads((tmp_path / "out/warp_model.json").read_text())["warp"] == result.warp
    assert list(read_map(tmp_path / "out/spk2warp")) == sorted(path.name for path in speech.iterdir())


def test_a_model_of_adults_is_left_alone_for_real_adults(shared, tmp_path):
    adults = read_lines(shared / "kaldi-reference/data/held_out_adults.list")[:10]
    keys = [f"{adult}-{min(shared.glob(f'speechocean762/WAVE/SPEAKER{adult}/*.flac')).stem}" for adult in adults]
    result = vtln.adapt(shared / "vosk/adults", real_folder(shared, keys, tmp_path / "speech"), tmp_path / "out")
    assert not result.helped and result.score.low <= 0
    assert contents(shared / "vosk/adults").items() <= contents(tmp_path / "out").items()
