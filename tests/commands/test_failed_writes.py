"""A write that fails, as on a full disk, names where it went and leaves no output."""

import resource
from pathlib import Path

import pytest
from running import VOSK_FIXTURES, cli_error

TINY_MODEL, RECORDINGS = VOSK_FIXTURES / "model", VOSK_FIXTURES / "recordings"


@pytest.mark.parametrize(
    "arguments",
    [
        ["estimate", "data/children", "data/lang", "exp/mono_ali_all"],
        ["perturb", "data/children"],
        ["add-noise", "audio"],
        ["make-feats", "audio"],
        ["warp-model", "--warp=0.9", TINY_MODEL],
        ["warp-model", "--warp=0.9", "exp/tri_lda"],
        ["adapt", TINY_MODEL, RECORDINGS],
        ["adapt", "exp/mono", "data/children"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_a_failed_write_names_its_file(kaldi_files_copy, arguments):
    Path("audio").mkdir()
    Path("audio/wav.scp").write_text("a mfcc/child.wav\n")
    message = cli_error(
        *arguments, "result", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
    )
    assert "File too large" in message and "result" in message.partition("File too large")[0]
    assert not Path("result").exists()
