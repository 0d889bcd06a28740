"""`adapt` on GMM systems, with synthetic speech."""

import json
import shlex
import shutil
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
from benchmark import word_error_rate
from running import bash, cli, contents, succeed
from scipy.signal import resample_poly

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.adaptation import cross_validation as check
from kaldi_vtlnlt.adaptation import gmm as adaptation
from kaldi_vtlnlt.adaptation import gmm_passes as passes
from kaldi_vtlnlt.adaptation.gmm import GmmAdapter
from kaldi_vtlnlt.adaptation.gmm_passes import GmmPasses
from kaldi_vtlnlt.adaptation.gmm_system import GmmSystem
from kaldi_vtlnlt.audio.samples import decode_audio
from kaldi_vtlnlt.kaldi.data.recordings import load_recording
from kaldi_vtlnlt.kaldi.tables.reading import read_numbers
from kaldi_vtlnlt.support.textfile import read_lines, read_map, write_lines, write_map


def subset(keys, target):
    write_lines(f"{target}.list", keys)
    vtln.subset_data("data/children", f"{target}.list", target)
    return target


def assert_near(warps, true_warps, tolerance=0.06):
    assert warps.keys() == true_warps.keys()
    assert all(abs(warps[speaker] - true_warps[speaker]) < tolerance for speaker in warps)


def assert_identity(out):
    for table in ("trans.1", "raw_trans.1"):
        for _, transform in vtln.read_matrices(f"ark:{out}/{table}"):
            np.testing.assert_allclose(transform, np.eye(*transform.shape), atol=1e-4)
    assert set(read_numbers(f"{out}/spk2warp").values()) == {1}


def test_a_sat_system_with_nothing_named(kaldi_files, tmp_path):
    vtln.subset_data("data/children", "data/children/adapt.list", tmp_path / "data")
    out = tmp_path / "out"
    result = cli("adapt", "exp/tri_sat", tmp_path / "data", out)
    assert result.stdout.count("95% interval") == 2 and "speaker-independent" in result.stdout
    assert result.stdout.startswith("Better.")
    assert "warning" not in result.stderr and ".scratch" not in result.stderr
    record = json.loads((out / "adapt.json").read_text())
    assert (record["version"], record["helped"], record["kind"]) == (1, True, "gmm")
    assert "Better." in (out / "report.html").read_text()
    assert_near(read_numbers(out / "spk2warp"), read_numbers("data/children/spk2true_warp"))
    assert word_error_rate(tmp_path, "digits", "tri_sat", transform_dir=out) < 10  # unadapted, about 70


@pytest.mark.parametrize("is_transcribed", [False, True])
def test_no_fold_is_tested_on_what_it_adapted_on_and_the_result_uses_all(
    kaldi_files, tmp_path, monkeypatch, is_transcribed
):
    adapted_on, tested_on = {}, []
    real_fit, real_recognise = GmmAdapter.fit_segments, GmmPasses.recognise

    def fit_segments(self, segments, held_out):
        fit = real_fit(self, segments, held_out)
        adapted_on[fit.system] = {segment.key for segment in segments}
        assert set(fit.alignments.labels) <= adapted_on[fit.system] and fit.has_new_means == is_transcribed
        return fit

    def recognise(self, segments, system, graph):
        tested_on.extend(segment.key for segment in segments)
        assert not adapted_on[system] & {segment.key for segment in segments}
        return real_recognise(self, segments, system, graph)

    monkeypatch.setattr(GmmAdapter, "fit_segments", fit_segments)
    monkeypatch.setattr(GmmPasses, "recognise", recognise)
    keys = [key for key in read_map("data/children/text") if key.startswith("child001")]
    data = subset(keys, tmp_path / "data")
    if not is_transcribed:
        (data / "text").unlink()
    result = vtln.adapt("exp/mono", data, tmp_path / "out", nj=1)
    assert sorted(tested_on) == keys and list(adapted_on.values())[-1] == set(keys)
    assert result.helped and (result.errors is not None) == is_transcribed
    assert_near(result.warps, {"child001": 0.73})
    assert (tmp_path / "out/final.mdl").exists() == is_transcribed  # only transcribed speech moves the means
    if not is_transcribed:
        assert "WER: not measured" in str(result) and f"{data}/text" in str(result) and ".txt" not in str(result)


