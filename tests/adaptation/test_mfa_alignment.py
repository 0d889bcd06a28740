"""The command that `adapt` prints for Montreal Forced Aligner (MFA), and what it reports of the alignments."""

import csv
import json
import logging
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from mfa_files import (
    CHILDREN,
    DICTIONARY,
    MODEL,
    members,
    model_folder,
    sentence,
    write_recording,
    write_session,
    write_textgrid,
)
from praatio import textgrid
from running import ROOT, bash, cli, contents, succeed

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.adaptation.mfa_boundaries import boundary_shifts
from kaldi_vtlnlt.evaluation.spectrogram import Interval, _shades
from kaldi_vtlnlt.importers.mfa import MfaCorpus
from kaldi_vtlnlt.support.textfile import read_map

MANUAL = re.findall(r"^```sh\n(.*?)^```", (ROOT / "docs/mfa.md").read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def example(word):
    (block,) = (block for block in MANUAL if word in block)
    return block


def mock_downloads():
    """Store our model and dictionary under the names in the manual, and give the dictionary's path."""
    for source, name in ((MODEL, "acoustic/english_us_arpa.zip"), (DICTIONARY, "dictionary/english_us_arpa.dict")):
        path = Path("mfa/pretrained_models", name).absolute()
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, path)
    return path


def intervals(path, tier):
    return [Interval(*entry) for entry in textgrid.openTextgrid(str(path), False).getTier(tier).entries]


def well_placed(directory):
    """Give the share of the words' boundaries within 20 ms of the truth. An utterance that fails has none."""

    def boundaries(file):
        return np.array([word[:2] for word in intervals(file, "words")])

    are_right = []
    for file in Path("truth").glob("*/*.TextGrid"):
        truth, found = boundaries(file) * 16000 / 20000, Path(directory, file.relative_to("truth"))
        errors = np.abs(boundaries(found) - truth) if found.exists() else np.ones_like(truth)
        are_right += (errors < 0.02).ravel().tolist()
    return np.mean(are_right)


def mean_score(directory):
    with open(f"{directory}/alignment_reference_evaluation.csv") as table:
        return np.mean([float(row["alignment_score"]) for row in csv.DictReader(table) if row["alignment_score"]])


def test_the_manuals_examples_place_words_better_after_an_earlier_alignment(mfa):
    """The children are the men's voice played faster, so the men's true boundaries give theirs exactly."""
    cli("prepare-demo", "--adults=4", "--children=1", "--utterances=10", "--seed=5", "demo")
    for key, path in read_map("demo/train/wav.scp").items():
        for corpus, rate in (("men", 16000), ("corpus", 20000)):
            file = Path(corpus, key.split("-")[0], f"{key}.wav")
            write_recording(file, soundfile.read(path)[0], read_map("demo/train/text")[key], rate)
    dictionary = mock_downloads()

    adapt, align = example("--dictionary=english_us_arpa").splitlines()
    result = bash(adapt)
    assert result.stdout.startswith("Better")
    printed = result.stderr.partition("Next: ")[2].strip()
    assert printed == align.replace("corpus english_us_arpa", f"{Path.cwd()}/corpus {dictionary}")
    succeed(["mfa", "align", "men", DICTIONARY, MODEL, "truth", "--num_jobs=1"])
    for file in Path("truth").glob("*/*.TextGrid"):
        tiers = {
            name: [(0.8 * start, 0.8 * end, label) for start, end, label in intervals(file, name)]
            for name in ("words", "phones")
        }
        Path("corrected", file.parent.name).mkdir(parents=True, exist_ok=True)
        write_textgrid(Path("corrected", file.relative_to("truth")), tiers)
    score_before, score_after = example("--reference_directory").splitlines()
    bash(score_before)
    bash(printed)
    assert well_placed("textgrids") > 0.8 and well_placed("before") < 0.5
    bash(score_after)
    assert mean_score("after") < mean_score("before")
    for name in ("final.alimdl", "lda.mat"):  # so MFA aligns with the directory as with the original
        assert Path("out", name).read_bytes() == members(MODEL)[name]

    # MFA 3.3 has one pass, so its boundaries move as ours do.
    files = [file.relative_to("before") for file in Path("before").glob("*/*.TextGrid")]
    pairs = [[intervals(directory / file, "phones") for directory in ("before", "textgrids")] for file in files]
    shifts = np.concatenate([boundary_shifts(*pair) for pair in pairs])
    ours = json.loads(Path("out/adapt.json").read_text())["alignment"]
    assert ours["moved"] / ours["boundaries"] == pytest.approx(np.mean(np.abs(shifts) > 0.021), abs=0.1)


