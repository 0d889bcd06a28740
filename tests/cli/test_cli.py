import os
import resource
import struct
import subprocess

import kaldiio
import numpy as np
import pytest
from running import COMMAND, cli, cli_error, contents
from toy import CONFIG

import kaldi_vtlnlt as vtln


def test_version():
    assert cli("--version").stdout == f"kaldi-vtlnlt {vtln.__version__}\n"


def test_kaldis_option_habits_and_a_clean_stdout(toy):
    (toy.root / "options").write_text("--warp=0.9\n--binary=false # text\n--delta_order=1\n")
    text = cli("matrix", "--warp", "0.85", "--config=options", "-").stdout
    np.testing.assert_allclose(
        np.array(text.split()[1:-1], float).reshape(26, 26), vtln.warp_matrix(CONFIG, 0.85, delta_order=1), atol=1e-6
    )
    result = cli("estimate", "--per-utterance", *toy.inputs, "out")
    assert result.stdout == "" and "Next: " in result.stderr
    cli("matrix", "--warp=0.9", "--method=pitz-ney", "--pitz-ney-form=cepstrum-to-mfcc", "--num-input-ceps=50", "m")
    assert kaldiio.load_mat("m").shape == (13, 50)


def test_tables_through_stdin_and_stdout(toy):
    transforms = cli("make-transforms", "ark:-", "ark:-", input=b"ann 0.8\nbob 1\ncy 0.9\ndi 1.1\n", text=False).stdout
    cli(
        "transform-feats",
        "--utt2spk=ark:data/utt2spk",
        "ark:-",
        "scp:data/feats.scp",
        "ark,scp:o.ark,o.scp",
        input=transforms,
        text=False,
    )
    expected = kaldiio.load_scp("data/feats.scp")["cy-1"] @ vtln.warp_matrix(CONFIG, 0.9).T
    np.testing.assert_allclose(kaldiio.load_scp("o.scp")["cy-1"], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("estimat", "Did you mean estimate"),
        ("matrix m", "--warp is required"),
        ("matrix --warp=0 m", "between 0.5 and 2"),
        ("matrix --warp=nan m", "not a finite number"),
        ("matrix --warp=0,85 m", "with a point"),
        ("matrix --warp=1 --method=x m", "Choose from: warped-idct"),
        ("matrix --warp=1 --wrap=1 m", "unknown option --wrap"),
        ("matrix --warp=1 conf/mfcc.conf", "also the input"),
        ("matrix --warp=1 --mfcc-config=none m", "none: cannot read it"),
        ("matrix --warp=1 /dev/full", "No space left"),
        ("estimate data lang ali", "expected 4 arguments"),
        ("estimate data lang ali ali", "also the input"),
        ("estimate --min-warp=1.2 --max-warp=1 data lang ali out", "the grid is empty"),
        ("estimate --nj=0 data lang ali out", "--nj"),
        ("make-transforms ark:warps ark:o", "warps: key bob: '0,9'"),
        (
            "transform-feats --utt2spk=data/utt2spk ark:one scp:data/feats.scp ark:o",
            "bob-0: ark:one: there is no transform for bob",
        ),
        ("transform-feats ark:one scp:data/feats.scp ark:feats.ark", "also the input"),
        (
            "transform-feats m13 ark:wide ark:o",
            "utterance a: the features have 39 columns, but the transform is 13 x 13. Apply it before",
        ),
        ("transform-feats m13 feats.ark ark:o", "not an rspecifier"),
        ("transform-feats --allow-commands=false m13 scp:piped ark:o", "is a command"),
    ],
)
def test_bad_input_gets_one_error_and_changes_nothing(toy, command, message):
    vtln.write_matrices("ark:one", [("ann", np.eye(13))])
    vtln.write_matrices("ark:wide", [("a", np.ones((2, 39)))])
    vtln.write_matrix("m13", warp=0.9)
    (toy.root / "warps").write_text("ann 0.8\nbob 0,9\n")
    (toy.root / "piped").write_text("a touch ran |\n")
    before = contents(toy.root)
    assert message in cli_error(*command.split())
    assert contents(toy.root) == before


def test_pitch_and_empty_utterances_pass_through(toy):
    features = np.random.default_rng(0).normal(size=(4, 16)).astype(np.float32)
    vtln.write_matrices("ark:in", [("a", features), ("b", np.zeros((0, 16)))])
    vtln.write_matrix("m", warp=0.9)
    warnings = cli("transform-feats", "m", "ark:in", "ark:out").stderr
    out = dict(vtln.read_matrices("ark:out"))
    np.testing.assert_allclose(
        out["a"], np.hstack([features[:, :13] @ vtln.warp_matrix(CONFIG, 0.9).T, features[:, 13:]]), atol=1e-5
    )
    assert out["b"].size == 0 and warnings.count("warning: ") == 2


def test_a_reader_that_closes_our_stdout(toy):
    (toy.root / "warps").write_text("".join(f"s{number} 0.9\n" for number in range(999)))
    with subprocess.Popen([*COMMAND, "make-transforms", "warps", "ark:-"], stdout=-1, stderr=-1) as process:
        process.stdout.read(10)
        process.stdout.close()
        assert process.stderr.read() == b"error: the reader of the output closed it early.\n"
    assert process.returncode == 141


@pytest.mark.parametrize("size", [2**14, 2**31 - 1])
def test_a_huge_header_is_refused_under_a_memory_cap(toy, size):
    (toy.root / "huge").write_bytes(b"a \0BDM " + struct.pack("<bibi", 4, size, 4, size) + bytes(99))
    message = cli_error(
        "transform-feats",
        "ark:huge",
        "ark:huge",
        "ark:o",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**29, 2**29)),
    )
    assert "huge: key a" in message


def test_progress_shows_on_a_terminal(toy):
    ours, theirs = os.openpty()
    subprocess.run([*COMMAND, "estimate", *toy.inputs, "out"], stderr=theirs, check=True)
    assert b"/4 speakers" in os.read(ours, 9999)
    os.close(ours)
    os.close(theirs)
