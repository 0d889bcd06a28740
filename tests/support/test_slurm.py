"""Kaldi's slurm.pl on a real one-node Slurm, which this test starts on the loopback interface."""

import getpass
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

import pytest
from lattices import make_graph_dir
from running import contents, run, succeed

import kaldi_vtlnlt as vtln

# The node is this machine, so a choice of BLAS kernels must hold there too. Other kernels would round otherwise.
SBATCH = "command sbatch --export=PATH,SLURM_CONF,OPENBLAS_CORETYPE,OPENBLAS_L2_SIZE --ntasks-per-node=1\n"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def slurm(kaldi_scripts, tmp_path_factory, monkeypatch):
    """Runs Slurm. `kaldi_scripts` puts Kaldi's utils/, and so slurm.pl, on the PATH."""
    if not all(map(shutil.which, ("slurmctld", "slurmd", "munged", "sbatch"))) or os.geteuid():
        pytest.skip("needs Slurm (slurm-wlm and munge) and root")
    home = tmp_path_factory.mktemp("slurm")
    (home / "key").write_bytes(os.urandom(64))
    (home / "key").chmod(0o600)
    (home / "slurm.conf").write_text(f"""
        ClusterName=test
        SlurmctldHost={socket.gethostname().split(".")[0]}(127.0.0.1)
        SlurmctldPort={free_port()}
        SlurmdPort={free_port()}
        CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
        SlurmUser={getpass.getuser()}
        AuthInfo=socket={home}/munge
        StateSaveLocation={home}
        SlurmdSpoolDir={home}/spool
        SlurmctldPidFile={home}/ctld.pid
        SlurmdPidFile={home}/d.pid
        ProctrackType=proctrack/linuxproc
        SelectType=select/cons_tres
        SchedulerParameters=batch_sched_delay=0
        SlurmdParameters=config_overrides
        NodeName=node NodeHostname=localhost NodeAddr=127.0.0.1 CPUs=2
        PartitionName=shared Nodes=node Default=YES State=UP
    """)
    monkeypatch.setenv("SLURM_CONF", str(home / "slurm.conf"))
    munge = ["munged", "-F", "-f", f"--key-file={home}/key", f"--socket={home}/munge", f"--pid-file={home}/munge.pid"]
    daemons = [subprocess.Popen([*munge, f"--seed-file={home}/seed"])]
    try:
        time.sleep(1)
        daemons += [
            subprocess.Popen(command) for command in (["slurmctld", "-D", "-c"], ["slurmd", "-D", "-N", "node"])
        ]
        deadline = time.monotonic() + 60
        while run(["sinfo", "-ho", "%T"]).stdout.strip() != "idle":
            assert time.monotonic() < deadline, "Slurm did not come up"
            time.sleep(0.5)
        yield
    finally:
        for daemon in reversed(daemons):
            daemon.terminate()
            daemon.wait()


def test_slurm_gives_the_local_result(slurm, synthetic, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(synthetic / "conf", "conf")
    Path("path.sh").touch()
    Path("conf/slurm.conf").write_text(SBATCH)
    found = []
    for split in ({"nj": 1}, {"nj": 3, "cmd": "slurm.pl"}):
        vtln.make_feats(synthetic / "corpus/test", "out/data", **split)
        vtln.estimate("out/data", synthetic / "lang", synthetic / "ali", "out/warps", **split)
        vtln.apply("out/data", "out/warps", "out/warped", **split)
        found.append({name: data for name, data in contents("out").items() if "/log/" not in name})
    assert found[0] == found[1]
    assert "SLURM_ARRAY_TASK_ID=3" in Path("out/warps/log/estimate.3.log").read_text()


def test_decode_vtln_runs_on_slurm(slurm, kaldi_files_copy):
    make_graph_dir("tri_sat")
    Path("path.sh").touch()
    Path("conf/slurm.conf").write_text(f"{SBATCH}option num_threads=* --cpus-per-task $0\n")
    succeed(["decode_vtln.sh", "--nj=2", "--cmd=slurm.pl", "exp/tri_sat/graph", "data/children", "exp/tri_sat/decode"])
    assert vtln.score("data/children", "exp/tri_sat/decode").wer < 5
    for log in ("log/decode.2.log", "vtln/log/estimate.2.log"):
        assert "SLURM_ARRAY_TASK_ID=2" in Path("exp/tri_sat/decode", log).read_text()