def test_the_printed_command_for_a_model_folder_after_an_earlier_alignment(mfa34):
    for child in (3, 4):
        for number in range(1, 7):
            write_recording(f"my corpus/kid{child}_{number}.wav", *sentence(child, number))
    model_folder("english", ["english_uk", "english_us"])
    succeed(["mfa", "align_hf", "--dialect", "english_us", "my corpus", "english", "earlier"])

    result = cli("adapt", "--speaker-in-name=NAME_*", "--dictionary=english_us", "english", "my corpus", "out")
    printed = result.stderr.partition("Next: ")[2].strip()
    options = "--clean --speaker_characters 4 --dialect english_us"
    assert printed == f"mfa align_hf {options} '{Path.cwd()}/my corpus' out/model textgrids"
    assert "2 speakers" in bash(printed).stderr
    earlier, adapted = contents("earlier"), contents("textgrids")
    assert sum(adapted[name] != earlier.get(name) for name in adapted if name.endswith(".TextGrid")) >= 10


@pytest.mark.parametrize(
    ("names", "pattern", "option"),
    [
        (["ann/1", "bo/1"], None, ""),
        (["a/ann/1", "a/bo/1"], "NAME/*", ""),
        (["ann_1", "bob_1"], "3", "3"),
        (["ann_1", "ann_2", "beth_1"], "NAME_*", "4"),
        (["x_ann_1", "y_ann_1", "x_bo_1"], "*_NAME_*", "prosodylab"),
        (["1-ann", "2-ann", "1-bo"], "*-NAME", None),
    ],
)
def test_the_speakers_are_translated_into_mfas_option(names, pattern, option):
    for name in names:
        write_recording(f"corpus/{name}.wav", np.zeros(10), "one")
    assert MfaCorpus.find(Path("corpus"), pattern).speaker_characters == option


def test_a_corpus_that_mfa_cannot_read_goes_to_the_general_reader():
    write_recording("corpus/ann.wav", np.zeros(10))
    Path("corpus/ann.srt").touch()
    assert MfaCorpus.find(Path("corpus"), None) is None


def test_the_verdict_and_the_report_lead_with_the_alignment(caplog):
    caplog.set_level(logging.INFO)
    shutil.copytree(CHILDREN / "child004", "corpus/ann", copy_function=shutil.copyfile)
    Path("corpus/ann").chmod(0o755)
    write_session("corpus/talk.wav", [("Teacher", 1, 1), ("ann", 4, 4)])
    Path("corpus/ann/002.lab").write_text("seven " * 40)
    Path("corpus/ann/003.lab").write_text(f"{sentence(4, 3)[1]} wug <b> wug & blick")
    Path("corpus/ann/004.lab").write_bytes("z\xe9ro".encode("latin-1"))
    Path("corpus/ann/lost.lab").write_text("one")
    Path("textgrids").mkdir()
    verdict = vtln.adapt(MODEL, "corpus", "out", dictionary=DICTIONARY, write_anyway=True).verdict

    assert verdict.index("moved by more than 20 ms") < verdict.index("WER")
    assert re.search("fail to align.*corpus/ann/002.flac", verdict)
    assert re.search("Teacher.*will get this model too", verdict) and "overwrites the files in textgrids" in verdict
    assert re.search("004.lab is not used: it is not UTF-8", caplog.text)
    assert re.search("no recording of the same name.*ann/lost.lab", caplog.text)
    assert Path("out/oovs.txt").read_text() == "wug\t2\nblick\t1\n"
    with open("out/alignments.csv") as table:
        rows = list(csv.DictReader(table))
    fits = [float(row["log_likelihood"]) for row in rows if not row["problem"]]
    assert len(rows) == 11 and rows[0]["problem"] and rows[1]["problem"] and fits == sorted(fits)
    report = Path("out/report.html").read_text()
    assert report.index("data:image/png") < report.index("To check in Praat") < report.index("Each speaker")
    assert "&lt;b&gt; wug" in report


