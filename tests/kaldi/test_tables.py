import struct

import kaldi_io
import kaldi_native_io as native
import kaldiio
import numpy as np
import pytest

from kaldi_vtlnlt import VtlnError, read_matrices, write_matrices
from kaldi_vtlnlt.kaldi.tables.reading import read_numbers, read_object, read_table
from kaldi_vtlnlt.kaldi.tables.values import read_matrix, read_posteriors
from kaldi_vtlnlt.support.processes import ALLOW_COMMANDS

MATRIX = np.arange(24, dtype=np.float32).reshape(8, 3) / 7


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(rspecifier):
    return dict(read_matrices(rspecifier))


def assert_tables_close(ours, theirs, **tolerance):
    assert list(ours) == list(theirs) != []
    for key in ours:
        np.testing.assert_allclose(ours[key], theirs[key], **tolerance)


@pytest.mark.parametrize("name", ["float", "text", "cm", "cm2", "cm3"])
@pytest.mark.parametrize("form", ["ark:tables/{}.ark", "scp,s,cs:tables/{}.scp", "ark:cat tables/{}.ark |"])
def test_reads_what_kaldi_reads(kaldi_files, name, form):
    expected = f"tables/{name}.expected.ark" if "cm" in name else "mfcc/plain-1.00.ark"
    assert_tables_close(read(form.format(name)), dict(kaldiio.load_ark(expected)), atol=6e-5)


def test_a_range_includes_both_ends(kaldi_files):
    ours = read("scp:tables/range.scp")
    assert [matrix.shape for matrix in ours.values()] == [(3, 3)]
    assert_tables_close(ours, dict(kaldiio.load_ark("tables/range.expected.ark")), atol=2e-5)


@pytest.mark.parametrize("rows", [1, 8, 9, 200])
@pytest.mark.parametrize("method", ["kAutomaticMethod", "kSpeechFeature", "kTwoByteAuto", "kOneByteAuto"])
def test_compressed_matrices_of_any_height(rows, method):
    with native.CompressedMatrixWriter("ark:c.ark") as writer:
        for key in "ab":
            matrix = np.random.default_rng(rows).normal(size=(rows, 5)).astype(np.float32)
            writer.write(key, matrix, getattr(native.CompressionMethod, method))
    expected = {key: matrix.copy() for key, matrix in native.SequentialFloatMatrixReader("ark:c.ark")}
    assert_tables_close(read("ark:c.ark"), expected, atol=2e-6)


def test_double_and_empty_matrices(tmp_path):
    kaldiio.save_ark("d.ark", {"a": MATRIX.astype(float)})
    empties = b"b \0BFM \4\0\0\0\0\4\0\0\0\0" + b"c \0BCM " + bytes(20) + b"d  [ ]\n"
    (tmp_path / "d.ark").write_bytes(empties + (tmp_path / "d.ark").read_bytes())
    assert {key: matrix.shape for key, matrix in read("ark:d.ark").items()} == dict.fromkeys("bcd", (0, 0)) | {
        "a": (8, 3)
    }


@pytest.mark.parametrize(
    "wspecifier", ["ark:o.ark", "ark,t:o.ark", "ark,scp:o.ark,o.scp", "ark,scp,t:o.ark,o.scp", "ark:| cat >o.ark"]
)
def test_other_readers_load_what_we_write(wspecifier):
    table = {"a": MATRIX, "é": -MATRIX * 1e-9 - 0.5}
    write_matrices(wspecifier, table.items())
    assert_tables_close(read("ark:o.ark"), table, rtol=1e-7)
    assert_tables_close(dict(kaldiio.load_ark("o.ark")), table, rtol=1e-7)
    assert_tables_close({k: m.copy() for k, m in native.SequentialFloatMatrixReader("ark:o.ark")}, table, rtol=1e-7)
    np.testing.assert_array_equal(next(kaldi_io.read_mat_ark("o.ark"))[1], MATRIX)
    if "scp" in wspecifier:
        assert_tables_close({k: m.copy() for k, m in native.SequentialFloatMatrixReader("scp:o.scp")}, table, rtol=1e-7)


def test_scp_entries_without_offset_with_spaces_and_with_commands(tmp_path, monkeypatch):
    kaldiio.save_mat("one matrix", MATRIX)
    (tmp_path / "t.scp").write_text("a one matrix\nb one matrix[6:9]\nc cat 'one matrix' |\nd one matrix[:,1:1]\n")
    assert_tables_close(read("scp:t.scp"), {"a": MATRIX, "b": MATRIX[6:], "c": MATRIX, "d": MATRIX[:, 1:2]})
    monkeypatch.setenv(ALLOW_COMMANDS, "false")
    with pytest.raises(VtlnError, match=r"t\.scp: key c: .*--allow-commands=false"):
        read("scp:t.scp")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_text_archives_as_editors_save_them(tmp_path, encoding):
    (tmp_path / "t.ark").write_bytes("a\t[\r\n 1 2 \r\n\r\n 3 4 ]\r\n\r\nb [ 5 6 ]".encode(encoding))
    assert {key: matrix.tolist() for key, matrix in read("ark:t.ark").items()} == {"a": [[1, 2], [3, 4]], "b": [[5, 6]]}