def test_without_a_graph_no_held_out_transcript_is_in_the_unigram(kaldi_files_copy, monkeypatch):
    Path("exp/mono/HCLG_digits.fst").unlink()
    counted_in, graph_of = {}, {}
    real_unigram, real_recognise = GmmSystem.unigram_graph, GmmPasses.recognise

    def unigram_graph(self, counted, *more):
        graph = real_unigram(self, counted, *more)
        counted_in[graph] = {utterance.key for utterance in counted}
        return graph

    def recognise(self, segments, system, graph):
        graph_of.update((segment.key, graph) for segment in segments)
        assert all((graph, segment.key) in self._hypotheses for segment in segments)  # the baseline had this graph too
        return real_recognise(self, segments, system, graph)

    monkeypatch.setattr(GmmSystem, "unigram_graph", unigram_graph)
    monkeypatch.setattr(GmmPasses, "recognise", recognise)
    keys = list(read_map("data/children/text"))[:4]
    vtln.adapt("exp/mono", subset(keys, "few"), "out", nj=1)
    assert {key: counted_in[graph] for key, graph in graph_of.items()} == {key: set(keys) - {key} for key in keys}


def test_the_model_that_is_written_is_the_one_that_was_tested(kaldi_files_copy, monkeypatch):
    """Each fold has under 30 s of the speaker, and all the speech has more."""
    tested = []
    real_recognise = GmmPasses.recognise

    def recognise(self, segments, system, graph):
        tested.append(system.model.gmms.means)
        return real_recognise(self, segments, system, graph)

    monkeypatch.setattr(GmmPasses, "recognise", recognise)
    data = subset(list(read_map("data/children/text"))[:36], Path("data/one"))
    for name in ("text", "spk2utt", "cmvn.scp"):
        (data / name).unlink()
    write_map(data / "utt2spk", dict.fromkeys(read_map(data / "feats.scp"), "child"))
    vtln.adapt("exp/tri_sat", data, "out", nj=1, write_anyway=True)
    assert tested and all(np.array_equal(means, vtln.read_model("out/final.mdl").gmms.means) for means in tested)


def test_means_that_no_fold_could_test_are_not_written(kaldi_files_copy):
    """The only transcript is of a speaker whose one utterance is too short to be split into folds."""
    text = read_map("data/children/text")
    features = dict(vtln.read_matrices("scp:data/children/feats.scp"))
    untranscribed = {key: features[key] for key in list(text)[:5]}
    word = min((key for key in text if key.startswith("child004")), key=lambda key: len(features[key]))
    Path("few").mkdir()
    vtln.write_matrices("ark,scp:few/feats.ark,few/feats.scp", [*untranscribed.items(), (word, features[word][:95])])
    write_map("few/utt2spk", {key: key[:8] for key in [*untranscribed, word]})
    write_map("few/text", {word: text[word].split()[0]})
    vtln.adapt("exp/mono", "few", "out", nj=1, write_anyway=True)
    assert not json.loads(Path("out/adapt.json").read_text())["group_means"]


@pytest.mark.parametrize(("system", "group_means"), [("tri_lda", "false"), ("tri_sat", "true")])
def test_the_printed_command_runs_as_it_stands(kaldi_files_copy, kaldi_scripts, system, group_means):
    kaldi_scripts()
    Path("local").mkdir()
    Path("local/score.sh").write_text("#!/bin/sh\n")
    Path("local/score.sh").chmod(0o755)
    data = subset(read_lines("data/children/adapt.list")[:10], "data/few")
    printed = cli("adapt", f"--group-means={group_means}", f"exp/{system}", data, "out").stderr.partition("Next: ")[2]
    bash(printed)
    assert Path(shlex.split(printed)[-1], "lat.1.gz").stat().st_size > 1000