def alignment_rows():
    with open("out/alignments.csv") as table:
        return {Path(row["file"]).stem: row for row in csv.DictReader(table)}


def test_files_that_get_no_alignment_are_listed_with_the_reason():
    for number, name in enumerate(("good", "fine", "right", "damaged", "latin", "nonwords"), 1):
        write_recording(f"corpus/{name}.flac", *sentence(1, number))
    write_recording("corpus/untranscribed.flac", sentence(1, 7)[0])
    Path("corpus/damaged.flac").write_bytes(b"fLaC")
    Path("corpus/latin.lab").write_bytes(b"z\xe9ro")
    Path("corpus/nonwords.lab").write_text("one wug blick")
    verdict = vtln.adapt(MODEL, "corpus", "out", dictionary=DICTIONARY, write_anyway=True).verdict

    rows = alignment_rows()
    assert {name for name in rows if not rows[name]["problem"]} == {"good", "fine", "right"} and len(rows) == 6
    for name, cause in (("damaged", "audio cannot be read"), ("latin", "cannot read its transcript")):
        assert cause in rows[name]["problem"] and re.search(f"{cause}.*{name}.flac", verdict)
    assert "lacks most of the words" in rows["nonwords"]["problem"] and re.search("OOV.*nonwords.flac", verdict)
    assert "Every utterance" not in verdict and "fail to align" not in verdict


def story(child, repeats=2):
    """Join a child's sentences into one recording of over 30 s, and give its samples and its words."""
    samples, words = zip(*(sentence(child, number) for number in [*range(1, 11)] * repeats), strict=True)
    assert sum(map(len, samples)) > 30 * 16000
    return np.concatenate(samples), " ".join(words)


def test_a_long_recording_is_drawn_at_the_time_of_its_first_words():
    samples, words = story(1)
    silence = np.random.default_rng(0).normal(scale=1e-4, size=35 * 16000)
    write_recording("corpus/story.wav", np.concatenate([silence, samples]), words)
    vtln.adapt(MODEL, "corpus", "out", dictionary=DICTIONARY, write_anyway=True)
    report = Path("out/report.html").read_text()
    assert "Spectrogram" in report and ">36.00 s<" in report and re.search(r"story.wav from 3[45]\.\d s", report)


def test_a_long_recording_must_align_with_its_whole_transcript():
    write_recording("corpus/ann/good.wav", *story(1))
    samples, words = story(2)
    write_recording("corpus/bo/half.wav", samples, f"{story(3)[1]} {words}")
    verdict = vtln.adapt(MODEL, "corpus", "out", dictionary=DICTIONARY, write_anyway=True).verdict
    rows = alignment_rows()
    assert "does not align" in rows["half"]["problem"] and not rows["good"]["problem"]
    assert re.search("fail to align.*half.wav", verdict) and "Only the start" not in verdict


