"""decode_vtln.sh on synthetic children, with Kaldi's programs. test_real_kaldi.py has the tests that need steps/."""

import os
import select
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from lattices import make_graph_dir
from running import ROOT, bash, contents, run, succeed

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.kaldi.tables.reading import read_numbers

SCRIPT = ROOT / "scripts/decode_vtln.sh"
SAT = ["exp/tri_sat/graph", "data/children", "exp/tri_sat/decode"]
# Stands in for queue.pl: it notes its options, pastes the command into a shell line, and passes on only PATH.
LAUNCHER = """#!/usr/bin/env bash
while [[ $1 != JOB=* ]]; do echo "$1 $2" >>launcher_options; shift 2; done
range=${1#JOB=} log=$2 command=${*:3}
for job in $(seq "${range%:*}" "${range#*:}"); do
  mkdir -p "$(dirname "$log")"
  env -i PATH="$PATH" bash -c "${command//JOB/$job}" >"${log//JOB/$job}" 2>&1 || exit 1
done
"""


@pytest.fixture
def recipe(kaldi, kaldi_files_copy):
    for system in ("mono", "tri_lda", "tri_sat"):
        make_graph_dir(system)


def write_program(path, text):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(text)
    Path(path).chmod(0o755)


def wer(decode_dir):
    return vtln.score("data/children", f"{decode_dir}/hyp.txt").wer


def error_of(*arguments):
    result = run([SCRIPT, *arguments])
    assert result.returncode == 1
    return result.stderr.splitlines()[-1]


@pytest.mark.parametrize("system", ["mono", "tri_lda", "tri_sat"])
def test_it_adapts_and_leaves_what_decode_fmllr_leaves(recipe, system):
    data_before, out = contents("data"), Path(f"exp/{system}/decode")
    succeed([SCRIPT, "--nj", "2", f"exp/{system}/graph", "data/children", f"{out}/"])
    assert wer(out) < 5 and wer(f"{out}.si") > 40
    assert (out / "wer_12").read_text().startswith(f"%WER {wer(out):.2f}")
    assert (out / "num_jobs").read_text() == "2\n"
    assert [list(dict(vtln.read_matrices(f"ark:{out}/trans.{job}"))) for job in (1, 2)] == [
        ["child001", "child002"],
        ["child003", "child004"],
    ]
    assert read_numbers(out / "spk2warp") == pytest.approx(read_numbers("data/children/spk2true_warp"), abs=0.05)
    assert contents("data") == data_before


def test_the_launcher_and_the_number_of_jobs_change_no_result(recipe):
    write_program("bin/queue.pl", LAUNCHER)
    printed = succeed([SCRIPT, "--nj=9", "--cmd", "bin/queue.pl --mem 2G", "--max-fmllr-jobs", "3", *SAT]).stdout
    assert "4 speakers" in printed
    assert {"--mem 2G", "--num-threads 1", "--max-jobs-run 3"} == set(Path("launcher_options").read_text().splitlines())
    first = contents("exp/tri_sat/decode")

    succeed([SCRIPT, "--nj", "1", "--num-threads", "2", *SAT])
    second = contents("exp/tri_sat/decode")
    assert second["hyp.txt"] == first["hyp.txt"]
    assert second["spk2warp"] == first["spk2warp"]
    assert not {"lat.2.gz", "trans.2"} & second.keys()


def test_options_come_from_the_config_and_those_without_meaning_warn(recipe):
    Path("decode.config").write_text("beam=11.5\nlattice_beam=3\nfmllr_update_type=diag\nunrelated=1\n")
    write_program("local/score.sh", '#!/bin/sh\necho "$@" >>scored\n')
    options = ["--lattice-beam", "2.5", "--config", "decode.config", "--parallel-opts", "-pe smp 2"]
    options += ["--scoring-opts", "--min-lmwt 9", "--final-model", "exp/tri_sat/final.mdl", "--nj", "1"]
    warnings = succeed([SCRIPT, *options, *SAT]).stderr
    assert "warning: --parallel-opts" in warnings and "warning: --fmllr-update-type" in warnings
    logs = "".join(log.read_text() for log in Path("exp/tri_sat/decode/log").glob("*.log"))
    assert "--beam=11.5" in logs and "--lattice-beam=2.5" in logs and " exp/tri_sat/final.mdl " in logs
    call = "--min-lmwt 9 --cmd run.pl data/children exp/tri_sat/graph exp/tri_sat/decode"
    assert Path("scored").read_text().splitlines() == [f"{call}.si", call]


