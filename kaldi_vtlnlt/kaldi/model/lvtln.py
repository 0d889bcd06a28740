"""Kaldi's `final.lvtln`: one square matrix for each warp, in the model's feature space."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...support.atomic import PathLike
from ..tables.reader import FormatError, Reader
from ..tables.reading import read_object
from ..tables.values import encode_array, encode_integer, encode_real, read_matrix
from ..tables.writing import write_object

MAX_CLASSES = 10_000


class Lvtln(NamedTuple):
    warps: np.ndarray  # in rising order
    matrices: np.ndarray  # (warps, dim, dim)


def parse_lvtln(reader: Reader) -> Lvtln:
    reader.expect(b"<LinearVtln>")
    warps = []
    matrices = []
    for _ in range(reader.count(MAX_CLASSES)):
        reader.expect(b"<A>")
        matrices.append(read_matrix(reader))
        reader.expect(b"<logdet>")
        reader.real()
        reader.expect(b"<warp>")
        warps.append(round(reader.real(), 6))  # as a float, 0.85 is 0.85000002
    reader.expect(b"<DefaultClass>", b"</LinearVtln>")
    dim = len(matrices[0]) if matrices else 0
    if not matrices or any(matrix.shape != (dim, dim) for matrix in matrices):
        raise FormatError("expected square matrices of one size.")
    if len(set(warps)) < len(warps) or not all(0 < warp < 10 for warp in warps):
        raise FormatError("its classes do not have distinct warps. Train each with gmm-train-lvtln-special --warp.")
    order = np.argsort(warps)
    return Lvtln(np.array(warps)[order], np.array(matrices, dtype=float)[order])


def read_lvtln(path: PathLike) -> Lvtln:
    return read_object(path, parse_lvtln)


def write_lvtln(path: PathLike, warps: np.ndarray, matrices: np.ndarray) -> None:
    parts = [b"<LinearVtln> " + encode_integer(len(warps))]
    for warp, matrix in zip(warps, matrices, strict=True):
        _, log_determinant = np.linalg.slogdet(matrix)
        parts.append(b"<A> " + encode_array(matrix))
        parts.append(b"<logdet> " + encode_real(log_determinant))
        parts.append(b"<warp> " + encode_real(warp))
    nearest_to_no_warp = int(np.abs(warps - 1).argmin())
    parts.append(b"<DefaultClass> " + encode_integer(nearest_to_no_warp))
    parts.append(b"</LinearVtln> ")
    write_object(path, b"".join(parts))
