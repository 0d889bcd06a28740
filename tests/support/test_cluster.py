"""Jobs behind a launcher that is as unhelpful as queue.pl and slurm.pl."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from running import FIXTURES

import kaldi_vtlnlt as vtln

# It passes on only PATH, pastes its arguments into a shell line, and names a file of its own after the log.
# Its node is this machine, so a choice of BLAS kernels holds there too. Other kernels would round otherwise.
QUEUE_PL = """#!/usr/bin/env bash
range=${1#JOB=} log=$2; shift 2
mkdir -p "$(dirname "$log")"
basename "${log/.JOB/}" >>queue_files
kernels=$(env | grep -E '^OPENBLAS_(CORETYPE|L2_SIZE)=')
for job in $(seq "${range%:*}" "${range#*:}"); do
  env -i PATH="$PATH" $kernels bash -c "${*//JOB/$job}" >"${log//JOB/$job}" 2>&1
done
"""


@pytest.fixture(autouse=True)
def cluster(tmp_path, monkeypatch):
    (tmp_path / "my work/data").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "my work")
    Path("queue.pl").write_text(QUEUE_PL)
    Path("queue.pl").chmod(0o755)
    Path("mfcc.conf").touch()
    soundfile.write("a.wav", np.random.default_rng(0).normal(size=8000) / 10, 16000)


def make_feats(*entries):
    Path("data/wav.scp").write_text("".join(f"u{number} {entry}\n" for number, entry in enumerate(entries, 1)))
    vtln.make_feats("data", "out", mfcc_config="mfcc.conf", nj=len(entries), cmd="./queue.pl")


def test_commands_stay_forbidden(monkeypatch):
    monkeypatch.setenv("VTLNLT_ALLOW_COMMANDS", "false")
    with pytest.raises(vtln.VtlnError, match="allow-commands"):
        make_feats("touch ran; cat a.wav |")
    assert not Path("ran").exists()


def test_strictness_reaches_the_job_and_its_warnings_reach_the_user(monkeypatch, caplog):
    Path("cut.wav").write_bytes(Path("a.wav").read_bytes()[:-100])
    make_feats("cut.wav")
    assert "may be truncated (1): u1" in caplog.text
    monkeypatch.setenv("VTLNLT_STRICT", "true")
    with pytest.raises(vtln.VtlnError, match="truncated"):
        make_feats("cut.wav")


def test_a_job_has_our_modules_and_one_blas_thread():
    Path("numpy.py").write_text("raise SystemExit('a module of the working directory was imported')")
    make_feats("echo $OPENBLAS_NUM_THREADS >threads; cat a.wav |")
    assert Path("threads").read_text() == "1\n"


def test_the_launchers_of_a_scattered_rerun_share_no_file():
    entries = ["late.wav", "a.wav", "late.wav"]
    with pytest.raises(vtln.VtlnError, match="job 1, 3 of 3"):
        make_feats(*entries)
    Path("queue_files").unlink()
    Path("late.wav").write_bytes(Path("a.wav").read_bytes())
    make_feats(*entries)
    assert len(set(Path("queue_files").read_text().split())) == 2
    assert sorted(path.name for path in Path("out/log").iterdir()) == [f"feats.{job}.log" for job in (1, 2, 3)]


def test_adapt_gives_the_same_through_a_launcher_and_keeps_the_log_of_a_failure(child_recordings):
    for speaker in ("child001", "child002"):
        Path("speech", speaker).mkdir(parents=True)
        for take in ("001.flac", "002.flac"):
            shutil.copy(child_recordings / speaker / take, Path("speech", speaker))
    vtln.adapt(FIXTURES / "exp/mono", "speech", "here", nj=1)
    assert not Path("queue_files").exists()
    vtln.adapt(FIXTURES / "exp/mono", "speech", "there", nj=1, cmd="./queue.pl")
    assert set(Path("queue_files").read_text().split()) == {"feats.log", "decode.log", "estimate.log"}
    assert Path("there/trans.1").read_bytes() == Path("here/trans.1").read_bytes()

    other_graph = FIXTURES / "exp/tri_sat/HCLG_digits.fst"
    with pytest.raises(vtln.VtlnError, match="graph is") as raised:
        vtln.adapt(FIXTURES / "exp/mono", "speech", "failed", graph=other_graph, cmd="./queue.pl")
    assert "graph is" in Path(str(raised.value).partition("Log: ")[2].removesuffix(".")).read_text()
