"""The fixtures that lead to test data. tests/fixtures/README.md says which to choose."""

import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from running import FIXTURES, KALDI_ROOT, ROOT, SHARED, VOSK_FIXTURES, cli, need_program
from toy import make_toy

# The recipes and the examples call `kaldi-vtlnlt` and `decode_vtln.sh`, which must be those under test.
# Even an editable install holds only a copy of the script.
os.environ["PATH"] = os.pathsep.join([str(ROOT / "scripts"), str(Path(sys.executable).parent), os.environ["PATH"]])


def writable_copy(source, target):
    shutil.copytree(source, target, copy_function=shutil.copyfile)
    for directory, _, _ in os.walk(target):
        os.chmod(directory, 0o755)
    return target


@pytest.fixture
def kaldi_files(monkeypatch):
    """Works in the committed files that real Kaldi wrote from synthetic speech. Write nothing there."""
    monkeypatch.chdir(FIXTURES)
    return FIXTURES


@pytest.fixture
def kaldi_files_copy(tmp_path, monkeypatch):
    """Works in a writable copy of those files."""
    work = writable_copy(FIXTURES, tmp_path / "s5")
    monkeypatch.chdir(work)
    return work


@pytest.fixture(scope="session")
def tiny_model():
    """Gives a Vosk model of digits, which real Kaldi trained on synthetic men. Write nothing there."""
    return VOSK_FIXTURES / "model"


@pytest.fixture(scope="session")
def child_recordings():
    """Gives a folder of four synthetic children's recordings, with transcripts. Write nothing there."""
    return VOSK_FIXTURES / "recordings"


@pytest.fixture(scope="session")
def shared():
    """Gives the folder of real speech. Only a lone clone skips: a folder that is there, or is named, must serve."""
    if not (os.environ.get("VTLNLT_SHARED") or os.path.lexists(SHARED)):
        pytest.skip("needs real speech, in ../shared or $VTLNLT_SHARED")
    assert (SHARED / "kaldi-reference").is_dir(), f"{SHARED} lacks the shared material"
    return SHARED


@pytest.fixture
def reference(shared, monkeypatch):
    """Works in the shared files that real Kaldi wrote from real speech, laid out like `kaldi_files`."""
    monkeypatch.chdir(shared / "kaldi-reference")
    return shared / "kaldi-reference"


@pytest.fixture
def kaldi(monkeypatch):
    """Needs Kaldi's programs: those on PATH, or else those of a built KALDI_ROOT. Its scripts are kept out of sight."""
    built = [*KALDI_ROOT.glob("src/*bin"), *KALDI_ROOT.glob("tools/openfst/bin")]
    monkeypatch.setenv("PATH", os.pathsep.join([os.environ["PATH"], *map(str, built)]))
    monkeypatch.setenv("LC_ALL", "C")
    monkeypatch.delenv("KALDI_ROOT", raising=False)
    need_program("gmm-align", "Kaldi")


@pytest.fixture
def kaldi_scripts(kaldi, monkeypatch):
    """Needs Kaldi's steps/ and utils/ too. Gives a function that lays the working directory out as a recipe."""
    scripts = KALDI_ROOT / "egs/wsj/s5"
    if not scripts.exists():
        pytest.skip("needs Kaldi's steps/ and utils/: set KALDI_ROOT to a clone")
    monkeypatch.setenv("KALDI_ROOT", str(KALDI_ROOT))
    monkeypatch.setenv("PATH", f"{os.environ['PATH']}{os.pathsep}{scripts / 'utils'}")

    def lay_out():
        for name in ("steps", "utils"):
            Path(name).symlink_to(scripts / name)
        Path("path.sh").touch()

    return lay_out


@pytest.fixture
def ffmpeg():
    """Gives a function that runs ffmpeg. CI installs it, so there a test fails without it."""
    if not (shutil.which("ffmpeg") or os.environ.get("CI")):
        pytest.skip("needs ffmpeg")
    return lambda *arguments: subprocess.run(["ffmpeg", "-nostdin", "-y", "-v", "error", *arguments], check=True)


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes a few seconds of audio take the way of a long recording."""
    monkeypatch.setattr("kaldi_vtlnlt.support.spool.MAX_IN_MEMORY", 1000)
    monkeypatch.setattr("kaldi_vtlnlt.audio.codecs._SHORT_SAMPLES", 1000)
    monkeypatch.setattr("kaldi_vtlnlt.audio.codecs._BLOCK_SAMPLES", 7001)


@pytest.fixture
def reference_copy(reference, tmp_path, monkeypatch):
    """Works in a writable copy of `reference`."""
    work = writable_copy(reference, tmp_path / "s5")
    (tmp_path / "speechocean762").symlink_to(reference.parent / "speechocean762")
    monkeypatch.chdir(work)
    return work


@pytest.fixture
def kaldi_recipe(kaldi_scripts, reference_copy):
    """The same, laid out as a Kaldi recipe."""
    kaldi_scripts()
    return reference_copy


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return make_toy(tmp_path)


def make_synthetic(root):
    import kaldi_vtlnlt as vtln

    (root / "conf").mkdir(parents=True)
    (root / "conf/mfcc.conf").write_text("--use-energy=false\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        # eSpeak's output depends on what the process has spoken before, so a new process speaks.
        cli("prepare-demo", "--adults=6", "--children=3", "--utterances=10", "corpus")
        for name in ("train", "test"):
            vtln.make_feats(f"corpus/{name}", name)
        vtln.prepare_lang("corpus/dict", "lang")
        vtln.make_grammar("lang", "train/text", "lang_test", kind="loop")
        vtln.train_mono("train", "lang", "mono", totgauss=150, num_iters=12)
        vtln.make_graph("lang_test", "mono", "graph")
        vtln.align("test", "lang", "mono", "ali", retry_beam=200)


@pytest.fixture(scope="session")
def synthetic(tmp_path_factory):
    """A small corpus of synthetic speech with audio, features, a trained model, a graph and alignments."""
    run_directory = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        run_directory = run_directory.parent  # common to all workers, so that only the first one trains
    root = run_directory / "synthetic"
    with open(run_directory / "synthetic.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (root / "complete").exists():
            shutil.rmtree(root, ignore_errors=True)
            make_synthetic(root)
            (root / "complete").touch()
    return root


@pytest.fixture
def voices(synthetic, monkeypatch):
    """Works in that corpus, and gives the children's true warps."""
    from kaldi_vtlnlt.kaldi.tables.reading import read_numbers

    monkeypatch.chdir(synthetic)
    return read_numbers("corpus/test/spk2true_warp")


@pytest.fixture
def mfa(tmp_path, monkeypatch):
    """Needs Montreal Forced Aligner, and keeps its files out of the home directory. Gives its own Python."""
    need_program("mfa", "Montreal Forced Aligner")
    monkeypatch.setenv("MFA_ROOT_DIR", str(tmp_path / "mfa"))
    return Path(shutil.which("mfa")).with_name("python")


@pytest.fixture
def mfa34(mfa, monkeypatch):
    """The same, but `mfa` is release 3.4: the program $VTLNLT_MFA34, or the one that .ci/run installs."""
    program = Path(os.environ.get("VTLNLT_MFA34") or ROOT / ".venv/mfa34/bin/mfa").absolute()
    need_program(program, "Montreal Forced Aligner 3.4")
    monkeypatch.setenv("PATH", f"{program.parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    return program.with_name("python")