def test_a_command_is_printed_only_for_a_change_and_names_the_graph(kaldi_files_copy):
    keys = read_lines("data/children/adapt.list")
    assert "steps/decode.sh" not in cli("adapt", "exp/tri_sat", subset(keys[:1], "one"), "out").stderr
    command = cli("adapt", "exp/tri_sat", subset(keys[:10], "few"), "out").stderr.partition("Next: ")[2]
    graph_dir = Path(shlex.split(command)[-3])
    assert (graph_dir / "HCLG.fst").samefile("exp/tri_sat/HCLG_digits.fst") and (graph_dir / "words.txt").exists()

    shutil.copytree(graph_dir, "graph")
    assert " graph few " in cli("adapt", "--graph=graph", "exp/tri_sat", "few", "out").stderr
    assert not Path("out/graph").exists()


def test_adapt_works_beside_pynini_and_other_commands_say_why_they_cannot(kaldi_files_copy):
    """Our kaldifst must not be imported beside pynini, which a module of its compiled part's name stands for here."""
    subset(read_lines("data/children/adapt.list")[:5], "few")
    code = """
import logging, sys, types
sys.modules["_pynini"] = types.ModuleType("_pynini")
import kaldi_vtlnlt as vtln
logging.basicConfig(level=logging.INFO, stream=sys.stdout)
print(vtln.adapt("exp/mono", "few", "out", nj=2))
for call in (lambda: vtln.adapt("exp/mono", "absent", "out"), lambda: vtln.align("few", "data/lang", "exp/mono", "a")):
    try:
        call()
    except vtln.VtlnError as error:
        print("error:", error)
assert "kaldifst" not in sys.modules"""
    said = succeed([sys.executable, "-c", code]).stdout
    assert "Warps for" in said and "Better." in said and "error: absent" in said and "error: pynini" in said


def test_the_check_stops_once_the_answer_is_clear(kaldi_files, tmp_path, monkeypatch):
    monkeypatch.setattr(check, "_ROUND_SECONDS", 25)
    assert vtln.adapt("exp/mono", "data/children", tmp_path, nj=1).helped
    assert json.loads((tmp_path / "adapt.json").read_text())["check"]["pieces"] == 48 / 3


def test_a_large_model_is_tested_on_less_speech_and_only_a_change_is_better(kaldi_files, tmp_path, monkeypatch):
    monkeypatch.setattr(passes, "_LARGE_MODEL", 0)
    monkeypatch.setattr(check, "_ROUND_SECONDS", 25)
    monkeypatch.setattr(check, "_FOLD_SECONDS", 15)
    result = vtln.adapt("exp/mono", "data/children", tmp_path / "out", nj=1)
    assert result.helped and "transcribe" not in str(result)
    assert json.loads((tmp_path / "out/adapt.json").read_text())["check"]["pieces"] < 48 / 3

    monkeypatch.setattr(GmmAdapter, "fit_segments", lambda self, segments, _: self.passes.identity(segments))
    assert not vtln.adapt("exp/mono", "data/children", tmp_path / "unchanged", nj=1).helped


def test_write_anyway_writes_what_the_check_cannot_show(kaldi_files, tmp_path):
    data = subset(list(read_map("data/children/text"))[:1], tmp_path / "one")
    result = vtln.adapt("exp/mono", data, tmp_path / "out", write_anyway=True)
    assert (result.helped, result.outcome) == (False, "cannot tell") and "may be worse" in str(result)
    assert_near(result.warps, {"child001": 0.73})