def test_the_verdict_claims_only_what_was_checked(monkeypatch):
    def verdict():
        return vtln.adapt(MODEL, "corpus", "out", dictionary=DICTIONARY, write_anyway=True).verdict

    write_recording("corpus/first.wav", *story(1))
    assert "Every utterance aligns" in verdict()
    write_recording("corpus/second.wav", *story(2))
    monkeypatch.setattr("kaldi_vtlnlt.adaptation.gmm.SPEAKER_SECONDS", 1.0)
    monkeypatch.setattr("kaldi_vtlnlt.adaptation.sampling.TRANSCRIBED_SECONDS", 10.0)
    limited = verdict()
    assert re.search("Only the start.*first.wav", limited) and re.search("Not checked.*1 other", limited)
    assert "Every utterance" not in limited


def test_boundaries_are_compared_across_pauses_and_other_pronunciations():
    before = [Interval(0, 1, "a"), Interval(1, 2, "b"), Interval(2, 3, "c"), Interval(3, 4, "d")]
    after = [Interval(0, 0.5, "a"), Interval(1, 2, "b"), Interval(2, 3.25, "x"), Interval(3.25, 4, "d")]
    assert boundary_shifts(before, after).tolist() == [0, -0.5, 0, 0, 0.25, 0]


def test_a_tone_is_darkest_at_its_frequency():
    shades = _shades(1000 * np.sin(2 * np.pi * 2000 * np.arange(1600) / 16000), 16000)
    assert shades[::-1, 25].argmin() * 8000 / (len(shades) - 1) == 2000


def write_child(folder, child, words=None):
    for number in range(1, 5):
        samples, spoken = sentence(child, number)
        write_recording(f"{folder}/{number}.wav", samples, words or spoken)


def adapt_anyway(corpus, model=MODEL, dictionary=DICTIONARY):
    return vtln.adapt(model, corpus, "out", dictionary=dictionary, write_anyway=True, nj=1)


def test_no_command_is_printed_that_makes_mfa_delete_the_corpus(monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    monkeypatch.setenv("MFA_ROOT_DIR", str(Path.cwd()))
    write_child("kids/ann", 4)
    assert f"would delete everything in {Path.cwd()}/kids" in adapt_anyway("kids").verdict
    assert "Next:" not in caplog.text


def test_the_printed_corpus_is_never_two_dots_which_would_make_mfa_empty_its_parent(monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    write_child("kids/ann", 4)
    corpus = Path("kids").resolve()
    Path("kids/analysis").mkdir()
    monkeypatch.chdir("kids/analysis")
    adapt_anyway("..")
    assert f"Next: mfa align --clean {corpus} " in caplog.text


def test_a_speaker_without_usable_transcripts_is_named_and_does_not_move_the_warp():
    write_child("kids/ann", 4)
    alone = adapt_anyway("kids")
    write_child("kids/bo", 1, words="wug blick")
    both = adapt_anyway("kids")
    assert "speakers were set aside: bo. The model was not adapted to them" in both.verdict
    assert "only one speaker" in alone.verdict and "only one speaker" not in both.verdict
    assert abs(both.warps["bo"] - both.warps["ann"]) > 0.05 and both.warp == alone.warp


def test_a_corpus_of_oov_words_is_told_how_to_list_them():
    write_child("kids/ann", 4, words="wug blick")
    with pytest.raises(vtln.VtlnError, match=r"--dry-run.*oovs\.txt"):
        adapt_anyway("kids")
    vtln.adapt(MODEL, "kids", "out", dictionary=DICTIONARY, dry_run=True)
    assert Path("out/oovs.txt").read_text().split() == ["wug", "4", "blick", "4"]


@pytest.mark.parametrize(("dialect", "is_advised"), [("english", False), ("english_us", True)])
def test_a_dialect_is_advised_only_if_it_selects_one_dictionary(dialect, is_advised):
    write_child("kids/ann", 4)
    model_folder("model", ["english", "english_us"])
    verdict = vtln.adapt("model", "kids", "out", dictionary=dialect, nj=1).verdict
    assert "Give MFA" in verdict and (f"--dialect {dialect}." in verdict) == is_advised