def test_a_failed_stage_names_its_log_and_can_be_resumed(recipe, monkeypatch):
    """The failing program is not the last of its pipe."""
    write_program("broken/gmm-latgen-faster", "#!/bin/sh\necho ERROR: out of memory >&2\nexit 1\n")
    succeed([SCRIPT, "--nj", "2", *SAT])
    complete = contents("exp/tri_sat/decode")
    shutil.rmtree("exp/tri_sat/decode")
    with monkeypatch.context() as patch:
        patch.setenv("PATH", f"{Path('broken').absolute()}{os.pathsep}{os.environ['PATH']}")
        message = error_of("--nj", "2", "--stage", "1", *SAT)
    assert "out of memory" in Path(message.split()[-1]).read_text()
    assert not list(Path("exp/tri_sat/decode").glob("lat.[0-9]*"))
    succeed([SCRIPT, "--nj", "2", "--stage", "2", *SAT])
    assert contents("exp/tri_sat/decode")["trans.2"] == complete["trans.2"]


def test_the_second_estimate_can_be_resumed_with_fewer_jobs(recipe, monkeypatch):
    succeed([SCRIPT, "--nj", "2", *SAT])
    complete = Path("exp/tri_sat/decode/vtln/trans.1").read_bytes()
    assert "--stage 2" in error_of("--stage", "3", *SAT)
    succeed([SCRIPT, "--nj", "2", "--stage", "1", "--num-estimates", "1", *SAT])
    real = shutil.which("kaldi-vtlnlt")
    write_program("broken/kaldi-vtlnlt", f'#!/bin/sh\n[ "$1" != estimate ] && exec "{real}" "$@"\n')
    with monkeypatch.context() as patch:
        patch.setenv("PATH", f"{Path('broken').absolute()}{os.pathsep}{os.environ['PATH']}")
        assert "estimate 2 failed" in error_of("--nj", "2", "--stage", "2", *SAT)
    succeed([SCRIPT, "--nj", "1", "--stage", "3", *SAT])
    assert Path("exp/tri_sat/decode/vtln/trans.1").read_bytes() == complete


def test_bash_can_run_it_from_the_path(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{SCRIPT.parent}{os.pathsep}{os.environ['PATH']}")
    assert "--lattice-beam" in succeed(["bash", SCRIPT.name, "--help"]).stdout


def test_it_takes_another_first_pass_and_paths_with_blanks(recipe):
    succeed([SCRIPT, "--nj", "3", "--num-estimates", "1", "--refine", "none", *SAT])
    shutil.copytree("exp/tri_sat", "exp/it's $a model")
    shutil.copytree("data/children", "data/my children")
    os.rename("exp/it's $a model/final.alimdl", "exp/it's $a model/other.mdl")
    options = ["--nj", "2", "--si-dir", "exp/tri_sat/decode.si", "--alignment-model", "exp/it's $a model/other.mdl"]
    succeed([SCRIPT, *options, "exp/it's $a model/graph", "data/my children", "exp/it's $a model/again"])
    assert wer("exp/it's $a model/again") < 5
    assert not Path("exp/it's $a model/again.si").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--nj", "0"], "--nj must be"),
        (["--beam", "wide"], "--beam must be"),
        (["--skip-scoring", "yes"], "--skip-scoring must be"),
        (["--path", "x"], "unknown option --path"),
        (["--config", "none.config"], "none.config: no such file"),
        (["--cmd", "absent.pl -q all"], "absent.pl is not on the PATH"),
        (["--si-dir", "exp/mono"], "exp/mono/num_jobs: no such file"),
        (["extra"], "expected 3 arguments"),
    ],
)
def test_bad_options_are_refused_before_any_work(recipe, options, cause):
    assert cause in error_of(*options, *SAT)
    assert not Path("exp/tri_sat/decode").exists()