def test_shrunken_features_do_not_score(kaldi_files, tmp_path, monkeypatch):
    def shrink(self, segments, held_out):
        system = replace(self.passes.baseline, speaker_transforms={"child004": 0.5 * np.eye(39, dtype=np.float32)})
        return self.passes.identity(segments)._replace(system=system)

    monkeypatch.setattr(GmmAdapter, "fit_segments", shrink)
    data = subset([key for key in read_map("data/children/text") if key.startswith("child004")], tmp_path / "data")
    (data / "text").unlink()
    result = vtln.adapt("exp/mono", data, tmp_path / "out", nj=1)
    assert not result.helped and result.score.after < result.score.before
    assert "No gain." in str(result)
    assert_identity(tmp_path / "out")


def test_no_gain_decodes_no_more_than_the_check(kaldi_files, tmp_path, monkeypatch):
    decoded = []
    real_decode = passes.decode_speakers

    def decode(system, speakers, *more, **options):
        decoded.extend(utterance.key for speaker in speakers for utterance in speaker.utterances)
        return real_decode(system, speakers, *more, **options)

    monkeypatch.setattr(passes, "decode_speakers", decode)
    monkeypatch.setattr(adaptation, "SAMPLE_SECONDS", 1)
    monkeypatch.setattr(GmmAdapter, "fit_segments", lambda self, segments, _: self.passes.identity(segments))
    assert not vtln.adapt("exp/tri_lda", "data/children", tmp_path / "out", nj=1).helped
    checked = json.loads((tmp_path / "out/adapt.json").read_text())["check"]["pieces"]
    assert len(decoded) == 2 * checked < 20  # before and after; the directory has 48 utterances
    assert_identity(tmp_path / "out")
    assert len(read_numbers(tmp_path / "out/spk2warp")) == 4


