import io
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

import kaldi_vtlnlt as vtln
from kaldi_vtlnlt.audio.samples import encode_wav
from kaldi_vtlnlt.support.textfile import read_map


def archive():
    """A corpus in the original's layout, and one member that tries to leave it."""
    files = {"resource/lexicon.txt": b"A\tAH0\n", "../escaped": b"x"}
    for split, speaker, age in (("train", "0001", 6), ("test", "0002", 30)):
        audio = f"WAVE/SPEAKER{speaker}/9{speaker}.WAV"
        files[audio] = encode_wav(np.random.default_rng(age).normal(size=9000) * 999, 16000)
        tables = {"wav.scp": f"9{speaker}\t{audio}", "text": f"9{speaker}\tA", "utt2spk": f"9{speaker} {speaker}"}
        tables |= {"spk2age": f"{speaker}\t{age}", "spk2gender": f"{speaker}\tm"}
        files |= {f"{split}/{name}": line.encode() for name, line in tables.items()}
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:gz") as packed:
        for name, content in files.items():
            member = tarfile.TarInfo(f"speechocean762/{name}")
            member.size = len(content)
            packed.addfile(member, io.BytesIO(content))
    return stream.getvalue()


@pytest.mark.parametrize("takes_ranges", [True, False])
def test_an_interrupted_download_resumes(tmp_path, monkeypatch, takes_ranges):
    content, asked = archive(), []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(int(self.headers["Range"][6:-1]))
            body = content[asked[-1] if takes_ranges else 0 :]
            self.send_response(206 if takes_ranges else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:5000] if len(asked) == 1 else body)

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        options = {"url": f"http://127.0.0.1:{server.server_port}/corpus.tar.gz", "size": len(content)}
        try:
            with pytest.raises(vtln.VtlnError, match="Run again to resume"):
                vtln.download_speechocean762(tmp_path, **options)
            vtln.download_speechocean762(tmp_path, **options)
        finally:
            server.shutdown()
    assert asked == [0, 5000]
    assert not (tmp_path / "escaped").exists()
    vtln.prepare_speechocean762(tmp_path, tmp_path / "out")
    assert read_map(tmp_path / "out/test/wav.scp") == {
        "0001-90001": f"{tmp_path}/speechocean762/WAVE/SPEAKER0001/90001.WAV"
    }