def test_a_missing_feature_configuration_is_reported_before_the_first_pass(recipe):
    shutil.rmtree("data/children/conf")
    os.rename("conf/mfcc.conf", "my.conf")
    assert "--mfcc-config" in error_of(*SAT)
    assert not Path("exp/tri_sat/decode.si").exists()
    succeed([SCRIPT, "--mfcc-config", "my.conf", "--nj", "1", "--num-estimates", "1", *SAT])


def test_the_graph_of_another_model_is_refused(recipe):
    Path("exp/tri_sat/graph/num_pdfs").write_text("7\n")
    assert "exp/tri_sat/graph was made for 7" in error_of(*SAT)


def test_the_two_pass_script_runs_on_it(recipe):
    succeed([ROOT / "local/decode_two_pass.sh", "--nj", "2", "exp/mono/graph", "data/children", "exp/mono/decode"])
    assert wer("exp/mono/decode") < 0.5 * wer("exp/mono/decode.si")
    assert np.mean(list(read_numbers("exp/mono/decode.vtln/spk2warp").values())) < 0.9


def test_an_output_of_adapt_is_decoded_with_its_map_means(recipe):
    vtln.adapt("exp/tri_sat", "data/children", "exp/kids", nj=1)
    succeed([SCRIPT, "--nj", "1", "exp/tri_sat/graph", "data/children", "exp/kids/decode"])
    assert " exp/kids/decode/vtln/final.mdl " in Path("exp/kids/decode/log/decode.1.log").read_text()
    models = contents("exp/kids")
    assert models["decode/vtln/final.mdl"] == models["final.mdl"] != models["final.alimdl"]
    assert wer("exp/kids/decode") < 5


def test_a_discriminative_system_names_its_three_models_as_for_kaldi(recipe):
    """Its final.mdl, here a text copy of the SAT model, serves only the final pass."""
    bash("mkdir exp/mmi; cp exp/tri_sat/{final.mat,*_opts} exp/mmi")
    bash("gmm-copy --binary=false exp/tri_sat/final.mdl exp/mmi/final.mdl")
    models = ["--alignment-model", "exp/tri_sat/final.alimdl", "--adapt-model", "exp/tri_sat/final.mdl"]
    succeed([SCRIPT, "--nj", "1", "--num-estimates", "1", *models, *SAT[:2], "exp/mmi/decode"])
    succeed([SCRIPT, "--nj", "1", "--num-estimates", "1", *SAT])
    assert Path("exp/mmi/decode/trans.1").read_bytes() == Path("exp/tri_sat/decode/trans.1").read_bytes()
    assert " exp/mmi/final.mdl " in Path("exp/mmi/decode/log/decode.1.log").read_text()
    assert " exp/tri_sat/final.alimdl " in Path("exp/tri_sat/decode/log/decode.1.log").read_text()


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_jobs_too(recipe, signal_number):
    """The stand-in decoder holds a named pipe open for as long as it lives."""
    os.mkfifo("alive")
    write_program("slow/gmm-latgen-faster", "#!/bin/sh\nexec sleep 60 >alive\n")
    environment = os.environ | {"PATH": f"{Path('slow').absolute()}{os.pathsep}{os.environ['PATH']}"}
    # If the tests run as a shell's background job, the script would inherit an ignored SIGINT, which bash cannot trap.
    script = subprocess.Popen(
        [SCRIPT, "--nj", "1", *SAT], env=environment, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    with script, open("alive") as alive:
        script.send_signal(signal_number)
        assert script.wait(20) == 1
        assert select.select([alive], [], [], 20)[0] and alive.read() == ""
