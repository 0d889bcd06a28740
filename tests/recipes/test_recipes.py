import csv
import json
import os
import re
import shutil
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from running import ROOT, bash, run, succeed
from tidigits import write_corpus

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.support.textfile import read_lines, read_map, write_map

DEMO = ROOT / "recipes/demo/run.sh"


def errors_by_cell(work):
    with open(work / "results/results.csv") as stream:
        return {(row["system"], row["amount"]): int(row["errors"]) for row in csv.DictReader(stream)}


def modified(path):
    return path.stat().st_mtime_ns


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The demo from another directory: stopped after training, failing for want of its model, and then finished."""
    home = tmp_path_factory.mktemp("demo")
    work = home / "a work dir"
    command = [DEMO, "--engine", "embedded", "--work-dir", work.name, "--rows", "warp", "--amounts", "all"]
    succeed([*command, "--stop-stage=2"], cwd=home)
    assert not (work / "exp/kaldi/decode").exists()

    model = work / "exp/kaldi/mono/final.mdl"
    trained = modified(model)
    model.rename(work / "hidden")
    failure = run(command, cwd=home)
    assert failure.returncode == 1
    assert "Stage 4" not in failure.stderr
    log = Path(re.search("Its log is (.*)", failure.stderr)[1])
    assert "final.mdl: no such file" in log.read_text()
    (work / "hidden").rename(model)

    printed = succeed(command, cwd=home).stdout
    assert modified(model) == trained  # by neither the stages nor the comparison
    return work, printed


def test_the_demo_finds_the_true_warps(demo):
    work, printed = demo
    assert "The speech is synthetic" in printed
    assert float(re.search("Mean absolute error of the warp: (.*)", printed)[1]) < 0.03
    errors = errors_by_cell(work)
    assert errors["warp", "all"] < errors["none", "0"] / 3


def test_the_demo_ends_with_its_errors_and_its_report(demo):
    work, printed = demo
    sentence = printed.splitlines()[-1]
    before, after, report = re.search(r"made (\d+) errors .* and (\d+) .* the report is (.*)", sentence).groups()
    errors = errors_by_cell(work)
    assert int(before) == errors["none", "0"]
    # Stage 6 transforms the stored MFCCs, and the table's row the model's input: two ways to the same features.
    assert int(after) == errors["warp", "all"]
    assert Path(report).samefile(work / "results/report.html")
    assert "seconds of adaptation speech" in Path(report).read_text()


def test_the_demo_runs_adapt_on_a_folder_of_recordings(demo):
    work, printed = demo
    assert len(list(work.glob("recordings/*/*.txt"))) == len(list(work.glob("recordings/*/*.wav"))) == 50
    record = json.loads((work / "exp/adapted/adapt.json").read_text())
    assert record["helped"] and record["verdict"][0] in printed


def test_the_commands_of_the_stages_can_be_pasted(demo):
    work, _ = demo
    stages = re.findall(r"^if begin_stage [456] .*?\n(.*?)^fi$", DEMO.read_text(), re.DOTALL | re.MULTILINE)
    commands = re.sub(r" *step \w+ \\\n", "", "".join(stages))
    assert "kaldi-vtlnlt estimate" in commands
    assert "local/transform_feats.sh" in commands
    result = work / "exp/kaldi/decode_warped/digits/wer"
    expected = result.read_text()
    result.unlink()
    bash("set +u; . ./path.sh\n" + commands, cwd=work)
    assert result.read_text() == expected


def test_a_later_run_adds_rows_and_stage_7_repeats_no_decode(demo):
    work, _ = demo
    hypotheses = work / "exp/kaldi/decode/warp/all/digits/hyp.txt"
    decoded = modified(hypotheses)
    succeed(
        [DEMO, "--engine=embedded", "--work-dir", work, "--stage=7", "--stop-stage=7", "--rows=refine", "--amounts=1"]
    )
    assert modified(hypotheses) == decoded
    errors = errors_by_cell(work)
    assert list(errors) == [("none", "0"), ("warp", "all"), ("refine", "1")]
    assert errors["refine", "1"] < errors["none", "0"] / 3


@pytest.mark.parametrize("engine", ["embedded", "kaldi"])
def test_tidigits_on_a_synthetic_corpus(tmp_path, request, engine):
    if engine == "kaldi":
        request.getfixturevalue("kaldi")
    corpus, work = tmp_path / "a corpus", tmp_path / "work"
    write_corpus(corpus, "CD4_{disc}_1/tidigits", True, "NIST", "wav", speakers=2, utterances=14)
    # A row for each thing that adaptation can leave: matrices, models, and warps alone.
    rows = "lt-vtln peak-alignment fast-regular"
    options = ["--engine", engine, "--work-dir", work, "--amounts", "11", "--rows", rows]
    printed = succeed([ROOT / "recipes/tidigits/run.sh", *options, corpus]).stdout
    assert re.search(r"paper: lt-vtln +\| 9\.1", printed)
    errors = errors_by_cell(work)
    for row in rows.split():
        assert errors[row, "11"] < errors["none", "0"] / 2
    stage_errors = re.search(r"\[ (\d+) /", (work / "exp/kaldi/decode_warped/digits/wer").read_text())[1]
    assert int(stage_errors) < errors["none", "0"] / 2


def test_the_demo_on_kaldis_programs_alone(kaldi, tmp_path):
    rows = "warp group-means kaldi-lvtln kaldi-fmllr"
    succeed([DEMO, "--engine=kaldi", "--work-dir", tmp_path, "--amounts=all", f"--rows={rows}"])
    assert not (tmp_path / "steps").exists()
    before, after = (
        float((tmp_path / f"exp/kaldi/{decode}/digits/wer").read_text().split()[1])
        for decode in ("decode/none/0", "decode_warped")
    )
    assert before > 60
    assert after < 5
    errors = errors_by_cell(tmp_path)
    assert errors["group-means", "all"] < errors["none", "0"] / 10
    assert errors["kaldi-lvtln", "all"] < errors["none", "0"] / 3
    # Each of Kaldi's programs starts its log with its command line.
    for program, log in {
        "compute-mfcc-feats": "data/kaldi/test/log/mfcc.1.log",
        "gmm-align": "exp/kaldi/ali/log/align.1.log",
        "transform-feats": "log/transform_feats.log",
        "gmm-decode-faster": "exp/kaldi/decode_warped/digits/log/decode.1.log",
        "compute-wer": "log/score_warped_digits.log",
    }.items():
        assert re.search(f"^{program} ", (tmp_path / log).read_text(), re.MULTILINE)


def test_what_kaldi_lacks_is_named_with_the_line_that_gets_it(tmp_path):
    path = [folder for folder in os.get_exec_path() if not shutil.which("gmm-align", path=folder)]
    environment = {**os.environ, "PATH": os.pathsep.join(path), "KALDI_ROOT": ""}
    for arguments, missing, remedy in (
        ([DEMO, "--engine=kaldi"], "gmm-align", "conda install"),
        ([DEMO, "--cmd=no-queue.pl"], "steps/", "git clone"),
        ([ROOT / "recipes/speechocean762/run.sh", "--system=sat", tmp_path], "steps/", "git clone"),
    ):
        result = run([*arguments, "--work-dir", tmp_path], env=environment)
        assert result.returncode == 1
        assert missing in result.stderr and remedy in result.stderr
        assert not any(tmp_path.iterdir())


def test_programs_on_the_path_do_not_change_the_default_engine(kaldi, tmp_path):
    result = succeed([DEMO, "--work-dir", tmp_path, "--stage=1", "--stop-stage=0"])
    assert "Engine: embedded" in result.stderr


def test_the_manual_describes_exactly_the_rows_that_can_be_run():
    schemes = re.findall(r"^  row ([a-z-]+) ", (ROOT / "local/rows.sh").read_text(), re.MULTILINE)
    listed = succeed([ROOT / "local/list_rows.sh", " ".join(schemes)], env={**os.environ, "engine": "kaldi"}).stdout
    assert len(schemes) > 20
    assert listed.split() == [f"kaldi+{scheme}" for scheme in schemes]

    manual = (ROOT / "docs/recipes.md").read_text().partition("| group | rows | what |")[2]
    row_column = "".join(line.split("|")[2] for line in manual.splitlines() if line.startswith("|"))
    assert set(re.findall(r"`([a-z-]+)`", row_column)) == set(schemes)


def test_cmvn_statistics_are_each_speakers_sums(tmp_path):
    features = {"a-1": [[1, 2], [3, 4]], "a-2": [[5, 6]], "b-1": [[-1, 0.5]]}
    vtln.write_matrices(f"ark,scp:{tmp_path}/feats.ark,{tmp_path}/feats.scp", features.items())
    (tmp_path / "utt2spk").write_text("a-1 a\na-2 a\nb-1 b\n")
    succeed([sys.executable, ROOT / "local/compute_cmvn_stats.py", tmp_path])
    stats = dict(vtln.read_matrices(f"scp:{tmp_path}/cmvn.scp"))
    np.testing.assert_array_equal(stats["a"], [[9, 12, 3], [35, 56, 0]])
    np.testing.assert_array_equal(stats["b"], [[-1, 0.5, 1], [1, 0.25, 0]])


def test_rows_are_listed_once_and_after_the_baseline_of_their_front_end():
    printed = succeed([ROOT / "local/list_rows.sh", "mllr ife+regular-vtln model-space"]).stdout
    assert printed.split() == [
        "kaldi+none",
        "kaldi+mllr",
        "ife+none",
        "ife+regular-vtln",
        "kaldi+peak-alignment",
        "kaldi+means",
        "kaldi+means-linear",
        "kaldi+means-classes",
        "kaldi+group-means",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--stagee", "1"], "unknown option"),
        (["--stage", "one"], "take numbers"),
        (["--engine", "htk"], "kaldi or embedded"),
        (["--rows", "wrap"], "'wrap' is no row"),
        (["--rows", "ife+method-clas"], "'method-clas' is no row"),
        (["--rows", "x+none"], "unknown front end"),
        (["--engine", "embedded", "--rows", "kaldi-fmllr"], "needs --engine kaldi"),
        (["--amounts", "0"], "numbers of words"),
    ],
)
def test_bad_options_stop_the_run_before_any_work(tmp_path, arguments, message):
    result = run([DEMO, "--work-dir", tmp_path, *arguments])
    assert result.returncode == 1
    assert message in result.stderr
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--system", "chain"], "mono or sat"),
        (["--system", "sat", "--engine", "embedded"], "needs --engine kaldi"),
        (["--system", "sat", "--rows", "mllr"], "takes no --rows"),
        (["--vosk-model", "/", "--system", "sat"], "takes no --system"),
        (["--tasks", "digits words"], "--tasks takes"),
    ],
)
def test_speechocean762_refuses_what_it_cannot_run(tmp_path, arguments, message):
    result = run([ROOT / "recipes/speechocean762/run.sh", "--work-dir", tmp_path / "work", *arguments, tmp_path])
    assert result.returncode == 1
    assert message in result.stderr
    assert not any(tmp_path.iterdir())


def test_the_sat_system_gets_all_adults_and_the_long_list(reference, tmp_path):
    vtln.prepare_speechocean762("../speechocean762", tmp_path, train_speakers="adults")
    assert Counter(read_map(tmp_path / "train/spk2gender").values()) == {"m": 56, "f": 12}
    assert read_lines(tmp_path / "sentences_all.list") == read_lines("data/children/sentences_all.list")


def few_speakers(source, target, children):
    """speechocean762 with its adults and only these children."""
    for part in ("WAVE", "resource", "test"):
        (target / part).parent.mkdir(exist_ok=True)
        (target / part).symlink_to(source / part)
    shutil.copytree(source / "train", target / "train", copy_function=shutil.copyfile)
    (target / "train").chmod(0o755)
    ages = read_map(source / "train/spk2age")
    utt2spk = read_map(source / "train/utt2spk")
    kept = {key: speaker for key, speaker in utt2spk.items() if speaker in children or int(ages[speaker]) > 17}
    write_map(target / "train/utt2spk", kept)
    return target


def test_speechocean762_scores_a_vosk_model_before_and_after(shared, tmp_path):
    """On two of the children, with the model as it is downloaded. They say too little for a warp to be written."""
    corpus = few_speakers(shared / "speechocean762", tmp_path / "corpus", children=["0001", "0005"])
    shutil.make_archive(tmp_path / "a model", "zip", shared / "vosk", "men")
    command = [ROOT / "recipes/speechocean762/run.sh", "--vosk-model", "a model.zip", "--work-dir=work", corpus]
    printed = succeed(command, cwd=tmp_path).stdout
    assert not json.loads((tmp_path / "work/exp/adapted/adapt.json").read_text())["helped"]
    before, after = re.findall(r"(?:Before|After) adapt: +%WER \S+ \[ (\d+) / (\d+)", printed)
    assert before == after

    children = shared / "kaldi-reference/data/children"
    text = read_map(children / "text")
    tested = [key for key in read_lines(children / "sentences_all.list") if key[:4] in ("0001", "0005")]
    assert int(before[1]) == sum(len(text[key].split()) for key in tested)
    first = read_lines(tmp_path / "work/data/sentences/wav.scp")[0]
    plain = succeed([sys.executable, ROOT / "tests/helpers/vosk_decode.py", shared / "vosk/men"], input=first).stdout
    assert read_lines(tmp_path / "work/exp/original.hyp.txt")[0] == plain.strip()
