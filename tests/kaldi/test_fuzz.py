"""Whatever is done to a file, a parser returns or raises VtlnError. VTLNLT_FUZZ_ROUNDS makes the run longer."""

import os
import random

import kaldi_native_io as native
import numpy as np
import pytest

from kaldi_vtlnlt import VtlnError, read_matrices, read_mfcc_config, read_model, write_matrices
from kaldi_vtlnlt.audio.samples import decode_audio, encode_wav
from kaldi_vtlnlt.engine.bindings import build_fst, fst, topology_text
from kaldi_vtlnlt.kaldi.model.fst import as_vector_fst
from kaldi_vtlnlt.kaldi.model.lvtln import read_lvtln, write_lvtln
from kaldi_vtlnlt.kaldi.model.transitions import read_topology
from kaldi_vtlnlt.kaldi.tables.reading import read_numbers, read_object, read_table
from kaldi_vtlnlt.kaldi.tables.values import read_integers, read_posteriors

ROUNDS = int(os.environ.get("VTLNLT_FUZZ_ROUNDS", "300"))
PIECES = [
    b"\0",
    b"\xff\xff\xff\x7f",
    b"\xff\xff\xff\xff",
    b"\0\0\xc0\x7f",
    b" ",
    b"\n",
    b"[",
    b"]",
    b"-",
    b"1e999",
    b"99999999999",
    b":",
]


def mutate(data, chance):
    for _ in range(chance.randint(1, 3)):
        place = chance.randrange(min(len(data), chance.choice([40, 400, 10**6])) + 1)
        piece = chance.choice([*PIECES, chance.randbytes(1), b""])
        data = data[:place] + piece + data[place + chance.choice([0, len(piece), len(piece), 3, len(data)]) :]
    return data


def matrices(path):
    return list(read_matrices(f"ark:{path}"))


def samples(toy):
    """Writes each kind of file in turn, as `s`, and yields its parser."""
    matrix, model = np.arange(30, dtype=np.float32).reshape(10, 3), toy.ali / "final.mdl"
    for options in ("ark", "ark,t"):
        write_matrices(f"{options}:s", [("a", matrix), ("b", matrix)])
        yield matrices
        for kind, value, reader in [
            (native.Int32VectorWriter, [1, 2, 3], read_integers),
            (native.PosteriorWriter, [[(1, 0.5), (2, 0.5)], [], [(3, 1.0)]], read_posteriors),
        ]:
            with kind(f"{options}:s") as writer:
                writer.write("a", value)
            yield lambda path, reader=reader: list(read_table(f"ark:{path}", reader))
    for method in ("kSpeechFeature", "kTwoByteAuto", "kOneByteAuto"):
        with native.CompressedMatrixWriter("ark:s") as writer:
            writer.write("a", matrix, getattr(native.CompressionMethod, method))
        yield matrices
    write_lvtln("s", np.array([0.9, 1]), np.array([np.eye(2)] * 2))
    yield read_lvtln
    graph = build_fst([(0, 1, 1, 1, 0.5), (1, 1, 2, 0, 0.0)], {1: 0.0})
    for form in (graph, fst().StdConstFst(graph)):
        form.write("s")
        yield lambda path: as_vector_fst(path.read_bytes())
    for content, reader in [
        (model.read_bytes(), read_model),
        (topology_text(read_model(model).transitions.topology).encode(), lambda path: read_object(path, read_topology)),
        (b"a feats.ark:6[1:2,0:3]\n", lambda path: list(read_matrices(f"scp:{path}"))),
        (b"a 0.85\nb 1\n", read_numbers),
        (b"--num-ceps=13\n--low-freq=20\n--frame-length=25\n--sample-frequency=8000\n", read_mfcc_config),
        (encode_wav(np.arange(50.0), 8000), lambda path: decode_audio(path.read_bytes())),
    ]:
        (toy.root / "s").write_bytes(content)
        yield reader


@pytest.mark.filterwarnings("error")
def test_parsers_survive_mutation(toy, monkeypatch):
    monkeypatch.setenv("PATH", "")  # or ffmpeg would be started for each damaged recording
    monkeypatch.setenv("VTLNLT_ALLOW_COMMANDS", "false")
    chance, path, refused = random.Random(0), toy.root / "s", 0
    for parse in samples(toy):
        original = path.read_bytes()
        parse(path)
        for _ in range(ROUNDS):
            path.write_bytes(mutate(original, chance))
            try:
                parse(path)
            except VtlnError:
                refused += 1
    assert refused > 5 * ROUNDS
