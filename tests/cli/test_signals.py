"""A signal ends a command wherever it strikes, and leaves nothing behind."""

import io
import os
import shutil
import signal
import subprocess

import pytest
from running import COMMAND, FIXTURES

from kaldi_vtlnlt.audio import codecs as decoding
from kaldi_vtlnlt.audio.samples import decode_audio


@pytest.mark.parametrize("reads_before", [0, 2])  # while the file is opened, and while its samples are read
def test_ctrl_c_is_not_lost_inside_libsndfile(monkeypatch, reads_before):
    class Interrupted(io.BytesIO):
        reads = 0

        def readinto(self, buffer):
            if self.reads == reads_before:
                os.kill(os.getpid(), signal.SIGINT)
            self.reads += 1
            return super().readinto(buffer)

    monkeypatch.setattr(decoding, "as_stream", Interrupted)
    old_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            decode_audio((FIXTURES / "mfcc/child.wav").read_bytes())
    finally:
        signal.signal(signal.SIGINT, old_handler)


def test_a_closed_terminal_leaves_no_unpacked_model(tiny_model, child_recordings, tmp_path):
    archive = shutil.make_archive(tmp_path / "model", "zip", tiny_model)
    (tmp_path / "tmp").mkdir()
    with subprocess.Popen(
        [*COMMAND, "adapt", archive, child_recordings, tmp_path / "out"],
        stderr=subprocess.PIPE,
        text=True,
        env={**os.environ, "TMPDIR": str(tmp_path / "tmp")},
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    ) as process:
        assert any("with a transcript" in line for line in process.stderr)
        process.send_signal(signal.SIGHUP)
        assert process.wait() == 128 + signal.SIGHUP
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["model.zip", "tmp"]