def header(rows, columns):
    return b"\0BFM " + struct.pack("<bibi", 4, rows, 4, columns)


ONE = header(1, 1) + bytes(4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a [\n 1 2\n 3 ]\n", "key a: the text matrix is ragged"),
        (b"a [\n 1 2\n", "key a: the closing ] is missing"),
        (b"a [ 1,5 ]", "key a: expected numbers"),
        (b"a [ 1 nan ]", "key a: row 0, column 1 is nan"),
        (b"a " + header(1, 1) + struct.pack("<f", np.inf), "key a: .* is inf"),
        (b"a \0BFV \4\1\0\0\0\0\0\0\0", "key a: found a vector"),
        (ONE, "single object"),
        (b" [ 1 2 ]\n", "single object"),
        (b"a " + ONE + b" " + ONE, "entry 2 has an empty key"),
        (b"a " + ONE + b"a " + ONE, "key a: duplicate"),
        (b"a " + ONE[:-1], "key a: .*truncated"),
        (b"a " + ONE + b"b", "key b: .*truncated"),
        (b"a " + header(2**31 - 1, 2**31 - 1), "key a: a header claims"),
        (b"a " + header(2**20, 2**8), "key a: .*truncated"),
        (b"a " + header(-1, 3), "key a: a header claims"),
    ],
)
def test_bad_archives_name_file_key_and_cause(tmp_path, content, message):
    (tmp_path / "bad.ark").write_bytes(content)
    with pytest.raises(VtlnError, match=rf"^bad\.ark: .*{message}"):
        read("ark:bad.ark")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("moved.ark:2", "moved.ark: cannot read it: No such file"),
        ("good.ark", "If this is an archive"),
        ("good.ark:2[3:11]", "lies outside the 8 x 3 matrix"),
        ("good.ark:2[3-5]", "not a range"),
        ("good.ark:9999", "truncated"),
        ("-", "cannot be standard input"),
        ("tail -c +3 good.ark; exit 3 |", "failed with status 3"),
    ],
)
def test_bad_scp_entries(tmp_path, entry, message):
    write_matrices("ark:good.ark", [("a", MATRIX)])
    (tmp_path / "t.scp").write_text(f"a {entry}\n")
    with pytest.raises(VtlnError, match=rf"^t\.scp: key a.*{message}"):
        read("scp:t.scp")


def test_an_archive_given_as_a_matrix():
    write_matrices("ark:good.ark", [("a", MATRIX)])
    with pytest.raises(VtlnError, match="If this is an archive"):
        read_object("good.ark", read_matrix)


@pytest.mark.parametrize(
    "command", ["cat good.ark; exit 1", "head -c 30 good.ark; exit 1", "cat good.ark missing | cat"]
)
def test_a_pipe_that_fails_half_way(command):
    write_matrices("ark:good.ark", [("a", MATRIX)])
    with pytest.raises(VtlnError, match="failed with status 1"):
        read(f"ark:{command} |")


def test_an_output_pipe_that_fails():
    with pytest.raises(VtlnError, match="status 2"):
        write_matrices("ark:| exit 2", [("a", np.zeros((9999, 13)))])


@pytest.mark.parametrize("options", ["ark", "ark,t"])
def test_posteriors(options):
    random = np.random.default_rng(0)
    frames = [[(int(random.integers(1, 99)), 0.25 * (n + 1)) for n in range(random.integers(4))] for _ in range(300)]
    with native.PosteriorWriter(f"{options}:p.ark") as writer:
        for key, value in (("a", frames), ("b", []), ("c", frames[:1])):
            writer.write(key, value)
    ours = dict(read_table("ark:p.ark", read_posteriors))
    assert [length for length, _ in ours.values()] == [300, 0, 1]
    assert ours["a"][1].tolist() == [(t, *pair) for t, frame in enumerate(frames) for pair in frame]


@pytest.mark.parametrize("options", ["ark", "ark,t"])
def test_tables_of_numbers(options):
    with native.FloatWriter(f"{options},scp:w.ark,w.scp") as writer:
        writer.write("a", 0.75)
    assert read_numbers("ark:w.ark") == read_numbers("scp:w.scp") == read_numbers("w.ark") == {"a": 0.75}