def test_hours_of_a_speaker_cost_no_more_than_minutes(kaldi_files_copy, monkeypatch):
    features = np.concatenate([matrix for key, matrix in vtln.read_matrices("scp:data/children/feats.scp")][:12])
    hours = np.tile(features, (2 * 360_000 // len(features), 1))
    Path("long").mkdir()
    vtln.write_matrices("ark,scp:long/feats.ark,long/feats.scp", [("child001-all", hours)])
    write_map("long/utt2spk", {"child001-all": "child001"})
    shutil.copy("data/children/cmvn.scp", "long")
    monkeypatch.setattr(adaptation, "SAMPLE_SECONDS", 20)
    monkeypatch.setattr(adaptation, "SPEAKER_SECONDS", 40)
    vtln.adapt("exp/mono", subset(read_lines("data/children/adapt.list")[:2], "few"), "out")  # loads the libraries

    tracemalloc.start()
    result = vtln.adapt("exp/mono", "long", "out", nj=1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < hours.nbytes
    assert_near(result.warps, {"child001": 0.73})


def test_speakers_with_one_short_recording(kaldi_files, tmp_path):
    keys = list(read_map("data/children/text"))[:24]
    data = subset(keys, tmp_path / "data")
    for name in ("spk2utt", "cmvn.scp"):
        (data / name).unlink()
    write_map(data / "utt2spk", {key: key for key in keys})
    result = vtln.adapt("exp/mono", data, tmp_path / "out", nj=1)
    assert result.errors.before > 30 and set(result.warps) == set(keys)
    assert result.helped

    alone = vtln.adapt("exp/tri_sat", subset(keys[:1], tmp_path / "one"), tmp_path / "out", nj=1)
    assert not alone.helped and "too little speech" in str(alone)
    assert (tmp_path / "out/final.mdl").read_bytes() == Path("exp/tri_sat/final.alimdl").read_bytes()
    assert_identity(tmp_path / "out")


def test_with_no_graph_one_is_built_and_wrong_transcripts_are_decoded(kaldi_files_copy, caplog, monkeypatch):
    monkeypatch.setattr("kaldi_vtlnlt.importers.times._MAX_PHONES_PER_SECOND", 50)  # so that the aligner gets the text
    monkeypatch.setattr("kaldi_vtlnlt.adaptation.validation._SIGNIFICANCE_LEVEL", 0)  # as outside the sample
    Path("exp/mono/HCLG_digits.fst").unlink()
    text = read_map("data/children/text")
    data = subset(list(text)[:8], Path("few"))
    write_map("few/text", dict(list(text.items())[:6]) | {list(text)[6]: "seven " * 10 + "gazillion"})
    assert vtln.adapt("exp/mono", data, "exp/mono/adapted", nj=1).helped
    assert "gazillion" in caplog.text
    assert f"so they were decoded (1): {list(text)[6]}" in caplog.text
    (data / "text").unlink()
    with pytest.raises(vtln.VtlnError, match="Pass one with --graph"):
        vtln.adapt("exp/mono", data, "out")


def test_a_folder_of_long_recordings(voices, tmp_path):
    """One file for each child, in stereo at 22 kHz. One of them has no transcript."""
    wav_scp, text = read_map("corpus/test/wav.scp"), read_map("corpus/test/text")
    for speaker, line in read_map("corpus/test/spk2utt").items():
        keys = line.split() * 2
        samples = np.concatenate([decode_audio(load_recording(wav_scp[key]).data)[0][:, 0] for key in keys])
        assert len(samples) > 30 * 16000
        samples = resample_poly(samples / 40000, 441, 320)
        folder = tmp_path / "my class" / speaker
        folder.mkdir(parents=True)
        soundfile.write(folder / "take 1.WAV", np.column_stack([0 * samples, samples]), 22050)
        if speaker != "child002":
            (folder / "take 1.txt").write_text("\n".join(f"{text[key].capitalize()}." for key in keys), "utf-8-sig")

    out = tmp_path / "new out"
    result = vtln.adapt("mono", tmp_path / "my class", out, lang="lang", graph="graph", nj=1)
    assert result.helped and result.errors.after < result.errors.before / 2
    assert_near(result.warps, voices, tolerance=0.08)
    # The new features are where their table says, and the transforms fit them.
    vtln.decode("graph", out / "data", "mono", tmp_path / "decode", transform_dir=out)
    assert vtln.score(out / "data", tmp_path / "decode/hyp.txt").wer < result.errors.before / 2


def test_outputs_are_replaced_whole_and_do_not_depend_on_the_jobs(kaldi_files_copy):
    subset(read_lines("data/children/adapt.list")[2:8], "few")
    vtln.adapt("exp/mono", "few", "out", nj=1)
    first = contents("out")
    Path("out/notes").write_text("mine")
    vtln.adapt("exp/mono", "few", "out", nj=2)
    assert contents("out") == first | {"notes": b"mine"}


def test_refusals(kaldi_files_copy):
    shutil.copytree("data/lang", "elsewhere/lang")
    before = contents(".")
    for message, arguments, options in [
        ("is the input", ("exp/mono", "data/children", "exp/mono"), {}),
        ("or contains it", ("exp/mono", "data/children", "data"), {}),
        ("not an earlier output", ("exp/mono", "data/children", "elsewhere"), {}),
        ("no such directory", ("exp/mono", "nowhere", "out"), {}),
        ("no audio or video", ("exp/mono", "conf", "out"), {}),
        ("not a model directory", ("data/children", "exp/mono", "out"), {}),
        ("not a lang directory", ("exp/mono", "data/children", "out"), {"lang": "conf"}),
        ("there is no", ("exp/mono", "data/children", "out"), {"graph": "conf"}),
        (
            "exp/mono/HCLG_digits.fst|graph is",
            ("exp/tri_lda", "data/children", "out"),
            {"graph": "exp/mono/HCLG_digits.fst"},
        ),
    ]:
        with pytest.raises(vtln.VtlnError, match=message):
            vtln.adapt(*arguments, **options)
    assert contents(".") == before
