"""Kaldi's `final.lvtln`: one square matrix for each warp, in the model's feature space."""

from __future__ import annotations

import numpy as np

from ...support.atomic import PathLike
from ..tables.reader import FormatError, Reader
from ..tables.reading import read_object
from ..tables.values import encode_array, encode_integer, encode_real, read_matrix
from ..tables.writing import write_object

MAX_CLASSES = 10_000


def parse_lvtln(reader: Reader) -> tuple[np.ndarray, np.ndarray]:
    reader.expect(b"<LinearVtln>")
    warps, matrices = [], []
    for _ in range(reader.count(MAX_CLASSES)):
        reader.expect(b"<A>")
        matrices.append(read_matrix(reader))
        reader.expect(b"<logdet>")
        reader.real()
        reader.expect(b"<warp>")
        warps.append(round(reader.real(), 6))
    reader.expect(b"<DefaultClass>", b"</LinearVtln>")
    if not matrices or any(matrix.shape != (len(matrices[0]),) * 2 for matrix in matrices):
        raise FormatError("expected square matrices of one size.")
    if len(set(warps)) < len(warps) or not all(0 < warp < 10 for warp in warps):
        raise FormatError("its classes do not have distinct warps. Train each with gmm-train-lvtln-special --warp.")
    order = np.argsort(warps)
    return np.array(warps)[order], np.array(matrices, dtype=float)[order]


def read_lvtln(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """The warps in rising order, and their (warps, dim, dim) matrices."""
    return read_object(path, parse_lvtln)


def write_lvtln(path: PathLike, warps: np.ndarray, matrices: np.ndarray) -> None:
    parts = [b"<LinearVtln> ", encode_integer(len(warps))]
    for warp, matrix in zip(warps, matrices, strict=True):
        log_determinant = np.linalg.slogdet(matrix)[1]
        parts += [
            b"<A> ",
            encode_array(matrix),
            b"<logdet> ",
            encode_real(log_determinant),
            b"<warp> ",
            encode_real(warp),
        ]
    parts += [b"<DefaultClass> ", encode_integer(int(np.abs(warps - 1).argmin())), b"</LinearVtln> "]
    write_object(path, b"".join(parts))
